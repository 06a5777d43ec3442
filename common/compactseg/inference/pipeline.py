"""The way from a scan to its labels. Configs, the command and `compactseg.segment` all come through here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from monai.inferers import Inferer
from monai.networks import eval_mode
from torch import nn

from compactseg.errors import InputError
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.overlaps import LabelMap
from compactseg.imaging.relabelling import Relabelling
from compactseg.inference.certainty import Certainty
from compactseg.inference.inferer import CERTAINTY, MapInferer
from compactseg.inference.probabilities import MAPS, MapRequest, ProbabilityMaps
from compactseg.kernels.devices import return_freed_memory
from compactseg.plan import Plan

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
    plan: Plan | None = None  # another tool's model has none

    def __call__(self, item: Item, request: MapRequest | None = None) -> Item:
        """The item with "pred": label ids, (1, *shape), on the grid of the scan, and with the maps that are wanted."""
        prepared = self.preprocessing(item)
        return_freed_memory()
        return infer(prepared, self.inferer, self.network, self.postprocessing, request)


def infer(
    prepared: Item,
    inferer: Inferer,
    network: nn.Module,
    postprocessing: Callable[[Item], Any],
    request: MapRequest | None = None,
) -> Item:
    maps = ProbabilityMaps(request) if request and request.names else None
    if maps and not isinstance(inferer, MapInferer):
        raise InputError(f"--confidence and --probabilities need a StreamedInferer; this has {type(inferer).__name__}")
    with eval_mode(network):
        labels = inferer(prepared["image"][None], network, **({"maps": maps} if maps else {}))
    figures = getattr(labels, "meta", {}).get(CERTAINTY)
    sure = None if figures is None else Certainty.of(figures[0].tolist())
    return postprocessing({**prepared, "pred": labels[0], CERTAINTY: sure, MAPS: maps})


def output_labels(output: Item, table: LabelTable, relabelling: Relabelling | None) -> LabelMap:
    """What a pipeline with this table has given, with the ids of the results."""
    labels = LabelMap(output["pred"].numpy()[0], dict(table.combinations))
    return labels.relabelled(relabelling.new_ids) if relabelling else labels
