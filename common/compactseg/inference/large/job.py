"""One large scan's result while it is made. It lies in a hidden folder, with a record of each finished block."""

from __future__ import annotations

import json
import math
import shutil
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from monai.networks import eval_mode

from compactseg.errors import InputError, warn
from compactseg.files import checksum_of, write_json
from compactseg.formats.ome_zarr import LabelImage
from compactseg.formats.volume import Volume
from compactseg.imaging.geometry import Box
from compactseg.inference.checks import result_doubts, scan_doubts
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.large import steps
from compactseg.inference.large.blocks import Blocks
from compactseg.inference.results import IMAGE, StoredLabels
from compactseg.inference.writer import ResultWriter
from compactseg.kernels.devices import made_current, return_freed_memory
from compactseg.plan import Plan
from compactseg.progress_bars import progress_bar

LARGE = 2**25  # voxels. A smaller scan is segmented in one piece, with every step and every check
_PREVIEW = 256  # the most voxels along a side of the copy that is drawn and checked


def is_large(scan: list[Volume]) -> bool:
    by_boxes = all(each.read_box and each.shares_grid(scan[0]) for each in scan)
    return by_boxes and math.prod(scan[0].shape) > LARGE


class Job:
    """`folder` belongs to this scan, this model and these options alone."""

    def __init__(self, scan: list[Volume], folder: Path, engine: ScanEvaluator, writer: ResultWriter) -> None:
        needs = [*steps.obstacles(engine), *["a map of probabilities"] * bool(writer.request.names)]
        if needs := needs + ["overlapping structures"] * bool(writer.model_table.combinations):
            raise InputError(
                f"{scan[0].path}: it is so large that it is segmented block by block, and that can't be done with "
                f"{', or '.join(needs)}. Do without, or pass --format nifti to hold it in memory"
            )
        self.scan = scan
        self.folder = folder
        self.engine: Any = engine
        self.writer = writer
        self.image = LabelImage(folder / IMAGE, scan[0], writer.table)
        new_ids = writer.relabelling.new_ids if writer.relabelling else {}
        self.ids = np.array([new_ids.get(each, each) for each in writer.model_table.ids], writer.table.dtype)

    @cached_property
    def blocks(self) -> Blocks:
        image = steps.prepared(self.engine, self.scan)
        return Blocks(self.scan[0], image, self.engine.inferer, self.engine.network, self.writer.request)

    def begin(self) -> None:
        """Unless an earlier command has."""
        if not (self.folder / IMAGE / "0" / "zarr.json").exists():
            shutil.rmtree(self.folder, ignore_errors=True)
            self.image.begin()

    def _record(self, box: Box) -> Path:
        return self.folder / f"{checksum_of(box)[:16]}.json"

    def work(self, rank: int = 0, ranks: int = 1) -> None:
        """Segment the blocks of this rank's share that have no record yet."""
        boxes = self.blocks.boxes
        own = boxes[len(boxes) * rank // ranks : len(boxes) * (rank + 1) // ranks]
        left = [box for box in own if not self._record(box).exists()]
        turn = self.blocks.turn
        with eval_mode(self.engine.network), made_current(self.engine.state.device):
            for box in progress_bar(self.scan[0].path.name, len(left), "block", left):
                counts = np.zeros(len(self.ids), int)
                for slab, ids in self.blocks.labels(box, self.ids, counts):
                    self.image.write(turn.own_box(slab), turn.back(ids))
                write_json(self._record(box), counts.tolist())
                return_freed_memory()

    def finish(self, plan: Plan | None) -> StoredLabels:
        self.work()
        self.image.finish()
        records = (json.loads(self._record(box).read_bytes()) for box in self.blocks.boxes)
        by_class = sum(map(np.array, records), np.zeros(len(self.ids), int))
        counts = Counter[int]()
        for id_, count in zip(self.ids.tolist(), by_class.tolist(), strict=True):
            counts[id_] += count
        grid = self.scan[0]
        level = max(0, math.ceil(math.log2(max(grid.shape) / _PREVIEW)))
        whole = steps.lazy_scan(self.scan)
        values = whole.sampled(2**level)
        if plan:
            volumes = by_class * abs(np.linalg.det(grid.world))
            of_result = result_doubts(volumes, np.zeros((len(values), 0)), np.zeros(0, int), plan)
            for doubt in (*scan_doubts(values, whole.turned().whole(), plan), *of_result):
                warn(f"{grid.path}: {doubt}")
        affine = grid.world @ np.diag([2**level] * 3 + [1])
        preview = Volume(grid.path, values.shape[1:], len(values), affine, lambda: np.moveaxis(values, 0, 3))
        return StoredLabels(self.image.read_level(level), counts=counts, preview=preview)
