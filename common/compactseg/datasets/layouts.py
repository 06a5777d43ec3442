"""The table of data set layouts, and the one way in through it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.datasets.bids_labels import read_bids
from compactseg.datasets.cases import name_clashes
from compactseg.datasets.coarse import set_coarse_labels_apart
from compactseg.datasets.datalist import read_datalist, read_test_list
from compactseg.datasets.folders import read_folders, read_test_folders
from compactseg.datasets.freesurfer import read_freesurfer
from compactseg.datasets.joining import read_joined
from compactseg.datasets.label_maps import read_label_maps
from compactseg.datasets.layout import Layout
from compactseg.datasets.modalities import stated_modalities
from compactseg.datasets.structures import name_structures
from compactseg.datasets.subjects import read_subjects
from compactseg.errors import InputError
from compactseg.formats.tables import read_label_table, table_from_content
from compactseg.formats.text import STRUCTURED, read_structured
from compactseg.formats.volume import FOR_PICTURES
from compactseg.formats.volumes import holds_pictures
from compactseg.imaging.labels import LabelTable

# Each fills in the cases and returns True, if the data set is of its kind. The first that does wins.
LAYOUTS: tuple[Callable[[Layout], bool], ...] = (
    read_test_list,
    read_test_folders,
    read_datalist,
    read_folders,
    read_bids,
    read_freesurfer,
    read_subjects,
    read_label_maps,
)
_DESCRIPTIONS = [name + ending for name in ("dataset", "datalist") for ending in STRUCTURED]


def read_layout(
    path: Path,
    *,
    labels: Path | None = None,
    modalities: list[str] | None = None,
    entities: Sequence[str] | None = None,
    fold: int = 0,
    test: bool = False,
    is_part: bool = False,
) -> Layout:
    """Find the cases of a data set, given as a folder or as a datalist file.

    Args:
        path: the data set.
        labels: a label table that replaces the data set's own.
        modalities: names that replace the data set's own.
        entities: BIDS entities, such as `desc-aseg`, that pick among the label maps and scans.
        fold: which fold is for validation, where a datalist has folds.
        test: take the labelled test cases, if there are any, in place of the training cases.
        is_part: it is one of several that are joined.
    """
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if path.is_file() and path.suffix.lower() not in STRUCTURED:
        raise InputError(f"{path}: a data set is a folder, or a datalist in JSON or YAML")
    root = path if path.is_dir() else path.parent
    file = next((root / name for name in _DESCRIPTIONS if (root / name).is_file()), None) if path.is_dir() else path
    content = read_structured(file) if file else {}
    content = {"training": content} if isinstance(content, list) else content
    if not isinstance(content, dict):
        raise InputError(f"{file}: expected a mapping, with keys such as 'labels' and 'training'")
    layout = Layout(root, file, content, test, fold, entities or ())
    layout.name = _text(content.get("name"))
    layout.licence = _text(content.get("licence", content.get("license")))
    layout.modalities = modalities or stated_modalities(content, file)
    try:
        layout.table = _table(content.get("labels"), file or root, labels)
    except InputError as error:
        layout.faults.append(str(error))

    def read_part(part: Path) -> Layout:
        if is_part:
            raise InputError(f"{file}: a data set that is joined to others can't itself list 'datasets'")
        return read_layout(part, modalities=modalities, entities=entities, fold=fold, test=test, is_part=True)

    is_known = read_joined(layout, read_part) or any(read(layout) for read in LAYOUTS)
    if not layout.cases and holds_pictures(root):
        raise InputError(f"{path}: it has 2D pictures, and no labelled volumes. {FOR_PICTURES}")
    if not is_known:
        raise InputError(
            f"{path}: not a data set: it needs imagesTr/ and labelsTr/, images/ and labels/, a datalist, BIDS with "
            "derivatives, FreeSurfer's subjects, a folder with segmentations/ for each case, or label maps alone"
        )
    if entities and not layout.has_entities and not is_part:
        layout.faults.append(f"{path}: --entities picks among the files of BIDS or of FreeSurfer, and this is neither")
    if layout.table is None:
        name_structures(layout)
    set_coarse_labels_apart(layout)
    layout.faults += name_clashes(layout.cases)
    if not layout.cases:
        layout.faults.append(f"{path}: there are no labelled cases")
    return layout


def _text(value: Any) -> str | None:
    return value if isinstance(value, str) and value else None


def _table(own: Any, source: Path, override: Path | None) -> LabelTable | None:
    if override is None:
        return None if own is None else table_from_content({"labels": own}, source)
    table = read_label_table(override)
    # The data set's ignore label still means "not labelled" under another table.
    ignore = str(own.get("ignore")) if isinstance(own, dict) else ""
    if table.ignore is None and ignore.isdecimal() and int(ignore) not in table.ids:
        return replace(table, ignore=int(ignore))
    return table
