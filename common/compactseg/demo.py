"""`compactseg demo`: the whole way from data to a label map, on phantoms."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from compactseg.bundle.launch import run_bundle
from compactseg.bundle.untrained import write_bundles
from compactseg.evaluation.figures import Sources, slices_figure
from compactseg.evaluation.folders import score_folder
from compactseg.files import write_bytes
from compactseg.phantoms import write_phantoms

_TRAINING_CASES = 10
_BUDGET = ("--preset", "fast", "--epochs", 4, "--iterations_per_epoch", 100)


def demo(folder: Path, overrides: Sequence[str] = ()) -> None:
    data, trained, results = folder / "phantoms", folder / "trained", folder / "results"
    print(f"Making phantoms with 108 classes and 4 modalities in {data}", flush=True)
    write_phantoms(data, _TRAINING_CASES)
    write_bundles(folder / "bundles", ["onehot"])
    run_bundle(folder / "bundles" / "onehot", "train", data, trained, [*_BUDGET, *overrides])
    run_bundle(trained, "inference", data / "imagesTs", results)
    unseen = f"phantom{_TRAINING_CASES + 1}"
    image, reference = data / "imagesTs" / f"{unseen}_0000.nii.gz", data / "labelsTs" / f"{unseen}.nii.gz"
    write_bytes(folder / "demo.png", slices_figure(Sources(image, reference, results / f"{unseen}_seg.nii.gz")))
    print(f"The unseen phantom is drawn in {folder / 'demo.png'}")
    score_folder(results, data, results)
