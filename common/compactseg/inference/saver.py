"""The handler that writes each scan's results, and knows which scans have a current one already."""

from __future__ import annotations

import logging
import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ignite.engine import Events

from compactseg import processes
from compactseg.datasets.bids import read_participants
from compactseg.datasets.cases import Case
from compactseg.datasets.reading import open_scan
from compactseg.errors import InputError, held_warnings, warn
from compactseg.files import checksum_of, real_path, sha256, user_path
from compactseg.formats.dicom.writing import DICOM_FORMATS, require_dicom_source
from compactseg.formats.microscopy import import_zarr
from compactseg.formats.viewer_tables import warn_of_large_ids
from compactseg.formats.volumes import parts
from compactseg.inference.certainty import Certainty
from compactseg.inference.derivative import describe_derivative, write_shared_table
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.inferer import CERTAINTY
from compactseg.inference.large.job import Job, is_large
from compactseg.inference.pipeline import Item, Pipeline
from compactseg.inference.privacy import without_paths
from compactseg.inference.provenance import options_in_force, origins_of, scan_checksum
from compactseg.inference.study import PAGE, TABLE, Summary, write_study
from compactseg.inference.writer import ResultWriter
from compactseg.ledger import Owner, locked, look_up, refusal, withdraw
from compactseg.options.inference import OutputOptions
from compactseg.plan import Plan
from compactseg.version import __version__

logger = logging.getLogger(__name__)


class ResultSaver:
    """Writes <case>_seg.nii.gz with its label tables. It never replaces a file that isn't its own, unchanged.

    Entries that were found in a folder say so by "study". If the results are to form a derivative, "bids" has the data
    set's root, and "skipped" the name and the reason of each scan that has no entry and still gets a row in the table.

    Args:
        output_dir: the folder for the results.
        model: holds the label table.
        checksum: changes with whatever decides the model's labels. A result with another one is not current.
        volumes: also write each structure's volume to <case>_volumes.csv.
        overlay: also draw the labels over the scan in <case>_overlay.png.
        format: one of `RESULT_FORMATS`, or None for the one that suits each scan.
        overwrite: segment a scan even if its result is current, and replace that of another scan or model.
        report: for a folder, also write one table of volumes and one page of pictures.
        **options: the others of `OutputOptions`, such as `relabel` and `confidence`.
    """

    def __init__(
        self,
        output_dir: object,
        model: Plan | Pipeline,
        *,
        checksum: str,
        volumes: bool = False,
        overlay: bool = False,
        format: str | None = "nifti",
        overwrite: bool = False,
        report: bool = True,
        **options: Any,
    ) -> None:
        self.output_dir = output_dir
        self.model = model
        self.checksum = checksum
        self.options = OutputOptions(
            volumes=volumes, overlay=overlay, format=format, overwrite=overwrite, report=report, **options
        )

    def attach(self, engine: ScanEvaluator) -> None:
        engine.add_event_handler(Events.STARTED, self._start)
        engine.add_event_handler(Events.ITERATION_COMPLETED, self._scan_done)
        engine.add_event_handler(Events.ITERATION_COMPLETED, lambda: self.until_saved.close())
        engine.add_event_handler(Events.COMPLETED, self._all_done)
        engine.earlier = lambda entry: self._earlier(entry) or self._by_blocks(engine, entry)
        engine.is_due = self._is_due

    def _start(self, engine: ScanEvaluator) -> None:
        entries = engine.dataset.data
        self.folder = user_path(self.output_dir, "output_dir")
        self.bids = any(each.get("bids") for each in entries)
        has_table = any(look_up(self.folder / name)[0] is Owner.US for name in (TABLE, PAGE))
        self.study = has_table or (self.options.report and any(each.get("study") for each in entries))
        self.participants = self._participants(entries[0].get("bids") if entries else None)
        self.writer = ResultWriter(
            self.folder,
            self.model,
            self.options,
            origins_of(engine.network),
            options_in_force(engine),
            bids=self.bids,
            study=self.study,
        )
        engine.request = self.writer.request
        self.recipe = checksum_of(__version__, self.checksum, self.writer.basis())
        self.summaries: list[Summary] = []
        self.current = 0
        self.has_written = False
        self._protect_inputs([Case.of_item(entry) for entry in entries])
        if self.bids and self.options.format not in (None, "nifti"):
            raise InputError(
                f"{self.folder}: a BIDS derivative holds NIfTI files, so it can't have --format {self.options.format}"
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.bids:
            processes.on_first_rank(lambda: describe_derivative(self.folder))
        elif processes.rank() == 0 and any(
            self.writer.results(Case.of_item(each)).format == "nifti" for each in entries
        ):
            warn_of_large_ids(self.writer.table, self.folder)
        self.jobs: dict[Path, Job] = {}
        self.until_saved = ExitStack()
        for entry in entries if processes.world_size() > 1 else ():
            if self.writer.results(Case.of_item(entry)).format == "ome_zarr":
                self._share_blocks(engine, entry)

    def _participants(self, root: str | None) -> dict[str, dict[str, str]] | None:
        wanted = self.options.participant_columns
        if wanted and not (root and self.study):
            raise InputError("--participant_columns is for the table of a BIDS data set, and there will be none")
        return (read_participants(Path(root), wanted) if wanted else {}) if root else None

    def _protect_inputs(self, cases: list[Case]) -> None:
        """Results that compactseg wrote earlier may have become references or scans since."""
        inputs = {real_path(path): path for case in cases for path in case.volumes}
        folders = {real_path(path.parent) for case in cases for path in case.volumes[len(case.images) :]}
        for case in cases:
            result = self.writer.results(case).files[0]
            first = real_path(result)
            if first in inputs or real_path(result.parent) in folders:
                held = f"the input {inputs[first]}" if first in inputs else "the references"
                raise InputError(f"{self.folder}: it holds {held}, where results would go; choose another --output_dir")

    def _is_due(self, entry: Item) -> bool:
        results = self.writer.results(Case.of_item(entry))
        return results.format != "ome_zarr" and (self.options.overwrite or not os.path.exists(results.files[0]))

    def _earlier(self, entry: Item) -> Item | None:
        case = Case.of_item(entry)
        results = self.writer.results(case)
        self.basis = ""
        self.checksums: list[str] = []
        if self.options.format in DICOM_FORMATS:
            require_dicom_source(case.images[0], self.options.format)
        corrected, notes = results.found()
        if corrected and case.label:  # it must not be scored as the model's
            raise refusal(corrected[0], Owner.CHANGED)
        try:
            files = [[sha256(file) for file in parts(image)] for image in case.images]
        except InputError:
            return None  # reading the scan names its fault
        self.basis = checksum_of(self.recipe, files)
        self.checksums = list(map(scan_checksum, files))
        results.refuse_another_source(self.writer.source(self.checksums), overwrite=self.options.overwrite)
        current = bool(notes) and notes.get("basis") == self.basis
        if corrected:
            older = "" if current else " It was made with other options, or by another release."
            warn(f"{corrected[0]}: it has been corrected since, and is kept. Remove it to segment anew.{older}")
            return {"file": results.files[0]}
        if self.options.overwrite or not current or not self.writer.has_all_files(results):
            return None
        self.current += 1
        for message in notes["warnings"]:
            warn(f"{case.images[0]}: {message}")
        return {
            "file": results.files[0],
            "notes": notes,
            CERTAINTY: notes["certainty"] and Certainty.of(notes["certainty"]),
        }

    def _job(self, engine: ScanEvaluator, entry: Item) -> Job | None:
        """For a large scan. `_earlier` has found its basis."""
        case = Case.of_item(entry)
        import_zarr(case.images[0])
        scan = open_scan(case.images, len(self.model.modalities))
        if not is_large(scan):
            return None
        folder = self.writer.results(case).unfinished(self.basis)
        return self.jobs.pop(folder, None) or Job(scan, folder, engine, self.writer)

    def _share_blocks(self, engine: ScanEvaluator, entry: Item) -> None:
        """Each rank segments some of a large scan's blocks. The one whose scan it is will meet and report any fault."""
        job = None
        with held_warnings(), suppress(InputError, OSError):
            job = None if self._earlier(entry) else self._job(engine, entry)
        self.current = 0
        if all(processes.gather([job is not None])) and job:
            processes.on_first_rank(job.begin)
            with held_warnings(), suppress(InputError, OSError):
                job.work(processes.rank(), processes.world_size())
            self.jobs[job.folder] = job
            processes.gather([])  # waits for the others

    def _by_blocks(self, engine: ScanEvaluator, entry: Item) -> Item | None:
        """An OME-Zarr result is made in a folder, which this command holds until the result is in its place."""
        results = self.writer.results(Case.of_item(entry))
        if results.format != "ome_zarr":
            return None
        self.until_saved.enter_context(locked(self.folder, f"lock {checksum_of(results.case)[:16]}"))
        job = self._job(engine, entry)
        if job is None:
            return None
        job.begin()
        return {"pred": job.finish(self.writer.plan)}

    def _scan_done(self, engine: ScanEvaluator) -> None:
        output = engine.state.output
        if output is None and engine.number in engine.failed:
            engine.attempt(
                lambda: self._warn_of_outdated(Case.of_item(engine.state.batch), engine.failed[engine.number])
            )
        if output is not None and ("pred" in output or self.study):
            summary = engine.attempt(lambda: self._save(Case.of_item(engine.state.batch), output))
            if summary and self.study:
                self.summaries.append(summary)

    def _save(self, case: Case, output: Item) -> Summary:
        """Write a new result, or only sum up an earlier one."""
        if "pred" not in output:
            return self.writer.summarise(case, output)
        if not self.has_written:  # a run that is cut short leaves no table that lacks its results
            self.has_written = True
            for path in (self.folder / TABLE, self.folder / PAGE):
                if look_up(path)[0] is Owner.US:
                    withdraw(path)
        return self.writer.write(case, output, self.basis, self.checksums)

    def _warn_of_outdated(self, case: Case, fault: str) -> None:
        outdated = self.writer.results(case).outdated(self.basis)
        if outdated and not fault.startswith(tuple(map(str, outdated))):  # which would say so itself
            warn(f"{outdated[0]}: it is an earlier result of a scan that has now failed, and may be out of date")

    def _all_done(self, engine: ScanEvaluator) -> None:
        cases = {number: Case.of_item(engine.dataset.data[number]) for number in engine.failed}
        failed = [Summary(case.name, [without_paths(engine.failed[n], case, self.folder)]) for n, case in cases.items()]
        summaries = processes.gather(self.summaries + failed)
        current = sum(processes.gather([self.current]))
        if processes.rank() == 0 and current:
            logger.info(
                "%d scan(s) had a current result, and were not segmented again; --overwrite does that.", current
            )
        if processes.rank() == 0 and self.bids:
            write_shared_table(self.folder, self.writer.table)
        if processes.rank() == 0 and self.study:
            skipped = [Summary(name, [reason]) for name, reason in engine.dataset.data[0].get("skipped", {}).items()]
            write_study(self.writer, summaries + skipped, self.participants)
            logger.info(
                "See %s for each scan's picture and warnings, and %s for its volumes.", self.folder / PAGE, TABLE
            )
