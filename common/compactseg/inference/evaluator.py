"""The engine that segments scans one after the other, for inference, validation and evaluation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ignite.engine import Events
from monai.data import Dataset
from monai.engines import Evaluator
from monai.inferers import Inferer
from torch import nn
from tqdm import tqdm

from compactseg import processes
from compactseg.data.scans import Case
from compactseg.devices import checked_device
from compactseg.errors import raise_faults, short_message


def as_items(cases: Sequence[Case]) -> list[dict[str, Any]]:
    """Cases as the entries of a MONAI dataset."""
    return [
        {"name": case.name, "image": list(map(str, case.images)), "label": case.label and str(case.label)}
        for case in cases
    ]


class ScanEvaluator(Evaluator):
    """Runs a dataset's scans, split across ranks. A scan that fails is named at the end, and doesn't stop the others.

    Handlers find the dataset's entry in `state.batch`, and the postprocessed one in `state.output`, which is None for
    a scan that failed. They can report a fault of their own by `attempt`.
    """

    def __init__(
        self,
        *,
        device: object,
        dataset: Dataset,
        network: nn.Module,
        inferer: Inferer,
        postprocessing: Callable[[dict[str, Any]], Any],
        val_handlers: Sequence[Any] | None = None,
        progress: bool = True,
    ) -> None:
        # A rank without scans still takes one empty step, so that it joins the others when results are gathered.
        numbers: list[Any] = processes.share(range(len(dataset))) or [None]
        super().__init__(checked_device(device), numbers, val_handlers=val_handlers, decollate=False)
        self.dataset, self.network, self.inferer, self.postprocessing = dataset, network, inferer, postprocessing
        self.progress = progress
        self.faults: list[str] = []
        self.logger.disabled = True

    def run(self, global_epoch: int = 1) -> None:
        self.faults = []
        hidden = not self.progress or processes.rank() > 0
        with (
            tqdm(desc="Segmenting", total=self.state.epoch_length, unit="scan", disable=hidden) as bar,
            self.add_event_handler(Events.ITERATION_COMPLETED, lambda: bar.update()),
        ):
            super().run(global_epoch)
        faults = processes.gather(self.faults)
        raise_faults(f"{len(self.dataset) - len(faults)} of {len(self.dataset)} scans were done", faults)

    def attempt(self, work: Callable[[], Any]) -> Any:
        """The work's result, or None after noting the user's mistake that stopped it."""
        try:
            return work()
        except Exception as error:
            if (message := short_message(error)) is None:
                raise
            self.faults.append(message)
            return None

    def _iteration(self, engine: Any, batchdata: Any) -> Any:
        engine.state.output = None  # frees the last scan
        if batchdata is None:
            return None
        engine.state.batch = self.dataset.data[batchdata]
        return self.attempt(lambda: self._segment(self.dataset[batchdata]))

    def _segment(self, item: dict[str, Any]) -> dict[str, Any]:
        with self.mode(self.network):
            labels = self.inferer(item["image"][None].to(self.state.device), self.network)
        return self.postprocessing({**item, "pred": labels[0]})
