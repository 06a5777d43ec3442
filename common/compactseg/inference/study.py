"""What a folder of scans gets beside its label maps: one table of volumes, and one page to check them on."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from compactseg.datasets.reading import label_grid
from compactseg.errors import InputError, held_warnings
from compactseg.files import csv_text, file_name, json_text
from compactseg.formats.text import read_structured
from compactseg.formats.volumes import is_folder
from compactseg.imaging.labels import Label, LabelTable, Region
from compactseg.inference.provenance import citations, methods_paragraph
from compactseg.inference.result_formats import LAST_ENDINGS
from compactseg.inference.results import Results, result_path
from compactseg.inference.writer import ResultWriter, table_notes, volumes_in_ml
from compactseg.ledger import Owner, is_result, locked, look_up, write_if_ours
from compactseg.reports.check_page import check_page
from compactseg.reports.cohort import Summary, columns, data_dictionary

TABLE = "volumes.csv"
DICTIONARY = "volumes.json"
PAGE = "check.html"


def _summary_of(path: Path, name: str, format: str, writer: ResultWriter) -> Summary | None:
    """From a result's notes. One that has been corrected since is counted anew."""
    notes = look_up(path)[1] or {}
    if file_name(notes.get("name", "")) != name or "warnings" not in notes:  # it is of a subfolder, or no last file
        return None
    name = notes["name"]
    summary = Summary(**{field: notes[field] for field in Summary._fields if field in notes})
    sidecar = result_path(writer.folder, name, ".json", bids="_dseg." in path.name)
    labels, regions = notes.get("table") or (table_notes(writer.table) if _is_of(sidecar, writer) else ((), ()))
    if not labels:
        return Summary(name, ["another model made it; segment it again to see its volumes"], by_name={})
    table = LabelTable(
        tuple(Label(*each) for each in labels), None, tuple(Region(title, tuple(ids)) for title, ids in regions)
    )
    results = Results(writer.folder, name, table, format, "_dseg." in path.name)
    if any(look_up(each)[0] is Owner.CHANGED for each in results.files):
        try:
            with held_warnings():
                grid = label_grid(results.files[0])
                ml, group_ml = volumes_in_ml(results.read(grid), grid, table)
        except InputError:
            return Summary(name, ["its result has been changed, and can't be read"])
        summary = summary._replace(
            ml=ml, group_ml=group_ml, picture="", warnings=["its result has been corrected since"]
        )
    if [labels, regions] == table_notes(writer.table):
        return summary
    titles = [*table.names[1:], *(each.name for each in table.regions)]
    by_name = dict(zip(titles, [*(summary.ml or ()), *(summary.group_ml or ())], strict=False))
    return summary._replace(ml=None, group_ml=None, by_name=by_name)


def _is_of(sidecar: Path, writer: ResultWriter) -> bool:
    """Whether a result was made with this model and these ids."""
    if look_up(sidecar)[0] is not Owner.US:
        return False
    made = read_structured(sidecar)
    is_same = [each["SHA256"] for each in made["Models"]] == [each.sha256 for each in writer.origins]
    return is_same and all(made["Options"].get(key) == writer.in_force[key] for key in ("relabel", "level"))


def _stored_summaries(writer: ResultWriter, known: Collection[str]) -> dict[str, Summary]:
    """Of all the results in the folder, but for the `known` ones."""
    found = {}
    for parent, folders, files in os.walk(writer.folder):
        files += [each for each in folders if not is_folder(Path(parent, each))]
        folders[:] = [each for each in folders if not each.startswith(".") and each not in files]
        for path in (Path(parent, each) for each in sorted(files)):
            own = re.fullmatch(r"(.+)_d?seg([./].+)", path.relative_to(writer.folder).as_posix())
            if own and own[2] in LAST_ENDINGS and own[1] not in known and is_result(path):
                if summary := _summary_of(path, own[1], LAST_ENDINGS[own[2]], writer):
                    found[summary.name] = summary
    return found


def write_study(
    writer: ResultWriter, latest: Sequence[Summary], participants: Mapping[str, Mapping[str, str]] | None
) -> None:
    """It covers every result in the folder, and the `latest` scans that failed or were skipped."""
    with locked(writer.folder):
        summaries = _stored_summaries(writer, {file_name(each.name) for each in latest if each.has_result})
        for each in latest:
            earlier = summaries.get(each.name)
            summaries[each.name] = earlier._replace(warnings=earlier.warnings + each.warnings) if earlier else each
        _write(writer, [summaries[name] for name in sorted(summaries)], participants)


def _write(
    writer: ResultWriter, summaries: Sequence[Summary], participants: Mapping[str, Mapping[str, str]] | None
) -> None:
    found = columns(summaries, writer.table, writer.unlearned, participants, writer.unit)
    rows = zip(*([column.title, *column.cells] for column in found), strict=True)
    write_if_ours(writer.folder / TABLE, csv_text(rows))
    write_if_ours(writer.folder / DICTIONARY, json_text(data_dictionary(found)))
    has_head_size = any(each.head_size and each.head_size[0] for each in summaries)
    methods = methods_paragraph(writer.origins, writer.in_force, has_head_size)
    write_if_ours(
        writer.folder / PAGE, check_page(summaries, writer.table, methods, citations(writer.origins), writer.unit)
    )
