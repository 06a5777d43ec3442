"""Several data sets as one. Their classes are joined by name, and each case annotates only its own data set's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from compactseg.datasets.cases import Case
from compactseg.datasets.layout import Layout
from compactseg.datasets.structures import goes_by_name, ids_by_name, plain_name
from compactseg.errors import InputError
from compactseg.imaging.labels import Label, LabelTable, Region, Terminology, id_list


def read_joined(layout: Layout, read: Callable[[Path], Layout]) -> bool:
    """Read the data sets that the description lists under `datasets`, each by `read`."""
    listed = layout.content.get("datasets")
    if listed is None:
        return False
    if not isinstance(listed, list) or not listed or not all(isinstance(each, str) for each in listed):
        raise InputError(f"{layout.file}: 'datasets' must be a list of the data sets' paths")
    paths = [layout.root / Path(each).expanduser() for each in listed]
    parts = [read(path) for path in paths]
    tables = [_whole_table(part) for part in parts]
    layout.faults += [fault for part in parts for fault in part.faults]
    layout.modalities = layout.modalities or _shared_modalities(parts, layout)
    table = joined_table(tables, layout)
    layout.is_test = any(part.is_test for part in parts)
    layout.licence = layout.licence or "; ".join(dict.fromkeys(part.licence for part in parts if part.licence)) or None
    layout.has_entities = any(part.has_entities for part in parts)
    for prefix, part, own in zip(_prefixes(paths), parts, tables, strict=True):
        if part.is_test == layout.is_test:
            layout.cases += [replace(onto_table(case, own, table), name=f"{prefix}/{case.name}") for case in part.cases]
            layout.parts[prefix] = part
    layout.table = table.without([each.id for case in layout.cases for each in case.annotation.coarse])
    return True


def onto_table(case: Case, own: LabelTable, table: LabelTable) -> Case:
    """A case whose ids are those of `own`, as one of `table`, which has all those names. It annotates no others."""
    assert case.label is not None
    annotation = case.annotation
    if annotation.annotated is None:
        annotation = replace(annotation, annotated=tuple(own.ids[1:]))
    if unknown := own.unknown(annotation.annotated or ()):
        raise InputError(f"{case.volumes[-1]}: its 'annotated' has ids that the label table lacks: {id_list(unknown)}")
    by_name = ids_by_name(table)
    new_ids = {0: 0} | {label.id: by_name[plain_name(label.name)] for label in own.labels[1:]}
    if own.ignore is not None and table.ignore is not None:
        new_ids[own.ignore] = table.ignore
    return replace(case, annotation=annotation.renumbered(new_ids, by_name=goes_by_name(case.label)))


def _whole_table(part: Layout) -> LabelTable:
    """With its coarse labels."""
    source = part.file or part.root
    if part.table is None:
        cause = part.faults[0] if part.faults else "it has no label table"
        raise InputError(f"{source}: data sets are joined by their labels' names, but {cause}")
    if len(ids_by_name(part.table)) < len(part.table) + (part.table.ignore is not None):
        raise InputError(f"{source}: data sets are joined by their labels' names, but two of its labels share one")
    return part.cases[0].annotation.with_coarse(part.table) if part.cases else part.table


def _shared_modalities(parts: list[Layout], layout: Layout) -> list[str] | None:
    named = [part.modalities for part in parts if part.modalities]
    if len({tuple(map(plain_name, each)) for each in named}) > 1:
        listing = " and ".join(dict.fromkeys(", ".join(each) for each in named))
        layout.faults.append(f"{layout.file}: its data sets have the modalities {listing}; name them with --modalities")
    return named[0] if named else None


def joined_table(tables: list[LabelTable], layout: Layout) -> LabelTable:
    """A name keeps the id that it first has, unless that is taken. The description's own table comes first."""
    tables = [layout.table, *tables] if layout.table else tables
    spare = max(id_ for table in tables for id_ in (*table.ids, table.ignore or 0)) + 1
    by_name: dict[str, Label] = {}
    taken: set[int] = set()
    for label in (label for table in tables for label in table.labels[1:]):
        if plain_name(label.name) not in by_name:
            id_ = max(spare, max(taken) + 1) if label.id in taken else label.id
            by_name[plain_name(label.name)] = label._replace(id=id_)
            taken.add(id_)
    regions: dict[str, Region] = {}
    terminology: dict[int, Terminology] = {}
    for table in tables:
        new_ids = {label.id: by_name[plain_name(label.name)].id for label in table.labels[1:]}
        for name, ids in table.regions:
            regions.setdefault(name, Region(name, tuple(new_ids[each] for each in ids if each in new_ids)))
        terminology |= {new_ids[each.id]: each._replace(id=new_ids[each.id]) for each in table.terminology if each.id}
    ignore = max(spare, max(taken) + 1) if any(table.ignore is not None for table in tables) else None
    joined = LabelTable.of(by_name.values(), layout.file)
    return replace(joined, ignore=ignore, regions=tuple(regions.values()), terminology=tuple(terminology.values()))


def _prefixes(paths: list[Path]) -> list[str]:
    """What each data set's cases are filed under: its folder's name, or its number where that isn't unique."""
    names = [(path if path.is_dir() else path.parent).resolve().name for path in paths]
    return [name if names.count(name) == 1 else f"{name}_{number}" for number, name in enumerate(names, 1)]
