"""Scoring any folder of predictions."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from compactseg.datasets.annotation import CoarseLabel
from compactseg.datasets.bids import is_bids
from compactseg.datasets.cases import Case, Labels, label_name, name_clashes
from compactseg.datasets.folders import labels_by_case
from compactseg.datasets.layout import Layout
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.pairs import Pair, warn_of_other_ids
from compactseg.datasets.structures import goes_by_name, ids_by_name, name_structures, plain_name
from compactseg.datasets.walk import volumes_below
from compactseg.errors import InputError, raise_faults
from compactseg.evaluation.metrics import score_case
from compactseg.evaluation.results import write_results
from compactseg.evaluation.selection import chosen_structures
from compactseg.formats.relabel_tables import read_relabelling
from compactseg.formats.tables import read_label_table, table_from_content
from compactseg.formats.text import read_structured
from compactseg.formats.units import assumed
from compactseg.formats.volumes import is_folder, name_of, segments_of, stem
from compactseg.imaging.labels import Label, LabelTable
from compactseg.ledger import is_result
from compactseg.options.inference import LabelMapScoreOptions
from compactseg.progress_bars import progress_bar


def _references(path: Path, predicted: list[str], entities: Sequence[str] | None) -> Layout:
    """A label map, a folder of them, or the part of a data set that predictions of these names are for."""
    names = {label_name(each, ()) for name in predicted for each in (name, name.rpartition("/")[0])} - {""}
    if not is_folder(path) and path.exists() and (stem(path) or segments_of(path)):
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
    if entities:
        raise InputError(f"{path}: --entities picks among the files of BIDS or of FreeSurfer, and this is neither")
    if layout.table is None:
        name_structures(layout)
    return layout


def _table_beside(prediction: Path) -> LabelTable | None:
    """As compactseg and BIDS leave it, or as nnU-Net does."""
    for path in (prediction.with_name(f"{stem(prediction)}{ending}") for ending in (".tsv", ".ctbl")):
        if path.is_file():
            return read_label_table(path)
    description = prediction.with_name("dataset.json")
    return read_label_table(description) if description.is_file() and "labels" in read_structured(description) else None


def _by_name(prediction: Labels, table: LabelTable | None, names: dict[int, str]) -> dict[int, int] | None:
    """The references' id for each of a prediction's, if some names have other ids there. `names` gains the others."""
    own = _table_beside(prediction) if table and isinstance(prediction, Path) and not goes_by_name(prediction) else None
    if own is None or table is None:
        return None
    by_name = {plain_name(name): id_ for id_, name in names.items()} | ids_by_name(table)
    are_distinct = all(len(ids_by_name(each)) >= len(each) for each in (own, table))
    if not are_distinct or all(by_name.get(plain_name(label.name), label.id) == label.id for label in own.labels[1:]):
        return None
    for label in own.labels[1:]:
        if plain_name(label.name) not in by_name:
            free = by_name[plain_name(label.name)] = max(by_name.values()) + 1
            names[free] = label.name
    return {label.id: by_name[plain_name(label.name)] for label in own.labels[1:]}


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


def _has_layered_twin(path: Path) -> bool:
    """Beside a label map of ours, a segmentation of the same name has its overlapping structures whole."""
    twin = path.with_name(f"{stem(path)}.seg.nrrd")
    return twin != path and is_result(twin) and twin.is_file()


def score_folder(predictions: Path, references: Path, output: Path, options: LabelMapScoreOptions) -> None:
    """Score each reference's prediction. All that can be scored is written, and then the faults are raised."""
    with assumed(options):
        _score_folder(predictions, references, output, options)


def _score_folder(predictions: Path, references: Path, output: Path, options: LabelMapScoreOptions) -> None:
    is_one = predictions.exists() and not is_folder(predictions)
    files = {predictions: name_of(predictions)} if is_one else volumes_below(predictions)
    files = {path: name for path, name in files.items() if not _has_layered_twin(path)}
    layout = _references(references, list(files.values()), options.entities)
    only = chosen_structures(options.labels)
    relabelling = read_relabelling(options.relabel)
    coarse = [each for case in layout.cases for each in case.annotation.coarse]
    labels: list[Label | CoarseLabel] = [
        *layout.usual_labels.values(),
        *coarse,
        *(layout.table.labels if layout.table else ()),
    ]
    labels += relabelling.labels.values() if relabelling else ()
    names = {label.id: label.name for label in labels}
    names |= {id_: name for id_, name in (only or {}).items() if name}
    ignore = layout.table.ignore if options.ignore is None and layout.table else options.ignore
    regions = layout.table.regions if layout.table and not relabelling else ()
    cases = {case.name: case for case in layout.cases}
    faults = layout.faults
    scores = []
    pairs: dict[str, Pair] = {}
    measures: dict[str, Any] = {
        "only": only,
        "ignore": ignore,
        "regions": regions,
        "hausdorff": options.hausdorff,
        "surface_tolerance": options.surface_tolerance,
    }
    predicted: dict[str, Labels] = labels_by_case(files, set(cases), faults)
    single = is_one and not is_folder(references) and len(cases) == 1
    for name, prediction in progress_bar("Scoring", len(predicted), "case", predicted.items()):
        case = layout.cases[0] if single else cases.get(name)
        try:
            if case is None or case.label is None:
                raise InputError(f"{Case(name, (), prediction).volumes[0]}: {references} has no reference for it")
            own_ids = None if relabelling else _by_name(prediction, layout.table, names)
            pair = Pair(case, prediction, ignore, layout.table, relabelling, own_ids=own_ids)
            pairs[case.name] = pair
            grid = pair.grid()
            maps = pair.read(grid)
            warn_of_other_ids(*maps, pair)
            scores.append(score_case(case.name, *maps, grid.world, **measures))
        except InputError as error:
            faults.append(str(error))
    faults += [
        f"{case.volumes[-1]}: {predictions} has no prediction for it" for n, case in cases.items() if n not in pairs
    ]
    if scores:
        write_results(output, scores, names, pairs, only=only, overwrite=options.overwrite)
    raise_faults(f"{len(scores)} case(s) were scored", faults)
