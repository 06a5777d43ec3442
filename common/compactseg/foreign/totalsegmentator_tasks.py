"""TotalSegmentator's tasks, as its own package describes them. Only its tables are read, and nothing is downloaded."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from compactseg.errors import InputError
from compactseg.foreign.nnunet_folder import folds_in

PREFIX = "totalsegmentator:"
_WIDE_STEPS = ("total", "total_v3", "total_mr")  # their windows overlap by a fifth, and the others' by half
_MARGIN = (20, 20, 20)  # mm around what the usual coarse models find. A task's own margin is only for other ones
# The names of the tables that tell the structures of a task's parts.
_PARTS = {
    "total": ("class_map_5_parts", "map_taskid_to_partname_ct"),
    "total_v3": ("class_map_5_parts_total_v3", "map_taskid_to_partname_ct_v3"),
    "total_mr": ("class_map_parts_mr", "map_taskid_to_partname_mr"),
    "headneck_muscles": ("class_map_parts_headneck_muscles", "map_taskid_to_partname_headneck_muscles"),
}


class Part(NamedTuple):
    """One of nnU-Net's models."""

    folder: Path
    folds: list[Path]
    new_ids: dict[int, int]  # the task's id for each of the model's. Any other becomes background


class CropRule(NamedTuple):
    """The box around some structures of another task."""

    task: Task
    ids: list[int]
    margin: Sequence[float]


class Task(NamedTuple):
    """A later part's labels overwrite an earlier one's."""

    name: str  # without its mode
    names: dict[int, str]
    spacing: list[float] | None
    overlap: float
    parts: list[Part]
    crop: CropRule | None
    bodies: Task | None  # what vertebrae_pp_refined refines its labels by

    def every_part(self) -> list[Part]:
        others = [each for each in (self.crop and self.crop.task, self.bodies) if each]
        return [*self.parts, *(part for each in others for part in each.every_part())]


def _open_tasks() -> dict[str, tuple[str, dict[str, Any]]]:
    """By the name that a user gives: the name without its mode, and its settings."""
    from totalsegmentator.map_tasks_config import DEFAULT_CONFIG, TASK_CONFIGS
    from totalsegmentator.map_to_binary import class_map

    tasks = {}
    for name, settings in TASK_CONFIGS.items():
        if name in class_map and "test" not in name.split("_") and not settings.get("commercial"):
            for mode, own in settings.get("sub_modes", {"default": settings}).items():
                tasks[f"{name}_{mode}".removesuffix("_default")] = (name, DEFAULT_CONFIG | own)
    return tasks


def _coarse_task(name: str, settings: dict[str, Any]) -> str:
    if settings["crop_model"]:
        return settings["crop_model"]
    if {"body_trunc", "body_extremities"} & set(settings["crop"]):
        return "body_fast"
    if name.endswith("_mr"):
        return "total_mr_fast"
    return "total_fast" if settings["robust_crop"] else "total_fastest"


def _download_of(number: int, wanted: str) -> str:
    """Its download command has other names for some tasks, and has some weights only as part of another task."""
    from totalsegmentator.bin.totalseg_download_weights import TASK_TO_ID

    having = sorted((len(numbers), name) for name, numbers in TASK_TO_ID.items() if number in numbers)
    return wanted if number in TASK_TO_ID.get(wanted, ()) else having[0][1] if having else "all"


def _part(number: int, name: str, settings: dict[str, Any], wanted: str) -> Part:
    from totalsegmentator import map_to_binary
    from totalsegmentator.config import get_weights_dir
    from totalsegmentator.map_tasks_config import TASK_ID_WEIGHTS_CONFIGS

    data_set = get_weights_dir() / TASK_ID_WEIGHTS_CONFIGS[number]["foldername"]
    folder = data_set / f"{settings['trainer']}__{settings['plans'] or 'nnUNetPlans'}__{settings['model']}"
    if not (folder / "plans.json").is_file():
        download = _download_of(number, wanted)
        raise InputError(
            f"{folder}: these weights of TotalSegmentator's aren't there. Get them with `totalseg_download_weights "
            f"-t {download}`, or name their folder in the environment variable TOTALSEG_WEIGHTS_PATH"
        )
    names = map_to_binary.class_map[name]
    own_names = names
    if isinstance(settings["task_id"], list):
        by_part, part_names = (getattr(map_to_binary, table) for table in _PARTS[name])
        own_names = by_part[part_names[number]]
    ids = {title: id_ for id_, title in names.items()}
    new_ids = {id_: id_ if own_names is names else ids[title] for id_, title in own_names.items()}
    folds = folds_in(folder) if settings["folds"] is None else [folder / f"fold_{each}" for each in settings["folds"]]
    return Part(folder, folds, new_ids)


def find_task(wanted: str) -> Task:
    """A task such as `total`, `total_fast` or `lung_vessels`, whose weights must all be there."""
    try:
        tasks = _open_tasks()
    except ImportError:
        raise InputError(f"{PREFIX}{wanted}: it needs compactseg's extra [totalsegmentator]") from None
    from totalsegmentator.map_to_binary import class_map

    wanted = f"total_{wanted}" if wanted in ("fast", "fastest") else wanted
    if wanted not in tasks:
        raise InputError(f"{PREFIX}{wanted}: it is none of TotalSegmentator's open tasks, which are {', '.join(tasks)}")
    name, settings = tasks[wanted]
    parts = [_part(number, name, settings, wanted) for number in np.atleast_1d(settings["task_id"]).tolist()]
    crop = None
    if settings["crop"]:
        coarse = find_task(_coarse_task(name, settings))
        ids = [id_ for id_, title in coarse.names.items() if title in settings["crop"]]
        crop = CropRule(coarse, ids, settings["crop_addon"] if settings["crop_model"] else _MARGIN)
    return Task(
        name=name,
        names=class_map[name],
        spacing=settings["resample"] and np.broadcast_to(settings["resample"], 3).tolist(),
        overlap=0.2 if name in _WIDE_STEPS else 0.5,
        parts=parts,
        crop=crop,
        bodies=find_task("vertebrae_body") if name == "vertebrae_pp_refined" else None,
    )
