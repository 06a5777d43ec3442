"""What makes a folder of results a BIDS derivative. Each result has its own label table, as models may differ."""

from __future__ import annotations

from pathlib import Path

from compactseg.datasets.bids import DESCRIPTION, derivative_description
from compactseg.files import json_text
from compactseg.formats.viewer_tables import bids_table
from compactseg.imaging.labels import LabelTable
from compactseg.inference.study import DICTIONARY, PAGE, TABLE
from compactseg.ledger import Owner, locked, look_up, withdraw, write_if_ours, write_result


def describe_derivative(folder: Path) -> None:
    if look_up(folder / DESCRIPTION)[0] is not Owner.CHANGED:  # people add their names to it
        write_result(folder / DESCRIPTION, json_text(derivative_description()))
    write_if_ours(folder / "dseg.json", json_text({"SpatialReference": "orig"}))
    write_if_ours(
        folder / ".bidsignore",
        "\n".join([TABLE, DICTIONARY, PAGE, "*_volumes.csv", "*_totals.csv", "*_overlay.png", "*.seg.nrrd", ""]),
    )


def write_shared_table(folder: Path, table: LabelTable) -> None:
    """`dseg.tsv` stands for every result without a table of its own, and exists only while it fits all results."""
    shared = folder / "dseg.tsv"
    content = bids_table(table).encode("utf-8", "replace")
    with locked(folder):
        tables = [
            path.with_name(path.name.replace(".nii.gz", ".tsv")) for path in folder.glob("sub-*/**/*_dseg.nii.gz")
        ]
        if not all(path.exists() for path in tables) and shared.exists():
            return
        if all(path.read_bytes() == content for path in tables if path.exists()):
            write_if_ours(shared, content)
        else:
            withdraw(shared)
