"""The handler that writes each scan's results."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ignite.engine import Events
from monai.utils import ensure_tuple

from compactseg.data.results import RESULT_SUFFIX, write_label_map, write_viewer_tables, write_volumes
from compactseg.data.scans import case_name
from compactseg.data.volumes import open_volume
from compactseg.errors import silenced
from compactseg.figures import overlay_figure
from compactseg.files import user_path, write_bytes
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.plan import Plan
from compactseg.settings import switch


class ResultSaver:
    """Writes <case>_seg.nii.gz, with label tables for 3D Slicer and ITK-SNAP beside it.

    Args:
        output_dir: the folder for the results.
        plan: holds the label table.
        volumes: also write each structure's volume to <case>_volumes.csv.
        overlay: also draw the labels over the scan in <case>_overlay.png.
    """

    def __init__(self, output_dir: object, plan: Plan, *, volumes: bool = False, overlay: bool = False) -> None:
        self.volumes = switch("volumes", volumes, False)
        self.overlay = switch("overlay", overlay, False)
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
        case, ids = entry.get("name", case_name(source)), output["pred"].numpy()[0]
        result = self.folder / f"{case}{RESULT_SUFFIX}.nii.gz"
        with silenced():
            scan = open_volume(source)
        write_viewer_tables(self.folder, case + RESULT_SUFFIX, self.plan.table)
        write_label_map(result, ids, scan)
        if self.volumes:
            write_volumes(self.folder / f"{case}_volumes.csv", ids, scan, self.plan.table)
        if self.overlay:
            write_bytes(self.folder / f"{case}_overlay.png", overlay_figure(source, result))
