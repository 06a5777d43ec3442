"""The handler that writes each scan's results, and knows which scans have a current one already."""

from __future__ import annotations

import base64
import os
from pathlib import Path
from typing import Any

import numpy as np
from ignite.engine import Events

from compactseg import processes
from compactseg.datasets.bids import DESCRIPTION, derivative_description
from compactseg.datasets.cases import Case
from compactseg.datasets.reading import read_labels
from compactseg.errors import InputError, silenced, warn
from compactseg.evaluation.figures import overlay_figure, thumbnail
from compactseg.files import csv_text, json_text, sha256, user_path
from compactseg.formats.viewer_tables import bids_table, slicer_table, snap_table, warn_of_large_ids
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import open_volume, parts
from compactseg.imaging.labels import LabelTable
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.inferer import CONFIDENCE
from compactseg.inference.pipeline import Item, Pipeline, fingerprint
from compactseg.inference.results import FORMATS, result_path
from compactseg.inference.study import PAGE, TABLE, Summary, write_study
from compactseg.ledger import Owner, is_result, look_up, refusal, write_if_ours, write_result
from compactseg.plan import Plan
from compactseg.settings import choice, switch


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
        self.output_dir, self.table = output_dir, plan.table
        self.volumes, self.overlay = switch("volumes", volumes, False), switch("overlay", overlay, False)
        self.overwrite, self.report = switch("overwrite", overwrite, False), switch("report", report, True)
        self.format = choice("format", format, list(FORMATS))
        self.endings = FORMATS[self.format].endings(self.table)

    def attach(self, engine: ScanEvaluator) -> None:
        engine.add_event_handler(Events.STARTED, self._start)
        engine.add_event_handler(Events.ITERATION_COMPLETED, self._scan_done)
        engine.add_event_handler(Events.COMPLETED, self._all_done)
        engine.earlier = self._earlier

    def _start(self, engine: ScanEvaluator) -> None:
        entries = engine.dataset.data
        self.folder, self.bids = user_path(self.output_dir, "output_dir"), any(each.get("bids") for each in entries)
        self.study = self.report and any(each.get("study") for each in entries)
        self.model, self.summaries, self.current = engine.fingerprint(), list[tuple[int, Summary]](), 0
        self._protect_inputs([Case.of_item(entry) for entry in entries])
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.bids:
            processes.on_first_rank(self._describe_derivative)
        elif self.format == "nifti" and processes.rank() == 0:
            warn_of_large_ids(self.table, self.folder)

    def _protect_inputs(self, cases: list[Case]) -> None:
        """Results that compactseg wrote earlier may have become references or scans since."""
        inputs = {os.path.realpath(path): path for case in cases for path in case.volumes}
        folders = {os.path.realpath(path.parent) for case in cases for path in case.volumes[len(case.images) :]}
        for case in cases:
            first = os.path.realpath(self._files(case)[0])
            if first in inputs or os.path.dirname(first) in folders:
                held = f"the input {inputs[first]}" if first in inputs else "the references"
                raise InputError(f"{self.folder}: it holds {held}, where results would go; choose another --output_dir")

    def _describe_derivative(self) -> None:
        if self.format != "nifti":
            raise InputError(
                f"{self.folder}: a BIDS derivative holds NIfTI files, so it can't have --format {self.format}"
            )
        if look_up(self.folder / DESCRIPTION)[0] is not Owner.CHANGED:  # people add their names to it
            write_result(self.folder / DESCRIPTION, json_text(derivative_description()))
        write_result(self.folder / "dseg.tsv", bids_table(self.table))
        write_if_ours(self.folder / "dseg.json", json_text({"SpatialReference": "orig"}))
        write_if_ours(self.folder / ".bidsignore", "\n".join([TABLE, PAGE, "*_volumes.csv", "*_overlay.png", ""]))

    def _files(self, case: Case) -> list[Path]:
        return [result_path(self.folder, case.name, ending, bids=self.bids) for ending in self.endings]

    def _extras(self, case: Case) -> list[Path | None]:
        """The table of volumes and the picture, if they are wanted, or if earlier ones would go stale."""
        paths = {
            self.folder / f"{case.name}_volumes.csv": self.volumes,
            self.folder / f"{case.name}_overlay.png": self.overlay,
        }
        return [path if wanted or (is_result(path) and path.exists()) else None for path, wanted in paths.items()]

    def _earlier(self, entry: Item) -> Item | None:
        case = Case.of_item(entry)
        files = self._files(case)
        owners, notes = zip(*map(look_up, files), strict=True)
        try:
            self.basis = fingerprint(self.model, [sha256(file) for image in case.images for file in parts(image)])
        except InputError:
            return None  # reading the scan names its fault
        for path, owner in zip(files, owners, strict=True):
            if owner is Owner.CHANGED and not case.label:
                same = (notes[-1] or {}).get("basis") == self.basis
                older = "" if same else " It is of another scan, model or options."
                warn(f"{path}: it has been corrected since, and is kept. Remove it to segment anew.{older}")
                return {"file": files[-1], "corrected": True}
            # Format 1 kept no record. Its result is left in place if the scan still gets those labels.
            if owner in (Owner.CHANGED, Owner.OTHER) and not self._is_of_format_1(case, owner):
                raise refusal(path, owner)
        whole = set(owners) == {Owner.US} and all(path.exists() for path in self._extras(case) if path)
        if self.overwrite or not whole or (notes[-1] or {}).get("basis") != self.basis:
            return None
        self.current += 1
        for message in notes[-1]["warnings"]:
            warn(f"{case.images[0]}: {message}")
        return {"file": files[-1], "notes": notes[-1]}

    def _is_of_format_1(self, case: Case, owner: Owner) -> bool:
        table = result_path(self.folder, case.name, ".ctbl")
        return owner is Owner.OTHER and self.format == "nifti" and table.is_file() and not is_result(table)

    def _scan_done(self, engine: ScanEvaluator) -> None:
        if engine.state.output is not None:
            summary = engine.attempt(lambda: self._save(Case.of_item(engine.state.batch), engine.state.output))
            if summary and self.study:
                self.summaries.append((engine.number, summary))

    def _save(self, case: Case, output: Item) -> Summary | None:
        notes, files = output.get("notes"), self._files(case)
        warnings = [each.removeprefix(f"{case.images[0]}: ") for each in output["warnings"]]
        if "pred" not in output and not self.study:
            return None
        if notes and notes["picture"]:
            return Summary(case.name, warnings, notes["ml"], notes[CONFIDENCE], notes["picture"])
        with silenced():
            scan = open_volume(case.images[0])
            labels: Any = tuple(files[:-1]) or files[0]
            ids = (
                output["pred"].numpy()[0]
                if "pred" in output
                else read_labels(labels, scan, self._by_file(), strict=False)
            )
        counts, table, picture = self.table.voxel_counts(ids)[1:].tolist(), *self._extras(case)
        ml = [float(f"{count * abs(np.linalg.det(scan.world)) / 1000:.7g}") for count in counts]
        drawn, small = _pictures(scan, ids) if picture or self.study else (b"", "")
        if "pred" in output:
            self._require_same_as_unrecorded(files[0], ids)
            if table:
                rows = [
                    [label.id, label.name, n, f"{size:.7g}"]
                    for label, n, size in zip(self.table.labels[1:], counts, ml, strict=True)
                ]
                write_if_ours(table, csv_text([["id", "name", "voxels", "volume_ml"], *rows]))
            if picture:
                write_if_ours(picture, drawn)
            notes = {
                "basis": self.basis,
                "warnings": warnings,
                "ml": ml,
                CONFIDENCE: output.get(CONFIDENCE),
                "picture": small,
            }
            self._write(case, ids, scan, notes)
        return Summary(case.name, warnings, ml, (notes or {}).get(CONFIDENCE), small)

    def _by_file(self) -> LabelTable:
        """The table with the names that masks go by."""
        if self.format != "masks":
            return self.table
        names = ["background", *(ending[1:].removesuffix(".nii.gz") for ending in self.endings[:-1])]
        return LabelTable(tuple(each._replace(name=name) for each, name in zip(self.table.labels, names, strict=True)))

    def _require_same_as_unrecorded(self, path: Path, ids: np.ndarray) -> None:
        if look_up(path)[0] is Owner.OTHER:
            with silenced():
                if not np.array_equal(open_volume(path).read_labels(), ids):
                    raise refusal(path, Owner.OTHER)

    def _write(self, case: Case, ids: np.ndarray, scan: Volume, notes: Item) -> None:
        files = self._files(case)
        if look_up(files[0])[0] is Owner.OTHER:
            return
        if self.format == "nifti" and not self.bids:
            write_if_ours(result_path(self.folder, case.name, ".ctbl"), slicer_table(self.table))
            write_if_ours(result_path(self.folder, case.name, ".label"), snap_table(self.table))
        for path, content in zip(files, FORMATS[self.format].contents(ids, scan, self.table), strict=True):
            write_result(path, content, notes if path == files[-1] else None)

    def _all_done(self, engine: ScanEvaluator) -> None:
        names = [Case.of_item(engine.dataset.data[number]).name for number, _ in engine.faults]
        failed = [(number, Summary(name, [fault])) for name, (number, fault) in zip(names, engine.faults, strict=True)]
        summaries, current = processes.gather(self.summaries + failed), sum(processes.gather([self.current]))
        if processes.rank() == 0 and current:
            print(f"{current} scan(s) had a current result, and were not segmented again; --overwrite true does that.")
        if processes.rank() == 0 and self.study:
            write_study(self.folder, [each for _, each in sorted(summaries, key=lambda each: each[0])], self.table)
            print(f"See {self.folder / PAGE} for each scan's picture and warnings, and {TABLE} for its volumes.")


def _pictures(scan: Volume, ids: np.ndarray) -> tuple[bytes, str]:
    drawn = overlay_figure(scan, ids)
    return drawn, base64.b64encode(thumbnail(drawn)).decode()
