"""What lies in a results folder of nnU-Net: its folds' checkpoints, its post-processing, and the stage before it."""

from __future__ import annotations

import pickle
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from compactseg.errors import InputError, warn
from compactseg.foreign.checkpoints import NUMPY_NUMBERS
from compactseg.values import choice

_CHECKPOINTS = ("final", "best", "latest")


def is_nnunet(folder: Path) -> bool:
    return (folder / "plans.json").is_file() or (
        folder.name.startswith("fold_") and (folder.parent / "plans.json").is_file()
    )


def root_of(folder: Path) -> Path:
    """The folder with the plans, for itself or for one of its folds."""
    return folder if (folder / "plans.json").is_file() else folder.parent


def folds_in(folder: Path) -> list[Path]:
    """The one fold that is named, or else all numbered folds, or else `fold_all`."""
    if folder != root_of(folder):
        return [folder]
    return sorted(folder.glob("fold_[0-9]*")) or [folder / "fold_all"]


def checkpoints_of(folds: Sequence[Path], wanted: str | None) -> list[Path]:
    """By default the final ones, or the best ones so far if no fold has finished."""
    kind = choice("checkpoint", re.sub(r"^checkpoint_|\.pth$", "", wanted or "final"), _CHECKPOINTS)
    name = f"checkpoint_{kind}.pth"
    found = [fold / name for fold in folds if (fold / name).is_file()]
    source = folds[0] if len(folds) == 1 else folds[0].parent
    if not found and wanted is None and any((fold / "checkpoint_best.pth").is_file() for fold in folds):
        warn(f"{source}: it has no {name}, so checkpoint_best.pth is used; its training may not have finished")
        return checkpoints_of(folds, "best")
    if not found:
        raise InputError(f"{source}: no fold has a {name}")
    for fold in folds:
        if fold / name not in found:
            warn(f"{fold}: it has no {name}, so this fold is not used")
    return found


def previous_stage(folder: Path, configuration: str) -> Path:
    """The results folder of a cascade's stage before this one, with the same fold if one is named and it has that."""
    root = root_of(folder).absolute()
    previous = root.with_name(f"{root.name.rpartition('__')[0]}__{configuration}")
    if not (previous / "plans.json").is_file():
        raise InputError(f"{folder}: it is the second stage of a cascade, and needs the first beside it, in {previous}")
    return previous / folder.name if folder != root_of(folder) and (previous / folder.name).is_dir() else previous


class _Cleaning(pickle.Unpickler):
    """postprocessing.pkl may name the one function that nnU-Net chooses from, and numbers."""

    def find_class(self, module: str, name: str) -> Any:
        from nnunetv2.postprocessing.remove_connected_components import (
            remove_all_but_largest_component_from_segmentation as known,
        )

        if name == known.__name__ and module in (known.__module__, "__main__"):
            return known
        if f"{module}.{name}" not in NUMPY_NUMBERS:
            raise pickle.UnpicklingError(f"loading it would run {module}.{name}")
        return NUMPY_NUMBERS[f"{module}.{name}"]


def read_cleaning(folder: Path) -> list[Any]:
    """The functions of its post-processing, each with its options."""
    found = [*folder.glob("postprocessing.pkl"), *sorted(folder.glob("crossval_results_folds_*/postprocessing.pkl"))]
    if not found:
        return []
    try:
        with open(found[0], "rb") as file:
            return list(zip(*_Cleaning(file).load(), strict=True))
    except Exception as error:  # a damaged pickle can fail in any way
        raise InputError(f"{found[0]}: it is not loaded, as {error}") from None
