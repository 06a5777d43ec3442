"""The way from a scan to its labels. Configs, the command and `compactseg.segment` all come through here."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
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


def fingerprint(*parts: object) -> str:
    """A checksum of all the weights and settings inside some objects, which doesn't depend on where they came from."""
    digest = hashlib.sha256()
    for piece in _pieces(parts, {}):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any, seen: dict[int, object]) -> Iterator[bytes]:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, str | int | float | None):
        yield ascii(value).encode()
    elif isinstance(value, list | tuple | Mapping):
        for each in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(each, seen)
    elif hasattr(value, "fingerprint"):
        yield value.fingerprint().encode()
    elif inspect.ismethod(value):
        yield from _pieces(value.__self__, seen)
    elif inspect.isroutine(value) or inspect.isclass(value):
        yield getattr(value, "__qualname__", "").encode()
    elif id(value) not in seen:
        seen[id(value)] = value
        yield type(value).__name__.encode()
        fields = getattr(value, "__dict__", {}).items()
        # Of a layer's private fields only these hold anything of the model's. The others are hooks.
        kept = ("_parameters", "_buffers", "_modules")
        yield from _pieces({k: v for k, v in fields if k in kept or not (k[0] == "_" or k == "training")}, seen)
