"""Which cases a model is scored on."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.datasets.bids import is_bids
from compactseg.datasets.cases import Case
from compactseg.datasets.inner_nodes import with_inner_nodes
from compactseg.datasets.joining import onto_table
from compactseg.datasets.layout import Layout
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.modalities import in_models_order
from compactseg.datasets.reading import fingerprint, open_scan, read_scan
from compactseg.datasets.structures import goes_by_name, ids_by_name, plain_name
from compactseg.errors import InputError, counted, held_warnings, raise_faults
from compactseg.files import is_intact, user_path
from compactseg.formats.text import read_structured
from compactseg.imaging.labels import LabelTable
from compactseg.options.inference import CASES, ScoreOptions
from compactseg.plan import Plan
from compactseg.values import choice

logger = logging.getLogger(__name__)

TRAINED_ON = "trained_on"  # in a bundle's metadata: the `fingerprint` of each training scan, parted by spaces


def evaluation_items(
    dataset_dir: object, plan: Plan, *, cases: str, bundle_root: object, entities: object = None, relabel: object = None
) -> list[dict[str, Any]]:
    """The labelled cases to score.

    `cases` is "test", "validation" (those that this bundle's training held out), "auto" (the test cases if there are
    any, else the others) or "all" (the training and validation cases). Only "all" has any that the model trained on.
    """
    choice("cases", cases, CASES)
    if dataset_dir is None:
        return []
    path = user_path(dataset_dir, "dataset_dir")
    bundle = user_path(bundle_root, "bundle_root")
    modalities = plan.modalities if is_bids(path) else None
    picked = ScoreOptions().updated(entities=entities).entities
    layout = read_layout(path, modalities=modalities, entities=picked, test=cases in ("auto", "test"))
    raise_faults(f"{path} can't be used", layout.faults)
    if cases == "test" and not layout.is_test:
        raise InputError(f"{path}: it has no labelled test cases")
    if not all(case.images for case in layout.cases):
        raise InputError(f"{path}: it has label maps, and no images to segment")
    chosen = in_models_order(layout.cases, layout.modalities, plan.modalities, layout.file or path)
    if cases == "validation":
        held_out = _read_split(bundle)["val"]
        chosen = [case for case in chosen if case.name in held_out]
        if not chosen:
            raise InputError(f"{path}: it has none of the cases that the training of {bundle} held out")
    seen = _trained_on(chosen, bundle, by_name=not layout.is_test)
    left_out = [] if cases == "all" else seen
    if len(left_out) == len(chosen):
        raise InputError(f"{path}: the model has trained on all these cases; `evaluate --cases all` scores them anyway")
    if left_out:
        logger.info("The model has trained on %s, which are left out.", counted(len(left_out), "case"))
    chosen = [case for case in chosen if case.name not in left_out]
    ignore = layout.table.ignore if layout.table else None
    if layout.table and _is_numbered_otherwise(layout, plan.table, in_part=relabel is None):
        own = chosen[0].annotation.with_coarse(layout.table)
        table = _with_names_of(own, plan.table)
        chosen = [onto_table(case, own, table) for case in chosen]
        ignore = ignore and table.ignore
    chosen = with_inner_nodes(chosen, plan.table)
    return [
        {**case.as_item(), "ignore": ignore, TRAINED_ON: case.name in seen, "left_out": left_out} for case in chosen
    ]


def _trained_on(cases: Sequence[Case], bundle: Path, *, by_name: bool) -> list[str]:
    """By their voxels. Where the bundle doesn't know those, its split's names have to do."""
    known = read_structured(bundle / "configs" / "metadata.json").get(TRAINED_ON)
    if known is None:
        names = _read_split(bundle)["train"] if by_name and (bundle / "training" / "split.json").exists() else []
        return [case.name for case in cases if case.name in names]
    found = []
    for case in cases:
        with held_warnings(), suppress(InputError):  # segmenting it will tell
            scan = open_scan(case.images, None)
            if fingerprint(read_scan(scan), scan[0].world) in known:
                found.append(case.name)
    return found


def _is_numbered_otherwise(layout: Layout, table: LabelTable, *, in_part: bool) -> bool:
    """Whether a data set's label maps have the model's names under other ids: all of them, or perhaps only some."""
    if layout.table is None or any(case.annotation.coarse or goes_by_name(case.label or ()) for case in layout.cases):
        return False
    by_name = ids_by_name(table)
    ids = [(label.id, by_name.get(plain_name(label.name))) for label in layout.table.labels[1:]]
    is_known = in_part or all(found is not None for _, found in ids)
    return is_known and len(by_name) >= len(table) and any(found not in (None, own) for own, found in ids)


def _with_names_of(own: LabelTable, table: LabelTable) -> LabelTable:
    """A model's table, with free ids for the names that it lacks and for ignored voxels."""
    by_name = ids_by_name(table)
    free = max(*table.ids, table.ignore or 0) + 1
    lacking = [label for label in own.labels[1:] if plain_name(label.name) not in by_name]
    further = [label._replace(id=id_) for id_, label in enumerate(lacking, free + 1)]
    return replace(table.with_labels(further, "the data set"), ignore=table.ignore or free)


def _read_split(bundle: Path) -> dict[str, list[str]]:
    path = bundle / "training" / "split.json"
    split = read_structured(path)
    if not isinstance(split, dict) or not is_intact(split) or not {"train", "val"} <= split.keys():
        raise InputError(f"{path}: it is damaged or has been changed, so the training's cases are unknown")
    return split
