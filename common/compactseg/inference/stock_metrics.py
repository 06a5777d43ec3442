"""MONAI's and ignite's metrics, which take one-hot maps."""

from __future__ import annotations

import math

import numpy as np
import torch
from ignite.engine import Engine, Events
from ignite.metrics import Metric
from torch import Tensor

from compactseg.datasets.cases import Case
from compactseg.datasets.reading import one_label_a_voxel, read_case_structures
from compactseg.errors import InputError, held_warnings, warn_at_once
from compactseg.formats.volumes import open_volume
from compactseg.imaging.labels import LabelTable


class StockMetric:
    """Shows a metric each scan's "pred" and "label" as it expects them, on the scan's own grid.

    Voxels that the reference ignores count as background in both.
    """

    def __init__(self, metric: Metric, table: LabelTable | None) -> None:
        if table is None:
            raise InputError(f"{type(metric).__name__} needs the evaluator's `table`, which is `$@plan.table`")
        self.metric = metric
        self.table = table
        self.has_warned = False
        self.inner = Engine(lambda _, output: output)

    def attach(self, engine: Engine, name: str) -> None:
        self.inner.state.metric_details = {}
        self.metric.attach(self.inner, name)
        engine.add_event_handler(Events.EPOCH_STARTED, lambda: self.inner.fire_event(Events.EPOCH_STARTED))
        engine.add_event_handler(Events.ITERATION_COMPLETED, self._scan_done)
        engine.add_event_handler(Events.EPOCH_COMPLETED, self._all_done)

    def _one_hot(self, classes: np.ndarray) -> Tensor:
        index = torch.from_numpy(classes.astype(np.int64))[None]
        return torch.zeros(len(self.table), *classes.shape).scatter_(0, index, 1)

    def _scan_done(self, engine: Engine) -> None:
        if engine.state.output is None:
            return
        case = Case.of_item(engine.state.batch)
        assert case.label is not None
        with held_warnings():
            reference = read_case_structures(case, open_volume(case.images[0]), self.table, strict=False)
            true = self.table.classes(one_label_a_voxel(reference, self.table, case.label))
        predicted = self.table.classes(engine.state.output["pred"].numpy()[0]) * (true >= 0)
        if not self.has_warned:
            self.has_warned = True
            mib = math.ceil(8 * len(self.table) * true.size / 2**20)
            warn_at_once(
                f"{type(self.metric).__name__}: it needs dense one-hot maps, which take {mib:,} MiB for {case.name}"
            )
        self.inner.state.output = [{"pred": self._one_hot(predicted), "label": self._one_hot(true.clip(0))}]
        self.inner.fire_event(Events.ITERATION_COMPLETED)
        self.inner.state.output = None

    def _all_done(self, engine: Engine) -> None:
        self.inner.fire_event(Events.EPOCH_COMPLETED)
        engine.state.metrics |= self.inner.state.metrics
        engine.state.metric_details |= self.inner.state.metric_details
