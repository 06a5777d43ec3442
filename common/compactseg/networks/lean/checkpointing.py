"""For any other network: its blocks keep only their inputs, and run again in the backward pass."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from monai.data import MetaTensor
from monai.networks.blocks import ADN, Convolution, ResBlock, ResidualUnit, UnetBasicBlock, UnetResBlock
from monai.networks.nets import DynUNet
from torch import nn
from torch.utils.checkpoint import checkpoint

from compactseg.errors import warn
from compactseg.kernels.devices import return_freed_memory

_MOST_LAYERS = 4  # convolutions and linear layers in one block
# These take one tensor, and give each sample the same result alone as in a batch.
_BY_SAMPLE = (
    *(nn.Sequential, nn.Identity, nn.Conv2d, nn.Conv3d, nn.GroupNorm, nn.InstanceNorm2d, nn.InstanceNorm3d),
    *(nn.ReLU, nn.LeakyReLU, nn.PReLU, ADN, Convolution, ResBlock, ResidualUnit, UnetBasicBlock, UnetResBlock),
)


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


def _keeps_samples_apart(block: nn.Module) -> bool:
    return all(type(each) in _BY_SAMPLE for each in block.modules()) and not list(block.buffers())


def _forward(block: nn.Module, *arguments: Any, **keywords: Any) -> Any:
    if next(block.parameters()).is_cpu and not torch.compiler.is_compiling():
        return_freed_memory()  # glibc would keep what the last block has dropped
    return type(block).forward(block, *arguments, **keywords)


def _checkpointed(block: nn.Module, *arguments: Any, **keywords: Any) -> Any:
    forward = partial(_forward, block)
    if not torch.is_grad_enabled():
        return forward(*arguments, **keywords)
    run = partial(checkpoint, forward, use_reentrant=False, context_fn=lambda: (nullcontext(), _buffers_kept(block)))
    if _keeps_samples_apart(block) and len(arguments) == 1 and not keywords and len(arguments[0]) > 1:
        samples = arguments[0].as_subclass(torch.Tensor).split(1)  # the backward pass then holds one at a time
        output = torch.cat(list(map(run, samples)))
        return MetaTensor(output).copy_meta_from(arguments[0]) if isinstance(arguments[0], MetaTensor) else output
    return run(*arguments, **keywords)


def _activate_out_of_place(layers: nn.Sequential) -> None:
    """In place on a MetaTensor, which is a view, the backward pass makes three copies. Nothing else reads a norm."""
    for at in range(1, len(layers)):
        if isinstance(layers[at - 1], nn.GroupNorm | nn.InstanceNorm3d) and getattr(layers[at], "inplace", False):
            activation: Any = copy.deepcopy(layers[at])
            activation.inplace = False
            layers[at] = activation


def add_checkpoints(network: nn.Module, leave: tuple[type, ...] = ()) -> None:
    """In place. Layers of the kinds in `leave` stay outside all blocks."""
    blocks = set(_blocks(network, leave))
    if not blocks:
        warn(f"{type(network).__name__}: it has no blocks of layers, so `lean` saves no memory on it")
    for block in blocks:
        block.forward = partial(_checkpointed, block)
    for part in network.modules():
        if type(part) is nn.Sequential and any(isinstance(each, leave) for each in part.modules()):
            _activate_out_of_place(part)


def with_checkpoints(backbone: nn.Module) -> nn.Module:
    """New layers around the same tensors. To `deepcopy`, each object in its memo has been copied already."""
    outputs = [each for part in backbone.modules() if isinstance(part, DynUNet) for each in getattr(part, "heads", ())]
    twin = copy.deepcopy(backbone, {id(each): each for each in [*backbone.parameters(), *backbone.buffers(), *outputs]})
    add_checkpoints(twin)
    return twin
