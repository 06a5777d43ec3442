"""The handler that writes each scan's results, and knows which scans have a current one already."""

from __future__ import annotations

import base64
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
from ignite.engine import Events

from compactseg import processes
from compactseg.datasets.bids import DESCRIPTION, derivative_description
from compactseg.datasets.cases import Case
from compactseg.errors import InputError, held_warnings, warn
from compactseg.files import csv_text, json_text, sha256, user_path
from compactseg.formats.viewer_tables import bids_table, warn_of_large_ids
from compactseg.formats.volumes import open_volume, parts
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.inferer import CONFIDENCE
from compactseg.inference.pipeline import Item, Pipeline, fingerprint
from compactseg.inference.results import Results
from compactseg.inference.study import PAGE, TABLE, Summary, write_study
from compactseg.ledger import Owner, look_up, refusal, write_if_ours, write_result
from compactseg.options.inference import OutputOptions
from compactseg.plan import Plan
from compactseg.reports.figures import overlay_figure, thumbnail

logger = logging.getLogger(__name__)


class ResultSaver:
    """Writes <case>_seg.nii.gz with its label tables. It never replaces a file that isn't its own, unchanged.

    Entries that were found in a folder say so by "study", and by "bids" if the results are to form a derivative.

    Args:
        output_dir: the folder for the results.
        plan: holds the label table.
        volumes: also write each structure's volume to <case>_volumes.csv.
        overlay: also draw the labels over the scan in <case>_overlay.png.
        format: "nifti", "seg.nrrd" or "masks".
        overwrite: segment a scan even if its result is current.
        report: for a folder, also write one table of volumes and one page of pictures.
    """

    def __init__(
        self,
        output_dir: object,
        plan: Plan | Pipeline,
        *,
        volumes: bool = False,
        overlay: bool = False,
        format: str = "nifti",
        overwrite: bool = False,
        report: bool = True,
    ) -> None:
        self.output_dir = output_dir
        self.table = plan.table
        self.options = OutputOptions(
            volumes=volumes, overlay=overlay, format=format, overwrite=overwrite, report=report
        )

    def attach(self, engine: ScanEvaluator) -> None:
        engine.add_event_handler(Events.STARTED, self._start)
        engine.add_event_handler(Events.ITERATION_COMPLETED, self._scan_done)
        engine.add_event_handler(Events.COMPLETED, self._all_done)
        engine.earlier = self._earlier

    def _start(self, engine: ScanEvaluator) -> None:
        entries = engine.dataset.data
        self.folder = user_path(self.output_dir, "output_dir")
        self.bids = any(each.get("bids") for each in entries)
        self.study = self.options.report and any(each.get("study") for each in entries)
        self.model = engine.fingerprint()
        self.summaries: list[tuple[int, Summary]] = []
        self.current = 0
        self._protect_inputs([Case.of_item(entry) for entry in entries])
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.bids:
            processes.on_first_rank(self._describe_derivative)
        elif self.options.format == "nifti" and processes.rank() == 0:
            warn_of_large_ids(self.table, self.folder)

    def _protect_inputs(self, cases: list[Case]) -> None:
        """Results that compactseg wrote earlier may have become references or scans since."""
        inputs = {os.path.realpath(path): path for case in cases for path in case.volumes}
        folders = {os.path.realpath(path.parent) for case in cases for path in case.volumes[len(case.images) :]}
        for case in cases:
            first = os.path.realpath(self._results(case).files[0])
            if first in inputs or os.path.dirname(first) in folders:
                held = f"the input {inputs[first]}" if first in inputs else "the references"
                raise InputError(f"{self.folder}: it holds {held}, where results would go; choose another --output_dir")

    def _describe_derivative(self) -> None:
        if self.options.format != "nifti":
            raise InputError(
                f"{self.folder}: a BIDS derivative holds NIfTI files, so it can't have --format {self.options.format}"
            )
        if look_up(self.folder / DESCRIPTION)[0] is not Owner.CHANGED:  # people add their names to it
            write_result(self.folder / DESCRIPTION, json_text(derivative_description()))
        write_result(self.folder / "dseg.tsv", bids_table(self.table))
        write_if_ours(self.folder / "dseg.json", json_text({"SpatialReference": "orig"}))
        write_if_ours(self.folder / ".bidsignore", "\n".join([TABLE, PAGE, "*_volumes.csv", "*_overlay.png", ""]))

    def _results(self, case: Case) -> Results:
        return Results(self.folder, case.name, self.table, self.options.format, self.bids)

    def _extras(self, results: Results) -> tuple[Path | None, Path | None]:
        return results.extra("volumes.csv", self.options.volumes), results.extra("overlay.png", self.options.overlay)

    def _earlier(self, entry: Item) -> Item | None:
        case = Case.of_item(entry)
        results = self._results(case)
        corrected, notes = results.found()
        if corrected and case.label:  # it must not be scored as the model's
            raise refusal(corrected[0], Owner.CHANGED)
        try:
            self.basis = fingerprint(self.model, [sha256(file) for image in case.images for file in parts(image)])
        except InputError:
            return None  # reading the scan names its fault
        current = bool(notes) and notes["basis"] == self.basis
        if corrected:
            older = "" if current else " It is of another scan, model or options."
            warn(f"{corrected[0]}: it has been corrected since, and is kept. Remove it to segment anew.{older}")
            return {"file": results.files[-1]}
        if self.options.overwrite or not current or not all(path.exists() for path in self._extras(results) if path):
            return None
        self.current += 1
        for message in notes["warnings"]:
            warn(f"{case.images[0]}: {message}")
        return {"file": results.files[-1], "notes": notes}

    def _scan_done(self, engine: ScanEvaluator) -> None:
        output = engine.state.output
        if output is not None and ("pred" in output or self.study):
            summary = engine.attempt(lambda: self._save(Case.of_item(engine.state.batch), output))
            if summary and self.study:
                self.summaries.append((engine.number, summary))

    def _save(self, case: Case, output: Item) -> Summary:
        """Write a new result, or only sum up an earlier one."""
        results = self._results(case)
        notes = output.get("notes", {})
        warnings = [each.removeprefix(f"{case.images[0]}: ") for each in output["warnings"]]
        if notes.get("picture"):
            return Summary(case.name, warnings, notes["ml"], notes[CONFIDENCE], notes["picture"])
        with held_warnings():
            scan = open_volume(case.images[0])
            ids = output["pred"].numpy()[0] if "pred" in output else results.read(scan)
        counts = self.table.voxel_counts(ids)[1:].tolist()
        table, picture = self._extras(results)
        ml = [float(f"{count * abs(np.linalg.det(scan.world)) / 1000:.7g}") for count in counts]
        drawn = overlay_figure(scan, ids) if picture or self.study else b""
        small = base64.b64encode(thumbnail(drawn)).decode() if drawn else ""
        summary = Summary(case.name, warnings, ml, (notes or output).get(CONFIDENCE), small)
        if "pred" in output:
            rows = [
                [*label[:2], n, f"{size:.7g}"] for label, n, size in zip(self.table.labels[1:], counts, ml, strict=True)
            ]
            contents: dict[Any, bytes | str] = {
                table: csv_text([["id", "name", "voxels", "volume_ml"], *rows]),
                picture: drawn,
            }
            extras = {path: content for path, content in contents.items() if path}
            results.write(ids, scan, {"basis": self.basis, **summary._asdict()}, extras)
        return summary

    def _all_done(self, engine: ScanEvaluator) -> None:
        failed = [
            (n, Summary(Case.of_item(engine.dataset.data[n]).name, [fault])) for n, fault in engine.failed.items()
        ]
        summaries = processes.gather(self.summaries + failed)
        current = sum(processes.gather([self.current]))
        if processes.rank() == 0 and current:
            logger.info(
                "%d scan(s) had a current result, and were not segmented again; --overwrite does that.", current
            )
        if processes.rank() == 0 and self.study:
            write_study(self.folder, [each for _, each in sorted(summaries, key=lambda each: each[0])], self.table)
            logger.info(
                "See %s for each scan's picture and warnings, and %s for its volumes.", self.folder / PAGE, TABLE
            )
