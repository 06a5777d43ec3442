"""Labels from an inferer that only blends a network's outputs, as MONAI's do."""

from __future__ import annotations

from typing import Any

import torch
from monai.data import MetaTensor
from monai.inferers import SimpleInferer, SlidingWindowInferer, SlidingWindowInfererAdapt
from torch import Tensor, nn

from compactseg.encoding.losses import plain_tensor
from compactseg.encoding.scores import features_of
from compactseg.errors import InputError
from compactseg.inference.inferer import StreamedInferer
from compactseg.inference.joined import linear_segmenter
from compactseg.inference.probabilities import ProbabilityMaps

_AVERAGING = (SimpleInferer, SlidingWindowInferer, SlidingWindowInfererAdapt)


class _Decoding(nn.Module):
    """A `Segmenter`'s way from its narrow output to label ids."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.backbone = nn.Identity()
        self.head = network.head
        self.decoder = network.decoder
        self.label_ids = network.label_ids
        self.decode = network.decode

    def forward(self, output: Tensor) -> Tensor:
        return output


@torch.no_grad()
def labels_by(inferer: Any, image: MetaTensor, network: Any, maps: ProbabilityMaps | None) -> Tensor:
    """What `StreamedInferer` gives, with this inferer's windows and weights.

    One that is known to do nothing but average gets the narrow output. Any other gets the scores.
    """
    ids = network.label_ids
    given = plain_tensor(image).to(ids.device)
    decoding: nn.Module
    if type(inferer) in _AVERAGING and getattr(inferer, "process_fn", None) is None:
        blended = inferer(given, lambda window: features_of(network(window)))
        decoding = _Decoding(network)
    else:
        blended = plain_tensor(inferer(given, network))
        identity = torch.eye(len(ids), device=ids.device)
        decoding = linear_segmenter(nn.Identity(), identity, identity[0] * 0, ids.tolist()).eval()
        if blended.shape != (1, len(ids), *image.shape[2:]):
            raise InputError(
                f"{type(inferer).__name__} must give the scores of the {len(ids)} classes on its input's grid, and it "
                f"gave the shape {tuple(blended.shape)}"
            )
    whole = MetaTensor(blended.float().cpu()).copy_meta_from(image)
    return StreamedInferer(blended.shape[2:])(whole, decoding, maps=maps)
