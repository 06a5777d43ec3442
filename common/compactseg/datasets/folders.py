"""The layout of two folders: images/ and labels/, or nnU-Net's imagesTr/ and labelsTr/."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from compactseg.datasets.cases import Case, Labels, group_modalities, label_name
from compactseg.datasets.layout import Layout
from compactseg.datasets.walk import volumes_below


def read_test_folders(layout: Layout) -> bool:
    images = layout.root / "imagesTs"
    labels = layout.root / "labelsTs"
    if layout.wants_test and images.is_dir() and labels.is_dir() and volumes_below(labels):
        layout.cases = _paired(images, labels, layout)
        layout.is_test = True
    return layout.is_test


def read_folders(layout: Layout) -> bool:
    for suffix in ("Tr", ""):
        if (layout.root / f"images{suffix}").is_dir():
            layout.cases = _paired(layout.root / f"images{suffix}", layout.root / f"labels{suffix}", layout)
            return True
    return False


def labels_by_case(files: dict[Path, str], names: set[str], faults: list[str]) -> dict[str, Labels]:
    """Each case's label map, or its masks: the files in a folder that is named after the case."""
    maps: dict[str, Labels] = {}
    masks = defaultdict(list)
    for path, own in files.items():
        name = label_name(own, names)
        folder = label_name(own.rpartition("/")[0], names)
        if name not in names and folder in names:
            masks[folder].append(path)
        elif (other := maps.setdefault(name, path)) != path:
            faults.append(f"{other} and {path} are label maps of the same case")
    faults += [
        f"{maps[name]} and {masks[name][0].parent} are labels of the same case" for name in masks if name in maps
    ]
    return maps | {name: tuple(paths) for name, paths in masks.items()}


def _paired(images: Path, labels: Path, layout: Layout) -> list[Case]:
    files = volumes_below(images)
    names = {name for own in files.values() for name in (own, own.removesuffix("_0000"))}
    by_name = labels_by_case(volumes_below(labels), names, layout.faults)
    scans = group_modalities(files, layout.channels, by_name)
    layout.faults += [f"{s.images[0]}: it has no label map in {labels}" for s in scans if s.name not in by_name]
    found = {scan.name for scan in scans}
    lone = [Case(name, (), label) for name, label in by_name.items() if name not in found]
    layout.faults += [f"{case.volumes[0]}: it has no image in {images}" for case in lone]
    return [replace(scan, label=by_name[scan.name]) for scan in scans if scan.name in by_name]
