"""The coarse labels that a data set's description defines."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from compactseg.datasets.annotation import CoarseLabel
from compactseg.datasets.layout import Layout
from compactseg.datasets.structures import ids_by_name, plain_name
from compactseg.errors import InputError
from compactseg.imaging.labels import MAX_ID, LabelTable


def set_coarse_labels_apart(layout: Layout) -> None:
    """Take the labels that `coarse_labels` lists out of the table's classes, and tell each case of them."""
    given = layout.content.get("coarse_labels")
    if not given:
        return
    try:
        if layout.table is None:
            raise InputError("it needs a label table beside it")
        coarse = _coarse_labels(given, layout.table)
    except InputError as error:
        layout.faults.append(f"{layout.file}: 'coarse_labels' can't be used: {error}")
        return
    layout.table = layout.table.without([each.id for each in coarse])
    for number, case in enumerate(layout.cases):
        annotation = replace(case.annotation, coarse=(*case.annotation.coarse, *coarse))
        layout.cases[number] = replace(case, annotation=annotation)


def _coarse_labels(given: Any, table: LabelTable) -> list[CoarseLabel]:
    if not isinstance(given, dict) or not all(isinstance(each, list) and each for each in given.values()):
        raise InputError('it must give each coarse label a list of classes, as in {"cortex": [100, 101]}')
    names = dict(zip(table.ids, table.names, strict=True))
    by_name = ids_by_name(table)

    def id_of(label: object) -> int:
        if str(label).isdecimal() and int(str(label)) <= MAX_ID:
            return int(str(label))
        if plain_name(str(label)) not in by_name:
            raise InputError(f"the label table lacks {label!r}")
        return by_name[plain_name(str(label))]

    members = {id_of(label): tuple(sorted(set(map(id_of, classes)))) for label, classes in given.items()}
    for id_, own in members.items():
        if id_ in (0, table.ignore):
            raise InputError(f"id {id_} is the background or the ignore label")
        if wrong := [each for each in own if each not in names or each in members]:
            raise InputError(f"{wrong[0]}, which the label {id_} stands for, is no class of the label table")
    return [CoarseLabel(id_, names.get(id_, f"label {id_}"), own) for id_, own in members.items()]
