"""Data set layouts: nnU-Net raw, Medical Segmentation Decathlon, MONAI datalists and plain folders."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from compactseg.data.labels import LabelTable
from compactseg.data.scans import Case, case_name, group_modalities, label_name, name_clashes, name_of, volume_files
from compactseg.data.tables import read_label_table, table_from_content
from compactseg.data.text import STRUCTURED, read_structured
from compactseg.data.volumes import stem
from compactseg.errors import InputError

_DESCRIPTIONS = [name + ending for name in ("dataset", "datalist") for ending in STRUCTURED]


@dataclass
class Layout:
    """What a data set's folders and description say, before any volume is read. None means not stated."""

    root: Path
    name: str | None = None
    licence: str | None = None
    modalities: list[str] | None = None
    table: LabelTable | None = None
    cases: list[Case] = field(default_factory=list)
    validation: set[str] | None = None
    is_test: bool = False
    faults: list[str] = field(default_factory=list)


def read_layout(path: Path, *, labels: Path | None = None, fold: int = 0, test: bool = False) -> Layout:
    """Find the cases of a data set, given as a folder or as a datalist file.

    Args:
        path: the data set.
        labels: a label table that replaces the data set's own.
        fold: which fold is for validation, where a datalist has folds.
        test: take the labelled test cases, if there are any, in place of the training cases.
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
    layout = Layout(root, _text(content.get("name")), _text(content.get("licence", content.get("license"))))
    layout.modalities = _modalities(content.get("channel_names", content.get("modality")), file)
    try:
        layout.table = _table(content.get("labels"), file or root, labels)
    except InputError as error:
        layout.faults.append(str(error))
    tests = [entry for key in ("test", "testing") for entry in _entries(content, key, file) if _is_labelled(entry)]
    if test and tests:
        layout.cases, layout.is_test = _listed_cases(tests, layout, file), True
    elif test and (root / "imagesTs").is_dir() and (root / "labelsTs").is_dir() and volume_files(root / "labelsTs"):
        layout.cases, layout.is_test = _paired_cases(root / "imagesTs", root / "labelsTs", layout), True
    elif "training" in content or isinstance(content.get("dataset"), dict):
        _read_datalist(content, layout, file, fold)
    else:
        suffix = "Tr" if (root / "imagesTr").is_dir() else ""
        if not (root / f"images{suffix}").is_dir():
            raise InputError(
                f"{path}: not a data set: it needs imagesTr/ and labelsTr/, images/ and labels/, or a datalist"
            )
        layout.cases = _paired_cases(root / f"images{suffix}", root / f"labels{suffix}", layout)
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


def _modalities(given: Any, file: Path | None) -> list[str] | None:
    if given is None:
        return None
    if isinstance(given, dict) and given and set(given) == set(map(str, range(len(given)))):
        return [str(given[str(index)]) for index in range(len(given))]
    if isinstance(given, str | list) and given:
        return [given] if isinstance(given, str) else list(map(str, given))
    raise InputError(f'{file}: the modalities must be numbered from 0, as in {{"0": "T1", "1": "T2"}}')


def _paired_cases(images: Path, labels: Path, layout: Layout) -> list[Case]:
    image_files, label_files = volume_files(images), volume_files(labels)
    names = {name for path in image_files for name in (name_of(path), case_name(path))}
    by_name: dict[str, Path] = {}
    for path in label_files:
        if (other := by_name.setdefault(label_name(path, names), path)) != path:
            layout.faults.append(f"{other} and {path} are label maps of the same case")
    scans = group_modalities(image_files, len(layout.modalities) if layout.modalities else None, by_name)
    layout.faults += [f"{s.images[0]}: it has no label map in {labels}" for s in scans if s.name not in by_name]
    found = {scan.name for scan in scans}
    layout.faults += [f"{path}: it has no image in {images}" for name, path in by_name.items() if name not in found]
    return [replace(scan, label=by_name[scan.name]) for scan in scans if scan.name in by_name]


def _entries(content: dict[str, Any], key: str, file: Path | None) -> list[Any]:
    entries = content.get(key) or []
    if not isinstance(entries, list):
        raise InputError(f"{file}: '{key}' must be a list of entries with an 'image' and a 'label'")
    return entries


def _is_labelled(entry: Any) -> bool:
    if not isinstance(entry, dict) or not _text(entry.get("label")):
        return False
    images = entry.get("image", entry.get("images"))
    return all(map(_text, images if isinstance(images, list) and images else [images]))


def _read_datalist(content: dict[str, Any], layout: Layout, file: Path | None, fold: int) -> None:
    training = _entries(content, "training", file) if "training" in content else list(content["dataset"].values())
    held_out = _entries(content, "validation", file)
    entries = [*training, *held_out]
    layout.faults += [f"{file}: the entry {e!r} needs an 'image' and a 'label'" for e in entries if not _is_labelled(e)]
    entries = list(filter(_is_labelled, entries))
    layout.cases = _listed_cases(entries, layout, file)
    if held_out or any("fold" in entry for entry in entries):
        chosen = [entry in held_out if held_out else str(entry.get("fold")) == str(fold) for entry in entries]
        layout.validation = {case.name for case, held in zip(layout.cases, chosen, strict=True) if held}
        if not layout.validation:
            layout.faults.append(f"{file}: no case is in fold {fold}")


def _listed_cases(entries: list[dict[str, Any]], layout: Layout, file: Path | None) -> list[Case]:
    cases, folders = [], dict[Path, dict[str, Case]]()
    for entry in entries:
        given = entry["image"] if "image" in entry else entry["images"]
        images = tuple(layout.root / each.replace("\\", "/") for each in ([given] if isinstance(given, str) else given))
        first = images[0]
        if len(images) == 1 and not first.exists() and stem(first) and first.parent.is_dir():
            # nnU-Net v1 lists <case>.nii.gz for the files <case>_0000.nii.gz, <case>_0001.nii.gz, ...
            if first.parent not in folders:
                scans = group_modalities(volume_files(first.parent), len(layout.modalities or ()) or None)
                folders[first.parent] = {scan.name: scan for scan in scans}
            images = folders[first.parent].get(name_of(first), Case("", images)).images
        cases.append(Case(case_name(first), images, layout.root / entry["label"].replace("\\", "/")))
    # With a folder for each subject, all images may have one name; the folders then tell them apart.
    depth = 1
    while max(Counter(case.name for case in cases).values(), default=1) > 1 and depth <= 3:
        cases = [
            replace(c, name="_".join([*c.images[0].parts[-1 - depth : -1], case_name(c.images[0])])) for c in cases
        ]
        depth += 1
    return cases
