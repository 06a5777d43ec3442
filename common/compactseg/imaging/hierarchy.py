"""An atlas's tree of structures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

from compactseg.errors import InputError
from compactseg.imaging.labels import Label, LabelTable, Node, Region, id_list
from compactseg.imaging.relabelling import Relabelling


def paths(tree: Sequence[Node], source: object = "the label table") -> dict[int, list[int]]:
    """For each node, the ids from its root down to itself."""
    parents = {node.id: node.parent for node in tree}
    found = {}
    for node in tree:
        path = [node.id]
        while (parent := parents[path[0]]) is not None:
            if parent not in parents or parent in path:
                cause = "lies below it" if parent in path else "is not in the table"
                raise InputError(f"{source}: {parent}, the parent of {path[0]}, {cause}")
            path.insert(0, parent)
        found[node.id] = path
    return found


def descendants(tree: Sequence[Node], source: object = "the label table") -> dict[int, list[int]]:
    """For each inner node, the ids of all the nodes below it."""
    found = defaultdict(list)
    for id_, path in paths(tree, source).items():
        for above in path[:-1]:
            found[above].append(id_)
    return dict(found)


def with_tree(table: LabelTable, tree: Sequence[Node], source: object) -> LabelTable:
    below = descendants(tree, source)
    sums = [Region(node.name, tuple(sorted([node.id, *below[node.id]]))) for node in tree if node.id in below]
    return replace(table, tree=tuple(tree), regions=(*table.regions, *sums))


def merged_into(nodes: Collection[int], table: LabelTable, source: str) -> Relabelling:
    """Each label becomes the nearest of these nodes on its way to the root, or else the background."""
    by_id = {node.id: node for node in table.tree}
    if unknown := sorted(set(nodes) - by_id.keys()):
        raise InputError(f"{source}: the model's tree of structures has no node {id_list(unknown)}")
    own_paths = paths(table.tree)
    new_ids = {id_: next((each for each in own_paths.get(id_, [])[::-1] if each in nodes), 0) for id_ in table.ids[1:]}
    labels = {each: Label(*by_id[each][:3]) for each in set(new_ids.values()) - {0}}
    return Relabelling(source, new_ids, labels, by_sums=True)


def at_level(level: int, table: LabelTable) -> Relabelling:
    """The root is level 0. A label that lies higher up stays itself."""
    if not table.tree:
        raise InputError("--level needs a model whose label table is a tree")
    nodes = {id_ for id_, path in paths(table.tree).items() if len(path) <= level + 1}
    return merged_into(nodes, table, f"--level {level}")
