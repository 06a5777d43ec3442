"""The table of a study: a row for each scan, with its volumes and what is derived from them."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from compactseg.datasets.bids import entities_of
from compactseg.files import cell_text
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.sides import side_pairs, without_side
from compactseg.imaging.volume_units import MILLILITRE, VolumeUnit

HEAD_SIZE_TITLE = "intracranial volume"

_LEAST_COHORT = 5
_FAR = 3.5  # deviations from the median, as Iglewicz and Hoaglin advise
_LEAST_DEVIATION = 0.05  # of a volume's logarithm. A few scans can be alike by chance
_ODD_SHARE = 0.1


class Summary(NamedTuple):
    """Of one scan. One that failed or was skipped has only its name, and the reason among its warnings."""

    name: str
    warnings: list[str]
    ml: list[float] | None = None  # of each structure
    group_ml: list[float] | None = None
    head_size: Sequence[Any] | None = None  # the intracranial ml, and the reason if that is None
    certainty: Sequence[float | None] | None = None  # the fields of a `Certainty`
    picture: str = ""  # in Base64
    model: str = ""
    by_name: Mapping[str, float] | None = None  # in place of `ml`, where the model has other labels than the table's

    @property
    def has_result(self) -> bool:
        return self.ml is not None or self.by_name is not None

    @property
    def quality(self) -> float | None:
        return round(self.certainty[1] or 0, 3) if self.certainty else None


class Column(NamedTuple):
    title: str
    description: str
    cells: Sequence[Any]
    unit: str | None = None


def outliers(summaries: Sequence[Summary], table: LabelTable) -> list[list[str] | None]:
    """For each scan that is unlike the others, the structures that make it so. None where that can't be told.

    A scan is an outlier if a tenth of the structures that most scans have are far from their median volume.
    """
    measured = np.array([each.ml for each in summaries if each.ml is not None]).reshape(-1, len(table) - 1)
    if len(measured) < _LEAST_COHORT:
        return [None] * len(summaries)
    usual = np.median(measured, 0) > 0
    logs = np.log(measured[:, usual] + 1e-3 * np.median(measured[:, usual], 0))
    distances = np.abs(logs - np.median(logs, 0))
    deviations = distances / np.maximum(1.4826 * np.median(distances, 0), _LEAST_DEVIATION)
    names = np.array(table.names[1:], object)[usual]
    found = []
    for own in deviations:
        odd = np.argsort(-own, kind="stable")[: np.count_nonzero(own > _FAR)]
        found.append(names[odd].tolist() if len(odd) >= _ODD_SHARE * len(own) else [])
    remaining = iter(found)
    return [None if each.ml is None else next(remaining) for each in summaries]


def columns(
    summaries: Sequence[Summary],
    table: LabelTable,
    unlearned: Collection[int],
    participants: Mapping[str, Mapping[str, str]] | None,
    unit: VolumeUnit = MILLILITRE,
) -> list[Column]:
    """`participants` is None unless the scans are a BIDS data set's."""
    volumes = _volumes(summaries, table, unlearned)
    of_unit = []
    if unit != MILLILITRE:
        volumes = [each._replace(cells=[ml and unit.of(ml) for ml in each.cells], unit=unit.suffix) for each in volumes]
        of_unit = [Column("unit", "That of the volumes.", [unit.suffix] * len(summaries))]
    odd = ["" if each is None else "yes" if each else "no" for each in outliers(summaries, table)]
    measures = [
        *volumes,
        *_head_sizes(summaries),
        *_asymmetries(volumes),
        Column(
            "quality",
            "How sure the model is, from 0 to 1: the mean over structures of the mean probability of their voxels.",
            [each.quality for each in summaries],
        ),
        Column(
            "outlier",
            f"Whether a tenth of the structures are more than {_FAR} robust deviations from the median volume of these "
            f"scans. It is empty for fewer than {_LEAST_COHORT} scans.",
            odd,
        ),
        Column(
            "warnings",
            "What is doubtful, or why the scan has no result.",
            ["; ".join(each.warnings) for each in summaries],
        ),
    ]
    scan = Column("scan", "The scan's name, with which its results' files begin.", [each.name for each in summaries])
    of_bids = [] if participants is None else _of_bids(summaries, participants)
    models = [each.model for each in summaries]
    of_models = [Column("model", "The model that labelled the scan.", models)] if len(set(models) - {""}) > 1 else []
    return _with_own_titles([scan, *of_bids, *of_models, *of_unit, *measures])


def _volumes(summaries: Sequence[Summary], table: LabelTable, unlearned: Collection[int]) -> list[Column]:
    """Without the structures that the model hasn't learned, unless it has labelled one all the same."""
    repeats = Counter(table.names)
    found = []
    for index, label in enumerate(table.labels[1:]):
        cells = [each.ml[index] if each.ml else (each.by_name or {}).get(label.name) for each in summaries]
        if label.id not in unlearned or any(cells):
            title = label.name if repeats[label.name] == 1 else f"{label.name} ({label.id})"
            found.append(Column(title, f"The volume of the label {label.id}.", cells, "mL"))
    for index, region in enumerate(table.regions):
        cells = [each.group_ml[index] if each.group_ml else (each.by_name or {}).get(region.name) for each in summaries]
        members = ", ".join(map(str, region.ids))
        found.append(Column(region.name, f"The volume of the labels {members} together.", cells, "mL"))
    own = {*table.names, *(region.name for region in table.regions)}
    for name in dict.fromkeys(name for each in summaries for name in each.by_name or () if name not in own):
        cells = [(each.by_name or {}).get(name) for each in summaries]
        found.append(Column(name, "The volume of a structure that another model labels.", cells, "mL"))
    return found


def _head_sizes(summaries: Sequence[Summary]) -> list[Column]:
    if not any(each.head_size for each in summaries):
        return []
    ml, reasons = zip(*(each.head_size or (None, "") for each in summaries), strict=True)
    return [
        Column(HEAD_SIZE_TITLE, "The volume inside the skull: the brain and the fluid around it.", ml, "mL"),
        Column("head size note", "Why a scan has no intracranial volume.", reasons),
    ]


def _asymmetries(volumes: Sequence[Column]) -> list[Column]:
    found = []
    for pair in side_pairs([column.title for column in volumes]):
        left, right = (volumes[index] for index in pair)
        sides: Any = zip(left.cells, right.cells, strict=True)
        cells = [
            round(200 * (one - other) / (one + other), 2) if None not in (one, other) and one + other else None
            for one, other in sides
        ]
        description = f"The volume of {left.title} less that of {right.title}, over their mean."
        found.append(Column(f"asymmetry of {without_side(left.title)}", description, cells, "%"))
    return found


def _of_bids(summaries: Sequence[Summary], participants: Mapping[str, Mapping[str, str]]) -> list[Column]:
    entities = [entities_of(each.name.replace("/", "_")) for each in summaries]
    people = [participants.get(f"sub-{each.get('sub')}", {}) for each in entities]
    return [
        *(
            Column(key, f"The scan's BIDS entity {key}.", [each.get(key) for each in entities])
            for key in dict.fromkeys(key for each in entities for key in each)
        ),
        *(
            Column(title, "From the data set's participants.tsv.", [each.get(title) for each in people])
            for title in dict.fromkeys(title for each in participants.values() for title in each)
        ),
    ]


def _with_own_titles(found: list[Column]) -> list[Column]:
    """A title that comes again is numbered."""
    taken: set[str] = set()
    for index, column in enumerate(found):
        titles = itertools.chain([column.title], (f"{column.title} ({number})" for number in itertools.count(2)))
        found[index] = column._replace(title=next(title for title in titles if title not in taken))
        taken.add(found[index].title)
    return found


def data_dictionary(found: Sequence[Column]) -> dict[str, dict[str, str]]:
    """What each column holds, as BIDS describes a table."""
    return {
        cell_text(each.title): {"Description": each.description, **({"Units": each.unit} if each.unit else {})}
        for each in found
    }
