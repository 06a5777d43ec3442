"""A step's forward and backward pass as one CUDA graph. A fast card would otherwise wait for the host's launches."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as global_hooks

_OWN = ("compactseg.", "torch.nn.modules.", "monai.networks.blocks.convolutions", "monai.networks.blocks.dynunet_block")
_PLAIN = (Number, str, tuple, type(None))


def settings_of(parts: nn.Module) -> list[Any] | None:
    """All that a graph of these modules has built in. None if they may wait for the card, or run a user's code."""
    if (
        global_hooks._has_any_global_hook()
        or torch.is_anomaly_enabled()
        or torch.are_deterministic_algorithms_enabled()
    ):
        return None
    settings: list[Any] = []
    for part in parts.modules():
        hooks = part._forward_hooks, part._forward_pre_hooks, part._backward_hooks, part._backward_pre_hooks
        attributes = vars(part)
        if any(hooks) or not type(part).__module__.startswith(_OWN) or "forward" in attributes:
            return None
        if attributes.get("label_sets") or attributes.get("backend") == "dgl":
            return None
        if any(isinstance(each, Tensor) for each in attributes.values()):  # it may lie on the host, and change there
            return None
        settings += [id(part), *(each for each in attributes.values() if isinstance(each, _PLAIN))]
        for tensor in (*part._parameters.values(), *part._buffers.values()):
            if tensor is not None and (tensor._backward_hooks or tensor._post_accumulate_grad_hooks):
                return None
            settings.append(None if tensor is None else (tensor.data_ptr(), tensor.requires_grad))
    return settings


class Replay:
    """Does `work`, which leaves gradients in the parameters of `parts`, and returns the loss.

    A step runs as it is if a setting or the batch's shape has changed, so that kernels are compiled and chosen. The
    next one is recorded, and those after it are replayed.
    """

    def __init__(self, parts: nn.Module, device: torch.device) -> None:
        self.parts = parts
        self._stream = torch.cuda.Stream(device)  # torch's own for recording may lie on another card
        self.fits = True
        self._settings: object = None
        self._graph: torch.cuda.CUDAGraph | None = None
        self._batch: list[Tensor] = []
        self._loss = torch.empty(0)
        self._gradients: dict[Tensor, Tensor | None] = {}

    def __call__(self, work: Callable[[Tensor, Tensor], Tensor], image: Tensor, target: Tensor) -> Tensor:
        of_parts = settings_of(self.parts) if self.fits else None
        settings = of_parts and (of_parts, image.shape, image.dtype, target.shape, target.dtype)
        if not settings or settings != self._settings:
            self.release()
            self._settings = settings
            return work(image, target)
        if self._graph is None:
            self._record(work, image, target)
        if self._graph is None:
            return self(work, image, target)
        for held, given in zip(self._batch, (image, target), strict=True):
            held.copy_(given)
        self._graph.replay()
        for parameter, gradient in self._gradients.items():
            parameter.grad = gradient
        return self._loss.clone()

    def _record(self, work: Callable[[Tensor, Tensor], Tensor], image: Tensor, target: Tensor) -> None:
        self._batch = [torch.empty_like(image), torch.empty_like(target)]
        graph = torch.cuda.CUDAGraph()
        try:
            # The loader's thread goes on using the card meanwhile.
            with torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local"):
                self._loss = work(*self._batch).detach()
        except torch.OutOfMemoryError:  # a graph can't tidy its memory up, and so may need a little more
            self.fits = False
            self.parts.zero_grad()
        else:
            self._graph = graph
            self._gradients = {each: each.grad for each in self.parts.parameters()}

    def release(self) -> None:
        """Give up the graph's memory. The next step is recorded again."""
        if self._graph is not None:
            self._graph = None
            self._batch = []
            self._loss = torch.empty(0)
            self._gradients = {}
            self.parts.zero_grad()
            torch.cuda.empty_cache()
