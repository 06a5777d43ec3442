"""What an inner node of an atlas's tree means in a data set's label maps."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

from compactseg.datasets.annotation import CoarseLabel
from compactseg.datasets.cases import Case
from compactseg.imaging.hierarchy import descendants
from compactseg.imaging.labels import LabelTable, id_list


def classes_of_tree(table: LabelTable, present: Collection[set[int]]) -> LabelTable:
    """The table without the inner nodes that are no classes. `present` has the ids in each case.

    A node is a class if a map has it beside one of its descendants, as their remainder, or if no map has any of those.
    """
    used = set().union(*present)
    below = descendants(table.tree)
    remainders = {id_ for id_, own in below.items() if any(id_ in ids and not ids.isdisjoint(own) for ids in present)}
    undivided = {id_ for id_, own in below.items() if id_ in used and used.isdisjoint(own)}
    table = table.without({*below, *(each for id_ in undivided for each in below[id_])} - remainders - undivided)
    labels = (
        each._replace(name=f"{each.name} (remainder)") if each.id in remainders else each for each in table.labels
    )
    regions = (each for each in table.regions if len(each.ids) > 1 or each.ids[0] not in undivided)
    return replace(table, labels=tuple(labels), regions=tuple(regions))


def _coarse_nodes(table: LabelTable) -> list[CoarseLabel]:
    below = descendants(table.tree)
    classes = set(table.ids)
    nodes = (node for node in table.tree if node.id not in classes and not classes.isdisjoint(below.get(node.id, ())))
    return [CoarseLabel(node.id, node.name, tuple(sorted(classes.intersection(below[node.id])))) for node in nodes]


def with_inner_nodes(cases: Iterable[Case], table: LabelTable, used: Collection[int] | None = None) -> list[Case]:
    """Each inner node that is no class stands for any class below it. `used` limits that to some nodes."""
    coarse = [each for each in _coarse_nodes(table) if used is None or each.id in used]
    return [
        replace(case, annotation=replace(case.annotation, coarse=(*case.annotation.coarse, *coarse))) for case in cases
    ]


def describe_inner_nodes(table: LabelTable, case: Case) -> str:
    below = descendants(table.tree)
    names = {node.id: node.name for node in table.tree}
    kinds = {
        "classes of their own": [names[each] for each in table.ids if each in below],
        "any of their descendants": [each.name for each in case.annotation.coarse if each.id in below],
    }
    meanings = [f"{id_list(own, 3)} are taken for {kind}" for kind, own in kinds.items() if own]
    return f"{len(table.tree):,} nodes; {'; '.join(meanings) or 'the maps have no inner node'}"
