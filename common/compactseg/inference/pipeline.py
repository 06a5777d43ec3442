"""The way from a scan to its labels. Configs, the command and `compactseg.segment` all come through here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from monai.inferers import Inferer
from monai.networks import eval_mode
from monai.transforms import Activationsd, AsDiscreted
from torch import nn

from compactseg.errors import InputError
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.overlaps import LabelMap
from compactseg.imaging.relabelling import Relabelling
from compactseg.inference.certainty import Certainty
from compactseg.inference.inferer import CERTAINTY, MapInferer
from compactseg.inference.probabilities import MAPS, MapRequest, ProbabilityMaps
from compactseg.inference.stock_inferers import labels_by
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
    checksum: str = ""  # of the model's files, and of its config with the user's overrides

    def __call__(self, item: Item, request: MapRequest | None = None) -> Item:
        """The item with "pred": label ids, (1, *shape), on the grid of the scan, and with the maps that are wanted."""
        refuse_steps_on_scores(self.postprocessing)
        return self.postprocessing(predict(self.preprocessing(item), self.inferer, self.network, request))


def predict(prepared: Item, inferer: Inferer, network: nn.Module, request: MapRequest | None = None) -> Item:
    """The item that the postprocessing takes."""
    maps = ProbabilityMaps(request) if request and (request.names or request.by_sums) else None
    with eval_mode(network):
        if isinstance(inferer, MapInferer):
            labels = inferer(prepared["image"][None], network, **({"maps": maps} if maps else {}))
        else:
            labels = labels_by(inferer, prepared["image"][None], network, maps)
    figures = getattr(labels, "meta", {}).get(CERTAINTY)
    sure = None if figures is None else Certainty.of(figures[0].tolist())
    return {**prepared, "pred": labels[0], CERTAINTY: sure, MAPS: maps}


def refuse_steps_on_scores(postprocessing: Any) -> None:
    """MONAI's would take a label map for the scores of one class, and give 0 or 1 everywhere."""
    for step in getattr(postprocessing, "transforms", ()):
        discretises = isinstance(step, AsDiscreted) and (any(step.argmax) or any(step.to_onehot))
        if discretises or isinstance(step, Activationsd):
            raise InputError(f"the postprocessing gets label ids, and no scores; leave its {type(step).__name__} out")


def output_labels(output: Item, table: LabelTable, relabelling: Relabelling | None) -> LabelMap:
    """What a pipeline with this table has given, with the ids of the results."""
    pred = output["pred"]
    if isinstance(pred, LabelMap):  # of a large scan, which has those ids already
        return pred
    labels = LabelMap((pred.long() if pred.is_floating_point() else pred).numpy()[0], dict(table.combinations))
    return labels.relabelled(relabelling.new_ids) if relabelling else labels
