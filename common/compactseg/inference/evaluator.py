"""The engine that segments scans one after the other, for inference, validation and evaluation."""

from __future__ import annotations

import bisect
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

from ignite.engine import Events
from ignite.metrics import Metric
from monai.data import Dataset
from monai.engines import Evaluator
from monai.inferers import Inferer
from torch import nn

from compactseg import processes
from compactseg.datasets.cases import Case
from compactseg.errors import held_warnings, is_out_of_memory, raise_faults, short_message, warn
from compactseg.formats.units import assumed
from compactseg.imaging.labels import LabelTable
from compactseg.inference.look_ahead import LookAhead, scans_ahead
from compactseg.inference.pipeline import Item, Pipeline, predict, refuse_steps_on_scores
from compactseg.inference.probabilities import MapRequest
from compactseg.inference.stock_metrics import StockMetric
from compactseg.kernels.choice import forced
from compactseg.kernels.devices import checked_device
from compactseg.options.units import UnitOptions
from compactseg.progress_bars import progress_bar


class ScanEvaluator(Evaluator):
    """Runs a dataset's scans, split across ranks. A scan that fails is named at the end, and doesn't stop the others.

    Handlers find the dataset's entry in `state.batch`, and the postprocessed one in `state.output`, which is None for
    a scan that failed. They can report a fault of their own by `attempt`. One that knows of earlier results sets
    `earlier`, which gives such an output for an entry, or None if the scan has to be segmented. It also sets
    `is_due`, which tells without any side effect that a scan will most likely have to be: a GPU then starts on it
    ahead of its turn. One that wants maps of probabilities sets `request`. MONAI's own metrics need the label `table`,
    for their one-hot maps.
    """

    def __init__(
        self,
        *,
        device: object,
        dataset: Dataset,
        network: nn.Module,
        inferer: Inferer,
        postprocessing: Callable[[dict[str, Any]], Any],
        key_val_metric: Mapping[str, Any] | None = None,
        additional_metrics: Mapping[str, Any] | None = None,
        metric_cmp_fn: Callable[[float, float], bool] = operator.gt,
        val_handlers: Sequence[Any] | None = None,
        table: LabelTable | None = None,
        progress: bool = True,
        kernels: str | None = None,
        unit: str | None = None,
        voxel_size: Sequence[float] | None = None,
    ) -> None:
        # A rank without scans still takes one empty step, so that it joins the others when results are gathered.
        numbers: list[Any] = processes.share(range(len(dataset))) or [None]
        self.earlier: Callable[[Item], Item | None] = lambda entry: None  # before the handlers attach
        self.is_due: Callable[[Item], bool] = lambda entry: False
        self.request: MapRequest | None = None
        metrics = {**(key_val_metric or {}), **(additional_metrics or {})}
        for name, metric in metrics.items():
            if isinstance(metric, Metric):
                metrics[name] = StockMetric(metric, table)
        super().__init__(
            checked_device(device),
            numbers,
            key_val_metric=metrics or None,
            metric_cmp_fn=metric_cmp_fn,
            val_handlers=val_handlers,
            decollate=False,
        )
        self.numbers = numbers
        self.dataset = dataset
        self.network = network
        self.inferer = inferer
        self.postprocessing = postprocessing
        self.progress = progress
        self.kernels = kernels or "auto"
        self.units = UnitOptions().updated(unit=unit, voxel_size=voxel_size)
        self.failed: dict[int, str] = {}  # the fault of each entry that has one, by the entry's number
        self.number = 0
        self.logger.disabled = True

    @property
    def faults(self) -> list[str]:
        return list(self.failed.values())

    def run(self, global_epoch: int = 1) -> None:
        self.failed = {}
        self._ahead = LookAhead(self.dataset, self._predict, self.postprocessing)
        with (
            closing(self._ahead),
            forced(self.kernels),
            assumed(self.units),
            progress_bar("Segmenting", self.state.epoch_length, "scan", shown=self.progress) as bar,
            self.add_event_handler(Events.ITERATION_COMPLETED, lambda: bar.update()),
        ):
            super().run(global_epoch)
        faults = [message for _, message in sorted(processes.gather(list(self.failed.items())))]
        raise_faults(f"{len(self.dataset) - len(faults)} of {len(self.dataset)} scans were done", faults)

    def attempt(self, work: Callable[[], Any]) -> Any:
        """The work's result, or None after noting the user's mistake that stopped it."""
        try:
            return work()
        except Exception as error:
            if (message := short_message(error)) is None:
                raise
            if is_out_of_memory(error):
                message = f"{Case.of_item(self.state.batch).images[0]}: {message}"
            self.failed.setdefault(self.number, message)
            return None

    def _iteration(self, engine: Any, batchdata: Any) -> Any:
        engine.state.output = None  # frees the last scan
        if batchdata is None:
            return None
        self.number = batchdata
        engine.state.batch = self.dataset.data[batchdata]
        with held_warnings() as warnings:
            output = self.attempt(lambda: self.earlier(engine.state.batch) or self._segment(batchdata))
        self._ahead.drop(batchdata)
        for message in warnings:
            warn(message)
        return output and {**output, "warnings": warnings}

    def _segment(self, number: int) -> Item:
        refuse_steps_on_scores(self.postprocessing)
        start = bisect.bisect(self.numbers, number)
        following = self.numbers[start : start + scans_ahead(self.state.device)]
        due = itertools.takewhile(lambda each: self.is_due(self.dataset.data[each]), following)
        return self._ahead.take(number, list(due))

    def _predict(self, prepared: Item) -> Item:
        return predict(prepared, self.inferer, self.network, self.request)


def evaluator_for(pipeline: Pipeline, items: list[Item], handlers: Sequence[Any], **options: Any) -> ScanEvaluator:
    """The engine that takes these entries through a pipeline. The `options` are its further arguments."""
    network: Any = pipeline.network
    return ScanEvaluator(
        device=network.label_ids.device,
        dataset=Dataset(items, pipeline.preprocessing),
        network=network,
        inferer=pipeline.inferer,
        postprocessing=pipeline.postprocessing,
        val_handlers=handlers,
        **options,
    )
