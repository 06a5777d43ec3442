"""The layout without images: label maps in the folder itself, or in its labels/ or labelsTr/."""

from __future__ import annotations

from compactseg.datasets.cases import Case
from compactseg.datasets.layout import Layout
from compactseg.formats.volumes import name_of, volume_files


def read_label_maps(layout: Layout) -> bool:
    folder = next((each for name in ("labelsTr", "labels") if (each := layout.root / name).is_dir()), layout.root)
    layout.cases = [Case(name_of(path), (), path) for path in volume_files(folder)]
    return bool(layout.cases)
