"""For any other network: its blocks keep only their inputs, and run again in the backward pass."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from monai.networks.nets import DynUNet
from torch import nn
from torch.utils.checkpoint import checkpoint

from compactseg.errors import warn

_MOST_LAYERS = 4  # convolutions and linear layers in one block


def _blocks(module: nn.Module, leave: tuple[type, ...]) -> Iterator[nn.Module]:
    """The largest parts that have a few layers. A single layer would gain nothing."""
    for child in module.children():
        layers = sum(parameter.dim() > 1 for parameter in child.parameters())
        is_left = any(isinstance(each, leave) for each in child.modules())
        if layers > _MOST_LAYERS or is_left or isinstance(child, nn.ModuleList | nn.ModuleDict):
            yield from _blocks(child, leave)
        elif layers and sum(not list(each.children()) for each in child.modules()) > 1:
            yield child


@contextmanager
def _buffers_kept(block: nn.Module) -> Iterator[None]:
    """A batch norm would count its batch twice."""
    before = [(buffer, buffer.clone()) for buffer in block.buffers()]
    try:
        yield
    finally:
        for buffer, value in before:
            buffer.data.copy_(value)  # unseen by autograd, which has saved it


def _checkpointed(block: nn.Module, *arguments: Any, **keywords: Any) -> Any:
    forward = partial(type(block).forward, block)
    if not torch.is_grad_enabled():
        return forward(*arguments, **keywords)
    return checkpoint(
        forward, *arguments, use_reentrant=False, context_fn=lambda: (nullcontext(), _buffers_kept(block)), **keywords
    )


def add_checkpoints(network: nn.Module, leave: tuple[type, ...] = ()) -> None:
    """In place. Layers of the kinds in `leave` stay outside all blocks."""
    blocks = set(_blocks(network, leave))
    if not blocks:
        warn(f"{type(network).__name__}: it has no blocks of layers, so `lean` saves no memory on it")
    for block in blocks:
        block.forward = partial(_checkpointed, block)


def with_checkpoints(backbone: nn.Module) -> nn.Module:
    """New layers around the same tensors. To `deepcopy`, each object in its memo has been copied already."""
    outputs = [each for part in backbone.modules() if isinstance(part, DynUNet) for each in getattr(part, "heads", ())]
    twin = copy.deepcopy(backbone, {id(each): each for each in [*backbone.parameters(), *backbone.buffers(), *outputs]})
    add_checkpoints(twin)
    return twin
