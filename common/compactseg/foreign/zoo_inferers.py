"""The inferers for a Model Zoo bundle: its windows streamed, or its own inferer where all the scores are needed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.data.utils import compute_importance_map
from monai.inferers import Inferer, SlidingWindowInferer, SlidingWindowInfererAdapt
from monai.utils import ensure_tuple, ensure_tuple_rep
from torch import Tensor
from torch.nn import functional as F

from compactseg.encoding.losses import plain_tensor
from compactseg.foreign.running import ForeignInferer
from compactseg.inference.inferer import StreamedInferer
from compactseg.inference.probabilities import ProbabilityMaps
from compactseg.inference.windows import Windows
from compactseg.kernels.devices import autocast_to
from compactseg.own_modules import OwnModules


def window_of(own: Any) -> tuple[int, ...] | None:
    """That of MONAI's sliding window, if it is a fixed one in 3D."""
    if type(own) not in (SlidingWindowInferer, SlidingWindowInfererAdapt):
        return None
    is_fixed = np.size(own.roi_size) in (1, 3) and np.min(own.roi_size) >= 1
    return ensure_tuple_rep(own.roi_size, 3) if is_fixed else None


class ZooInferer(ForeignInferer, StreamedInferer):
    """With the windows of MONAI's `SlidingWindowInferer`: a fixed stride, and its weights and padding."""

    def __init__(self, own: Any, amp: bool, modules: OwnModules) -> None:
        super().__init__(own.roi_size, amp=amp)
        self.overlaps = ensure_tuple_rep(own.overlap, 3)
        self.overlap = min(self.overlaps)
        self.mode = str(own.mode)
        self.sigma_scale = own.sigma_scale
        self.padding = own.cval
        self.padding_mode = str(own.padding_mode)
        self._modules = modules

    def __call__(self, *arguments: Any, **keywords: Any) -> Tensor:
        with self._modules.in_reach():
            return super().__call__(*arguments, **keywords)

    def windows(self, shape: Sequence[int], size: Sequence[int]) -> Windows:
        starts = []
        for side, roi, overlap in zip(shape, size, self.overlaps, strict=True):
            starts.append([*range(0, side - roi, max(int(roi * (1 - overlap)), 1)), side - roi])
        return Windows(starts, compute_importance_map(tuple(size), self.mode, self.sigma_scale))

    def pad(self, image: Tensor, size: Sequence[int]) -> tuple[Tensor, list[slice]]:
        whole, inner = super().pad(image, size)
        if self.padding_mode != "constant" and whole is not image:
            sides = [
                n for side, total in zip(inner, whole.shape[1:], strict=True) for n in (total - side.stop, side.start)
            ]
            whole = F.pad(image, sides[::-1], self.padding_mode)
        return whole, inner


class OwnInferer(ForeignInferer):
    """The bundle's own inferer, which gives the scores of the whole scan. The steps after it fill in the maps."""

    def __init__(self, own: Inferer, amp: bool, modules: OwnModules) -> None:
        super().__init__()
        self.own = own
        self.amp = amp
        self.roi_size = window_of(own) or ()
        self.overlap = min(ensure_tuple(own.overlap)) if self.roi_size else None  # type: ignore[attr-defined]
        self._modules = modules

    @torch.no_grad()
    def __call__(self, inputs: Tensor, network: Any, *, maps: ProbabilityMaps | None = None) -> Tensor:
        device = network.label_ids.device
        with self._modules.in_reach(), autocast_to(device, self.precision(device)):
            scores = self.own(plain_tensor(inputs).to(device), network.features)
        return MetaTensor(scores.float()).copy_meta_from(inputs)
