"""The handler that writes each scan's results."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ignite.engine import Events
from monai.utils import ensure_tuple

from compactseg.data.results import RESULT_SUFFIX, write_label_map, write_viewer_tables
from compactseg.data.scans import case_name
from compactseg.data.volumes import open_volume
from compactseg.errors import silenced
from compactseg.files import user_path
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.plan import Plan


class ResultSaver:
    """Writes <case>_seg.nii.gz, with label tables for 3D Slicer and ITK-SNAP beside it."""

    def __init__(self, output_dir: object, plan: Plan) -> None:
        self.output_dir = output_dir
        self.plan = plan

    def attach(self, engine: ScanEvaluator) -> None:
        engine.add_event_handler(Events.STARTED, self._make_folder)
        engine.add_event_handler(Events.ITERATION_COMPLETED, self._scan_done)

    def _make_folder(self) -> None:
        self.folder = user_path(self.output_dir, "output_dir")
        self.folder.mkdir(parents=True, exist_ok=True)

    def _scan_done(self, engine: ScanEvaluator) -> None:
        if engine.state.output is not None:
            engine.attempt(lambda: self._save(engine.state.batch, engine.state.output))

    def _save(self, entry: dict[str, Any], output: dict[str, Any]) -> None:
        source = Path(ensure_tuple(entry["image"])[0])
        name = entry.get("name", case_name(source)) + RESULT_SUFFIX
        with silenced():
            scan = open_volume(source)
        write_viewer_tables(self.folder, name, self.plan.table)
        write_label_map(self.folder / f"{name}.nii.gz", output["pred"].numpy()[0], scan)
