"""A training's backbone under `torch.compile`, which fuses each norm with its activation."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch

from compactseg.errors import is_out_of_memory, warn
from compactseg.kernels.choice import chosen_name
from compactseg.networks.layers import twin_of
from compactseg.networks.segmenter import Segmenter
from compactseg.networks.unet import FeatureUNet

T = TypeVar("T")

_LEAST_STEPS = 10_000  # a shorter run would hardly win back the minutes of compiling


def compiling_pays_off(network: Segmenter, device: torch.device, dtype: torch.dtype, steps: int) -> bool:
    """The compiler writes Triton kernels, so ours must have passed their trial. With those, our U-Net is faster."""
    if type(network.backbone) is FeatureUNet:
        return False
    return steps >= _LEAST_STEPS and chosen_name(device, dtype, network.head.out_channels) == "triton"


class Compiled:
    """`network` has the given one's parameters under the same keys. That one stays eager, for validation's windows."""

    def __init__(self, network: Segmenter) -> None:
        self.network = twin_of(network)
        self.network.backbone = twin_of(network.backbone)
        self.network.backbone.compile(dynamic=False)
        self.has_failed = False

    def run(self, step: Callable[[], T]) -> T:
        """A step that the compiler fails on is taken again without it, as all later ones are."""
        if not self.has_failed:
            try:
                return step()
            except torch._dynamo.exc.TorchDynamoException as error:
                if is_out_of_memory(error):
                    raise
                self.has_failed = True
                warn(f"the network can't be compiled, and trains without that: {str(error).splitlines()[0][:200]}")
        with torch.compiler.set_stance("force_eager"):
            return step()
