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
from compactseg.datasets.cases import Case
from compactseg.errors import InputError, held_warnings, warn
from compactseg.files import csv_text, sha256, user_path
from compactseg.formats.viewer_tables import warn_of_large_ids
from compactseg.formats.volumes import open_volume, parts
from compactseg.inference.derivative import describe_derivative, write_shared_table
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.fingerprints import fingerprint
from compactseg.inference.inferer import CONFIDENCE
from compactseg.inference.pipeline import Item, Pipeline
from compactseg.inference.results import Results
from compactseg.inference.study import PAGE, TABLE, Summary, write_study
from compactseg.ledger import Owner, is_result, look_up, refusal, withdraw
from compactseg.options.inference import OutputOptions
from compactseg.plan import Plan
from compactseg.reports.figures import overlay_figure, thumbnail

logger = logging.getLogger(__name__)


class ResultSaver:
    """Writes <case>_seg.nii.gz with its label tables. It never replaces a file that isn't its own, unchanged.

    Entries that were found in a folder say so by "study", and by "bids" if the results are to form a derivative.
    Their "skipped" has the name and the reason of each scan that has no entry, and still gets a row in the table.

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
        self.has_replaced = False
        self._protect_inputs([Case.of_item(entry) for entry in entries])
        if self.bids and self.options.format != "nifti":
            raise InputError(
                f"{self.folder}: a BIDS derivative holds NIfTI files, so it can't have --format {self.options.format}"
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.bids:
            processes.on_first_rank(lambda: describe_derivative(self.folder))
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

    def _results(self, case: Case) -> Results:
        return Results(self.folder, case.name, self.table, self.options.format, self.bids)

    def _extras(self, results: Results) -> tuple[Path | None, Path | None]:
        """The paths of the volumes and of the picture, if they are wanted, or if an earlier result had them."""
        wanted = {
            results.extra("volumes.csv"): self.options.volumes,
            results.extra("overlay.png"): self.options.overlay,
        }
        table, picture = (
            path if asked or (is_result(path) and path.exists()) else None for path, asked in wanted.items()
        )
        return table, picture

    def _earlier(self, entry: Item) -> Item | None:
        case = Case.of_item(entry)
        results = self._results(case)
        self.basis = ""
        corrected, notes = results.found()
        if corrected and case.label:  # it must not be scored as the model's
            raise refusal(corrected[0], Owner.CHANGED)
        try:
            self.basis = fingerprint(self.model, [sha256(file) for image in case.images for file in parts(image)])
        except InputError:
            return None  # reading the scan names its fault
        current = bool(notes) and notes.get("basis") == self.basis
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
        if output is None and engine.number in engine.failed:
            engine.attempt(lambda: self._warn_of_outdated(Case.of_item(engine.state.batch)))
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
            if not self.has_replaced and results.outdated(self.basis):
                self._outdate_study()
            results.write(ids, scan, {"basis": self.basis, **summary._asdict()}, extras)
        return summary

    def _warn_of_outdated(self, case: Case) -> None:
        if outdated := self._results(case).outdated(self.basis):
            warn(f"{outdated[0]}: it is an earlier result of a scan that has now failed, and may be out of date")

    def _outdate_study(self) -> None:
        """The folder's table and page hold the result that is about to be replaced."""
        self.has_replaced = True
        for path in (self.folder / TABLE, self.folder / PAGE):
            if look_up(path)[0] is Owner.US and self.study:
                withdraw(path)
            elif look_up(path)[0] is Owner.US:
                warn(f"{path}: it shows a result that has now been replaced; segment the whole folder to renew it")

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
        if processes.rank() == 0 and self.bids:
            write_shared_table(self.folder, self.table)
        if processes.rank() == 0 and self.study:
            skipped = [Summary(name, [reason]) for name, reason in engine.dataset.data[0].get("skipped", {}).items()]
            done = [each for _, each in sorted(summaries, key=lambda each: each[0])]
            write_study(self.folder, done + skipped, self.table)
            logger.info(
                "See %s for each scan's picture and warnings, and %s for its volumes.", self.folder / PAGE, TABLE
            )
