"""Scoring any folder of predictions."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from compactseg.datasets.bids import is_bids
from compactseg.datasets.cases import Case, Labels, label_name, name_clashes
from compactseg.datasets.folders import labels_by_case
from compactseg.datasets.layout import Layout
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.reading import label_grid, read_labels
from compactseg.datasets.structures import name_structures
from compactseg.datasets.walk import volumes_below
from compactseg.errors import InputError, raise_faults
from compactseg.evaluation.metrics import score_case
from compactseg.evaluation.results import write_results
from compactseg.evaluation.selection import chosen_structures
from compactseg.formats.tables import table_from_content
from compactseg.formats.text import read_structured
from compactseg.formats.volumes import name_of, open_volume, segments_of, stem
from compactseg.options.inference import LabelMapScoreOptions
from compactseg.progress_bars import progress_bar
from compactseg.reports.figures import Sources


def _references(path: Path, predicted: list[str], entities: Sequence[str] | None) -> Layout:
    """A label map, a folder of them, or the part of a data set that predictions of these names are for."""
    names = {label_name(each, ()) for name in predicted for each in (name, name.rpartition("/")[0])} - {""}
    if path.is_file() and (stem(path) or segments_of(path)):
        layout = Layout(path.parent, cases=[Case(name_of(path), (), path)])
    elif (data_set := _data_set(path, names, entities)) is not None:
        return data_set
    else:
        layout = Layout(path)
        found = labels_by_case(volumes_below(path), names, layout.faults)
        layout.cases = [Case(name, (), label) for name, label in found.items()]
        layout.faults += name_clashes(layout.cases)
        description = path.absolute().parent / "dataset.json"
        if description.is_file() and "labels" in (content := read_structured(description)):
            layout.table = table_from_content(content, description)
    if layout.table is None:
        name_structures(layout)
    return layout


def _data_set(path: Path, names: set[str], entities: Sequence[str] | None) -> Layout | None:
    try:
        layout = read_layout(path, entities=entities, test=True)
    except InputError:
        if not path.is_dir() or not volumes_below(path) or is_bids(path):
            raise
        return None
    if not any(case.images for case in layout.cases) and layout.file is None:
        return None
    return (
        layout
        if not layout.is_test or names & {case.name for case in layout.cases}
        else read_layout(path, entities=entities)
    )


def score_folder(
    predictions: Path,
    references: Path,
    output: Path,
    options: LabelMapScoreOptions,
) -> None:
    """Score each reference's prediction. All that can be scored is written, and then the faults are raised."""
    files = {predictions: name_of(predictions)} if predictions.is_file() else volumes_below(predictions)
    layout = _references(references, list(files.values()), options.entities)
    only = chosen_structures(options.labels)
    names = {label.id: label.name for label in layout.table.labels} if layout.table else {}
    names |= {id_: name for id_, name in (only or {}).items() if name}
    ignore = layout.table.ignore if options.ignore is None and layout.table else options.ignore
    regions = layout.table.regions if layout.table else ()
    cases = {case.name: case for case in layout.cases}
    faults = layout.faults
    scores = []
    sources: dict[str, Sources] = {}
    predicted: dict[str, Labels] = labels_by_case(files, set(cases), faults)
    single = predictions.is_file() and references.is_file() and len(cases) == 1
    for name, prediction in progress_bar("Scoring", len(predicted), "case", predicted.items()):
        case = layout.cases[0] if single else cases.get(name)
        try:
            if case is None or case.label is None:
                raise InputError(f"{Case(name, (), prediction).volumes[0]}: {references} has no reference for it")
            image = case.images[0] if case.images else None
            sources[case.name] = Sources(image, case.label, prediction, ignore, layout.table)
            grid = open_volume(image) if image else label_grid(case.label)
            maps = [read_labels(each, grid, layout.table) for each in (case.label, prediction)]
            score = score_case(
                case.name,
                maps[0],
                maps[1],
                grid.world,
                only=only,
                ignore=ignore,
                regions=regions,
                hausdorff=options.hausdorff,
            )
            scores.append(score)
        except InputError as error:
            faults.append(str(error))
    faults += [
        f"{case.volumes[-1]}: {predictions} has no prediction for it" for n, case in cases.items() if n not in sources
    ]
    if scores:
        write_results(output, scores, names, sources)
    raise_faults(f"{len(scores)} case(s) were scored", faults)
