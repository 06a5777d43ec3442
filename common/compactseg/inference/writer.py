"""From what a pipeline gives for one scan to that scan's files, and to its row in a study."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from compactseg.datasets.cases import Case
from compactseg.errors import held_warnings
from compactseg.files import checksum_of, csv_text, json_text
from compactseg.formats.nifti import probability_map_bytes
from compactseg.formats.relabel_tables import relabelling_of
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import is_microscopy, open_volume
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.overlaps import LabelMap
from compactseg.imaging.volume_units import MILLILITRE, volume_unit
from compactseg.inference.head_size import HEAD_SIZE
from compactseg.inference.inferer import CERTAINTY
from compactseg.inference.pipeline import Item, Pipeline, output_labels
from compactseg.inference.postprocessing import DOUBTFUL_PLACE
from compactseg.inference.privacy import without_paths
from compactseg.inference.probabilities import MAPS, map_request
from compactseg.inference.provenance import Origin, sidecar
from compactseg.inference.results import Results, StoredLabels
from compactseg.ledger import is_result
from compactseg.options.inference import OutputOptions
from compactseg.plan import Plan
from compactseg.reports.cohort import HEAD_SIZE_TITLE, Summary
from compactseg.reports.overlay import Overlay, draw_overlay


class ResultWriter:
    """Writes one model's results into one folder.

    Attributes:
        table: the structures, with the ids of the results.
        request: the maps of probabilities that the options ask for.
        unlearned: the ids that the model has hardly seen.
        in_force: all the options that decide a result, for its sidecar.
    """

    def __init__(
        self,
        folder: Path,
        model: Plan | Pipeline,
        options: OutputOptions,
        origins: list[Origin],
        model_options: Mapping[str, Any],
        *,
        bids: bool,
        study: bool,
    ) -> None:
        plan = model if isinstance(model, Plan) else model.plan
        self.folder = folder
        self.options = options
        self.origins = origins
        self.model_name = " + ".join(f"{each.name} ({each.sha256[:12]})" for each in origins)
        self.bids = bids
        self.study = study
        self.plan = plan
        self.unit = volume_unit(math.prod(plan.spacing)) if plan else MILLILITRE
        self.model_table = model.table
        self.relabelling = relabelling_of(model.table, options.relabel, options.level)
        self.table = self.relabelling.table(model.table.structures) if self.relabelling else model.table.structures
        self.request = map_request(model.table, self.relabelling, options, plan)
        new_ids = self.relabelling.new_ids if self.relabelling else {}
        learned = set(model.table.structures.ids) - (plan.unlearned if plan else set())
        self.unlearned = set(self.table.ids) - {new_ids.get(each, each) for each in learned}
        relabel = options.relabel and Path(options.relabel).name
        self.in_force = {
            **model_options,
            "relabel": relabel,
            "level": options.level,
            "temperature": self.request.temperature,
        }

    def basis(self) -> list[object]:
        """What decides the results, beside the model and the scan."""
        options = self.in_force | {"relabel": self.relabelling and replace(self.relabelling, source="")}
        return [options, self.table]

    def source(self, checksums: list[str]) -> str:
        """Of a scan with these checksums, and of the model's weights."""
        return checksum_of(checksums, sorted(each.sha256 for each in self.origins))

    def results(self, case: Case) -> Results:
        overlaps = bool(self.model_table.combinations)
        format = self.options.format or ("ome_zarr" if is_microscopy(case.images[0]) and not self.bids else "nifti")
        return Results(self.folder, case.name, self.table, format, self.bids, overlaps)

    def _wanted(self, results: Results, name: str, asked: bool) -> Path | None:
        """The path of a further file, if it is asked for or an earlier result had it."""
        path = results.extra(name)
        return path if asked or (is_result(path) and path.exists()) else None

    def has_all_files(self, results: Results) -> bool:
        """Whether a current result also has each further file that is asked for."""
        asked = {"volumes.csv": self.options.volumes, "overlay.png": self.options.overlay}
        paths = [results.extra(name) for name, is_asked in asked.items() if is_asked]
        return all(path.exists() for path in [*paths, *map(results.map_path, self.request.names)])

    def summarise(self, case: Case, output: Item) -> Summary:
        """Of a result that is there already."""
        notes = output.get("notes", {})
        if notes.get("picture"):
            return Summary(**{field: notes[field] for field in Summary._fields if field in notes})
        scan = _opened(case)
        with held_warnings():
            labels = self.results(case).read(scan)
        known = {HEAD_SIZE: notes.get("head_size"), CERTAINTY: notes.get("certainty")}
        summary = self._summary(case, output | known, labels, scan)
        return summary._replace(picture=_as_text(draw_overlay(scan, labels.flat(), self.table)))

    def _summary(self, case: Case, output: Item, labels: LabelMap, scan: Volume) -> Summary:
        warnings = [without_paths(each, case, self.folder) for each in output["warnings"]]
        ml, group_ml = volumes_in_ml(labels, scan, self.table)
        size = output.get(HEAD_SIZE)
        head_size = size and (None if size[1] else size[0], size[1])
        return Summary(case.name, warnings, ml, group_ml, head_size, output.get(CERTAINTY), model=self.model_name)

    def write(self, case: Case, output: Item, basis: str, checksums: list[str]) -> Summary:
        """Replace the scan's result by a pipeline's output. `checksums` has one for each of its images."""
        results = self.results(case)
        scan = _opened(case)
        labels = output_labels(output, self.model_table, self.relabelling)
        summary = self._summary(case, output, labels, scan)
        extras: dict[Path, bytes | str] = {results.sidecar: json_text(sidecar(self.origins, self.in_force, checksums))}
        if path := self._wanted(results, "volumes.csv", self.options.volumes):
            extras[path] = self._volumes_text(labels, summary)
            if summary.group_ml or summary.head_size:
                extras[results.extra("totals.csv")] = self._totals_text(summary)
        path = self._wanted(results, "overlay.png", self.options.overlay)
        if path or self.study or isinstance(labels, StoredLabels):  # which could not be drawn later
            shown = labels.preview if isinstance(labels, StoredLabels) else scan
            overlay = draw_overlay(shown, labels.flat(), self.table, output.get(DOUBTFUL_PLACE))
            summary = summary._replace(picture=_as_text(overlay))
            extras |= {path: overlay.png()} if path else {}
        for name, values in output[MAPS].arrays.items() if output.get(MAPS) else ():
            extras[results.map_path(name)] = probability_map_bytes(values, scan)
        notes = {
            "basis": basis,
            "source": self.source(checksums),
            "table": table_notes(self.table),
            **summary._asdict(),
        }
        results.write(labels, scan, notes, extras, overwrite=self.options.overwrite)
        return summary

    def _volumes_text(self, labels: LabelMap, summary: Summary) -> str:
        counts, _ = labels.voxel_counts(self.table)
        rows = zip(self.table.labels[1:], counts, summary.ml or (), strict=True)
        titles = ["id", "name", "voxels", f"volume_{self.unit.suffix}"]
        return csv_text(
            [titles, *([label.id, label.name, count, f"{self.unit.of(ml):.7g}"] for label, count, ml in rows)]
        )

    def _totals_text(self, summary: Summary) -> str:
        rows = [
            [group.name, self.unit.of(ml), ""]
            for group, ml in zip(self.table.regions, summary.group_ml or (), strict=True)
        ]
        rows += [[HEAD_SIZE_TITLE, *summary.head_size]] if summary.head_size else []
        return csv_text([["name", f"volume_{self.unit.suffix}", "note"], *rows])


def _opened(case: Case) -> Volume:
    with held_warnings():  # segmenting it has given them
        return open_volume(case.images[0])


def volumes_in_ml(labels: LabelMap, grid: Volume, table: LabelTable) -> tuple[list[float], list[float]]:
    """Those of the structures, and those of the groups."""
    voxel = abs(np.linalg.det(grid.world)) / 1000
    ml, group_ml = ([float(f"{count * voxel:.7g}") for count in each] for each in labels.voxel_counts(table))
    return ml, group_ml


def table_notes(table: LabelTable) -> list[list[Any]]:
    """The ids and names, and the groups, as JSON gives them back."""
    return [[[each.id, each.name] for each in table.labels], [[name, list(ids)] for name, ids in table.regions]]


def _as_text(overlay: Overlay) -> str:
    return base64.b64encode(overlay.thumbnail()).decode()
