"""`compactseg demo`: the whole way from data to a label map, on phantoms."""

from __future__ import annotations

import importlib.util
import logging
from pathlib import Path
from typing import Any

from compactseg.bundle.untrained import write_bundles
from compactseg.bundle.weights import weights_file
from compactseg.datasets.cases import Case
from compactseg.datasets.pairs import Pair
from compactseg.datasets.phantoms import write_phantoms
from compactseg.errors import InputError
from compactseg.formats.text import read_structured
from compactseg.ledger import write_input, write_result
from compactseg.options.inference import LabelMapScoreOptions
from compactseg.options.training import TrainingOptions
from compactseg.reports.figures import slices_figure
from compactseg.workflows.score import score_folder
from compactseg.workflows.segment import segment
from compactseg.workflows.train import train

logger = logging.getLogger(__name__)

_TRAINING_CASES = 10
_BUDGET = {"preset": "fast", "epochs": 2, "iterations_per_epoch": 100}


def template() -> Path:
    """The skull-stripped MNI152 T1 template that comes inside nilearn."""
    spec = importlib.util.find_spec("nilearn")
    if spec is None or spec.origin is None:
        raise InputError("the demo's real brain comes with nilearn: install compactseg's extra [demo]")
    return Path(spec.origin).parent / "datasets" / "data" / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def demo(folder: Path, brain_bundle: Path | None, options: TrainingOptions) -> None:
    """Train on phantoms and segment an unseen one. With a trained brain bundle, end by parcellating a real brain."""
    model = {name: value for name, value in options.given().items() if name in ("device", "kernels")}
    if brain_bundle:
        weights_file(brain_bundle)
        write_input(folder / "mni152.nii.gz", template().read_bytes())
    _phantoms(folder, options, model)
    if brain_bundle:
        segment([folder / "mni152.nii.gz"], folder / "brain", brain_bundle, model | {"overlay": True, "volumes": True})
        scores = read_structured(folder / "results" / "scores.json")
        logger.info(f"Mean Dice on the unseen phantom: {scores['mean_dice']:.4f}; see {folder / 'demo.png'}")
        logger.info(f"The MNI152 template is parcellated; see {folder / 'brain' / 'mni152_overlay.png'}")


def _phantoms(folder: Path, options: TrainingOptions, model: dict[str, Any]) -> None:
    data = folder / "phantoms"
    trained = folder / "trained"
    results = folder / "results"
    logger.info(f"Making phantoms with 108 classes and 4 modalities in {data}")
    write_phantoms(data, _TRAINING_CASES)
    write_bundles(folder / "bundles", ["onehot"])
    train(data, trained, "onehot", options.updated(**_BUDGET | options.given()))
    segment([data / "imagesTs"], results, trained, model)
    unseen = f"phantom{_TRAINING_CASES + 1}"
    image = data / "imagesTs" / f"{unseen}_0000.nii.gz"
    reference = data / "labelsTs" / f"{unseen}.nii.gz"
    write_result(
        folder / "demo.png", slices_figure(Pair(Case(unseen, (image,), reference), results / f"{unseen}_seg.nii.gz"))
    )
    logger.info(f"The unseen phantom is drawn in {folder / 'demo.png'}")
    score_folder(results, data, results, LabelMapScoreOptions())
