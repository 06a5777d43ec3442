"""Scoring any folder of predictions."""

from __future__ import annotations

from pathlib import Path

from tqdm import tqdm

from compactseg.data.layouts import Layout, read_layout
from compactseg.data.scans import Case, label_name, name_clashes, name_of, volume_files
from compactseg.data.tables import table_from_content
from compactseg.data.text import read_structured
from compactseg.data.volumes import open_volume, require_same_grid, stem
from compactseg.errors import InputError, raise_faults
from compactseg.evaluation.metrics import score_case
from compactseg.evaluation.results import write_results
from compactseg.evaluation.selection import chosen_structures
from compactseg.figures import Sources


def _references(path: Path, predictions: list[Path]) -> Layout:
    """A label map, a folder of them, or the part of a data set that the predictions are for."""
    if path.is_file() and stem(path):
        return Layout(path.parent, cases=[Case(name_of(path), (), path)])
    if path.is_dir() and (files := volume_files(path)):
        names = {label_name(file, ()) for file in predictions}
        layout = Layout(path, cases=[Case(label_name(file, names), (), file) for file in files])
        layout.faults = name_clashes([Case(case.name, (file,)) for case, file in zip(layout.cases, files, strict=True)])
        description = path.absolute().parent / "dataset.json"
        if description.is_file() and "labels" in (content := read_structured(description)):
            layout.table = table_from_content(content, description)
        return layout
    layout = read_layout(path, test=True)
    names = {case.name for case in layout.cases}
    return layout if any(label_name(file, names) in names for file in predictions) else read_layout(path)


def score_folder(
    predictions: Path,
    references: Path,
    output: Path,
    *,
    labels: str | None = None,
    ignore: int | None = None,
    hausdorff: bool = False,
) -> None:
    """Score each reference's prediction. All that can be scored is written, and then the faults are raised."""
    files = [predictions] if predictions.is_file() else volume_files(predictions)
    layout, only = _references(references, files), chosen_structures(labels)
    names = {label.id: label.name for label in layout.table.labels} if layout.table else {}
    names |= {id_: name for id_, name in (only or {}).items() if name}
    ignore = layout.table.ignore if ignore is None and layout.table else ignore
    cases, faults, scores = {case.name: case for case in layout.cases}, layout.faults, []
    sources: dict[str, Sources] = {}
    for file in tqdm(files, "Scoring", unit="case", leave=False, disable=None):
        single = predictions.is_file() and references.is_file() and len(cases) == 1
        case = layout.cases[0] if single else cases.get(label_name(file, cases))
        try:
            if case is None or case.label is None:
                raise InputError(f"{file}: {references} has no reference for it")
            if case.name in sources:
                raise InputError(f"{sources[case.name].prediction} and {file} are predictions for the same case")
            sources[case.name] = Sources(case.images[0] if case.images else None, case.label, file, ignore)
            true, predicted = open_volume(case.label), open_volume(file)
            require_same_grid(true, predicted)
            maps = true.read_labels(), predicted.read_labels()
            scores.append(score_case(case.name, *maps, true.world, only=only, ignore=ignore, hausdorff=hausdorff))
        except InputError as error:
            faults.append(str(error))
    faults += [f"{case.label}: {predictions} has no prediction for it" for n, case in cases.items() if n not in sources]
    if scores:
        write_results(output, scores, names, sources)
    raise_faults(f"{len(scores)} case(s) were scored", faults)
