"""`convert`."""

from __future__ import annotations

from typing import TypeVar

from torch import nn

from compactseg.converting.losses import stream_losses
from compactseg.converting.networks import DEFERRED_LAYERS, defer_scores
from compactseg.errors import InputError, warn
from compactseg.networks.lean.checkpointing import add_checkpoints
from compactseg.networks.segmenter import Segmenter

Network = TypeVar("Network", bound=nn.Module)
Loss = TypeVar("Loss")


def convert(network: Network, loss: Loss, lean: bool = False) -> tuple[Network, Loss]:
    """Change a network and its loss, in place, to train in memory that doesn't grow with the class count.

    The network keeps its parameters and its state dict. Its output has the shape of the scores, which are computed only
    for code that needs them whole. A warning then names that code.

    Args:
        network: a 2D or 3D network that ends in a convolution of size 1, or MONAI's UNet.
        loss: MONAI's, torch's or nnU-Net's, or one of your own that is made of those.
        lean: also let each block of the network store only its input, and run again in the backward pass.
    """
    if not isinstance(network, nn.Module):
        raise InputError(f"convert takes a network and then its loss; got {type(network).__name__} first")
    if not isinstance(network, Segmenter) and not defer_scores(network):
        warn(f"{type(network).__name__}: it doesn't end in a convolution of size 1, so its scores stay dense")
    if lean:
        add_checkpoints(network, leave=DEFERRED_LAYERS)
    if isinstance(loss, nn.Module):
        stream_losses(loss)
    return network, loss
