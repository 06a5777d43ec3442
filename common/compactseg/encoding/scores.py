"""Class scores that aren't stored."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import monai
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from compactseg.errors import InputError, warn_at_once
from compactseg.kernels.devices import autocast

_LIBRARIES = tuple(str(Path(each).parent) for each in (torch.__file__, Path(__file__).parent))
_MONAI_DATA = str(Path(monai.__file__).parent / "data")
# What can be answered without the values.
_DESCRIPTIONS = {
    *(getattr(Tensor, name).__get__ for name in "shape ndim dtype device layout requires_grad grad_fn".split()),
    *(getattr(Tensor, name).__get__ for name in "is_cpu is_cuda is_meta is_leaf is_sparse is_nested".split()),
    *(getattr(Tensor, name) for name in "size dim ndimension numel __len__ is_floating_point is_complex".split()),
}


class Ending:
    """What turns features into scores. It keeps the weights as they were, as an optimiser changes them in place.

    Args:
        function: from features, (batch, channels, *space), and the weights to scores, (batch, classes, *space).
        weights: with their gradients.
        classes: how many it scores.
        warned: the lines that have been warned of asking this network for its scores.
    """

    def __init__(
        self, function: Callable[..., Tensor], weights: Sequence[Tensor], classes: int, warned: set[str]
    ) -> None:
        self.function = function
        self.weights = [each.clone() for each in weights]
        self.classes = classes
        self.warned = warned

    def shape(self, features: Tensor) -> tuple[int, ...]:
        return (len(features), self.classes, *features.shape[2:])

    def scores(self, features: Tensor, *weights: Tensor) -> Tensor:
        with autocast(features.device, False):
            return self.function(features, *weights)


class Scores(Tensor):
    """A network's output. It has the shape of the class scores, (batch, classes, *space), and holds only `features`.

    Our losses, decoders and inferer take the features. Any other code gets the real scores, with their gradients, and
    a warning says what they cost.
    """

    features: Tensor
    ending: Ending
    _real: Tensor | None

    @classmethod
    def of(cls, features: Tensor, ending: Ending) -> Scores:
        return _Deferred.apply(ending, features, *ending.weights)

    @property
    def is_changed(self) -> bool:
        """Whether the real scores have been written to, so that the features no longer stand for them."""
        return self._real is not None and self._real._version > 0

    def real_scores(self) -> Tensor:
        if self._real is None:
            self._warn()
            with torch.inference_mode(False), torch.set_grad_enabled(self.requires_grad):
                self._real = self.ending.scores(self.features, *self.ending.weights)
        return self._real

    def _warn(self) -> None:
        frames = [
            each for each in traceback.extract_stack() if not each.filename.startswith((*_LIBRARIES, _MONAI_DATA))
        ]
        line = f"{frames[-1].filename}, line {frames[-1].lineno}"
        if line not in self.ending.warned:
            self.ending.warned.add(line)
            mib = math.ceil(self.numel() * self.dtype.itemsize / 2**20)
            warn_at_once(
                f"{line}: it needs the dense scores of all {self.ending.classes} classes, so they are stored. They "
                f"take {mib:,} MiB, and a few times that in a loss"
            )

    def as_subclass(self, cls: type[Tensor]) -> Any:
        return self.real_scores().as_subclass(cls)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in _DESCRIPTIONS and args[0]._real is None:
            with torch._C.DisableTorchFunctionSubclass():
                return function(*args, **kwargs or {})
        args, kwargs = tree_map_only(Scores, Scores.real_scores, (args, kwargs or {}))
        return function(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """For what passes `__torch_function__` by, as TorchScript does. Autograd then goes through `_Deferred`."""

        def values(scores: Scores) -> Tensor:
            return (
                scores.ending.scores(scores.features, *scores.ending.weights) if scores._real is None else scores._real
            )

        args, kwargs = tree_map_only(Scores, values, (args, kwargs or {}))
        return function(*args, **kwargs)


class _Deferred(torch.autograd.Function):
    """Gives the scores their place in the graph, for code that looks for it, as `DistributedDataParallel` may."""

    @staticmethod
    def forward(ctx: Any, ending: Ending, features: Tensor, *weights: Tensor) -> Scores:
        ctx.ending = ending
        ctx.save_for_backward(features, *weights)
        scores = Tensor._make_wrapper_subclass(
            Scores, ending.shape(features), dtype=features.dtype, device=features.device
        )
        scores.features = features
        scores.ending = ending
        scores._real = None
        return scores

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *torch.func.vjp(ctx.ending.scores, *ctx.saved_tensors)[1](grad)


def features_of(output: Tensor) -> Tensor:
    """The narrow tensor behind a network's output. An exported network gives that itself."""
    if not isinstance(output, Scores):
        return output
    if output.is_changed:
        raise InputError("these scores have been changed in place, so only a dense loss or decoder can take them")
    return output.features


def linear_scores(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A convolution of size 1."""
    columns = weight.to(features.dtype).expand(len(features), -1, -1)
    scores = torch.baddbmm(bias.to(features.dtype)[:, None], columns, features.flatten(2))
    return scores.unflatten(2, features.shape[2:])
