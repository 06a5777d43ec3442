"""The way from a scan to its labels. Configs, the command and `compactseg.segment` all come through here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from monai.inferers import Inferer
from monai.networks import eval_mode
from torch import nn

from compactseg.imaging.labels import LabelTable

Item = dict[str, Any]


@dataclass(frozen=True)
class Pipeline:
    """A model that is ready to run. An item's "image" is a scan's paths, or its opened volumes."""

    table: LabelTable
    modalities: list[str]
    preprocessing: Callable[[Item], Any]
    inferer: Inferer
    network: nn.Module
    postprocessing: Callable[[Item], Any]

    def __call__(self, item: Item) -> Item:
        """The item with "pred": label ids, (1, *shape), on the grid of the scan."""
        return infer(self.preprocessing(item), self.inferer, self.network, self.postprocessing)


def infer(prepared: Item, inferer: Inferer, network: nn.Module, postprocessing: Callable[[Item], Any]) -> Item:
    with eval_mode(network):
        labels = inferer(prepared["image"][None], network)
    return postprocessing({**prepared, "pred": labels[0]})
