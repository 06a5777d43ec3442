"""What a folder of scans gets beside its label maps: one table of volumes, and one page to check them on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from compactseg.files import csv_text, json_text
from compactseg.inference.provenance import citations, methods_paragraph
from compactseg.inference.writer import ResultWriter
from compactseg.ledger import write_if_ours
from compactseg.reports.check_page import check_page
from compactseg.reports.cohort import Summary, columns, data_dictionary

TABLE = "volumes.csv"
DICTIONARY = "volumes.json"
PAGE = "check.html"


def write_study(
    writer: ResultWriter, summaries: Sequence[Summary], participants: Mapping[str, Mapping[str, str]] | None
) -> None:
    found = columns(summaries, writer.table, writer.unlearned, participants)
    rows = zip(*([column.title, *column.cells] for column in found), strict=True)
    write_if_ours(writer.folder / TABLE, csv_text(rows))
    write_if_ours(writer.folder / DICTIONARY, json_text(data_dictionary(found)))
    has_head_size = any(each.head_size and each.head_size[0] for each in summaries)
    methods = methods_paragraph(writer.origins, writer.in_force, has_head_size)
    write_if_ours(writer.folder / PAGE, check_page(summaries, writer.table, methods, citations(writer.origins)))
