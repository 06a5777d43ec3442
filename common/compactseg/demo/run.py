"""`compactseg demo`: the whole way from data to a label map, on phantoms."""

from __future__ import annotations

import importlib.util
from collections.abc import Sequence
from pathlib import Path

from compactseg.bundle.launch import run_bundle
from compactseg.bundle.untrained import write_bundles
from compactseg.bundle.weights import weights_file
from compactseg.demo.phantoms import write_phantoms
from compactseg.errors import InputError
from compactseg.evaluation.figures import Sources, slices_figure
from compactseg.evaluation.folders import score_folder
from compactseg.formats.text import read_structured
from compactseg.ledger import write_input, write_result

_TRAINING_CASES = 10
_BUDGET = ("--preset", "fast", "--epochs", 2, "--iterations_per_epoch", 100)


def template() -> Path:
    """The skull-stripped MNI152 T1 template that comes inside nilearn."""
    spec = importlib.util.find_spec("nilearn")
    if spec is None or spec.origin is None:
        raise InputError("the demo's real brain comes with nilearn: install compactseg's extra [demo]")
    return Path(spec.origin).parent / "datasets" / "data" / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def demo(folder: Path, brain_bundle: Path | None = None, overrides: Sequence[str] = ()) -> None:
    """Train on phantoms and segment an unseen one. With a trained brain bundle, end by parcellating a real brain."""
    if brain_bundle:
        weights_file(brain_bundle)
        write_input(folder / "mni152.nii.gz", template().read_bytes())
    _phantoms(folder, overrides)
    if brain_bundle:
        options = ["--overlay", True, "--volumes", True]
        run_bundle(brain_bundle, "inference", folder / "mni152.nii.gz", folder / "brain", options)
        scores = read_structured(folder / "results" / "scores.json")
        print(f"Mean Dice on the unseen phantom: {scores['mean_dice']:.4f}; see {folder / 'demo.png'}")
        print(f"The MNI152 template is parcellated; see {folder / 'brain' / 'mni152_overlay.png'}")


def _phantoms(folder: Path, overrides: Sequence[str]) -> None:
    data = folder / "phantoms"
    trained = folder / "trained"
    results = folder / "results"
    print(f"Making phantoms with 108 classes and 4 modalities in {data}", flush=True)
    write_phantoms(data, _TRAINING_CASES)
    write_bundles(folder / "bundles", ["onehot"])
    run_bundle(folder / "bundles" / "onehot", "train", data, trained, [*_BUDGET, *overrides])
    run_bundle(trained, "inference", data / "imagesTs", results)
    unseen = f"phantom{_TRAINING_CASES + 1}"
    image = data / "imagesTs" / f"{unseen}_0000.nii.gz"
    reference = data / "labelsTs" / f"{unseen}.nii.gz"
    write_result(folder / "demo.png", slices_figure(Sources(image, reference, results / f"{unseen}_seg.nii.gz")))
    print(f"The unseen phantom is drawn in {folder / 'demo.png'}")
    score_folder(results, data, results)
