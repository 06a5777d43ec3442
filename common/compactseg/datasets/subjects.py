"""TotalSegmentator's layout: a folder for each case, with its image and its masks in segmentations/."""

from __future__ import annotations

from compactseg.datasets.cases import Case
from compactseg.datasets.layout import Layout
from compactseg.formats.volumes import name_of, subfolders, volume_files

MASKS = "segmentations"


def read_subjects(layout: Layout) -> bool:
    folders = subfolders(layout.root)
    if not any((folder / MASKS).is_dir() for folder in folders):
        return False
    for folder in folders:
        images = volume_files(folder)
        masks = volume_files(folder / MASKS) if (folder / MASKS).is_dir() else []
        if images and masks:
            layout.cases.append(Case(folder.name, tuple(images), tuple(masks)))
        elif images or masks:
            layout.faults.append(f"{folder}: it has no {f'masks in {MASKS}/' if images else 'image'}")
    names = {tuple(map(name_of, case.images)) for case in layout.cases}
    if len(names) == 1 and layout.modalities is None:
        layout.modalities = [name.upper() if name.lower() == "ct" else name for name in names.pop()]
    return True
