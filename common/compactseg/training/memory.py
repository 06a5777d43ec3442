"""The ways to take a training step, which all give the same gradients, and the memory that each needs.

The counts of tensors follow from the layers, and the tests hold them to torch's own. The class count hardly matters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from compactseg.datasets.survey import BYTES_A_VOXEL, Survey
from compactseg.errors import InputError
from compactseg.kernels import slabs
from compactseg.kernels.choice import forced, has_fused_layers, norms_for
from compactseg.kernels.devices import absent_device, precision
from compactseg.networks.lean.backbones import lean, unet_layers
from compactseg.networks.segmenter import Segmenter
from compactseg.plan import Plan
from compactseg.processes import world_size

GIB = 2**30

_PROCESS = 0.7 * GIB  # Python with torch, MONAI and the optional libraries that MONAI imports
_CONTEXT = 0.6 * GIB  # what the driver takes of a GPU
_WASTE = 1.12  # what an allocator holds, over what is in use
_WASTE_ON_GPU = 1.25  # where a recorded step keeps its memory to itself
_PATCH = 100  # bytes for each voxel of a patch that a GPU warps and augments
_LOSS = 36  # bytes for each voxel: its class, its mask, its log-probability, and their gradients
_CHUNK = 3 * 4 * 2**24  # bytes that the loss works in on an accelerator


def _is_here(card: torch.device) -> bool:
    return (card.index or 0) < torch.cuda.device_count()


def _room_on(device: torch.device) -> float:
    """The bytes that a card can give this process. Ranks must all take the same way, and so go by its size."""
    if device.type != "cuda" or not _is_here(device):
        return math.inf
    if world_size() > 1:
        return torch.cuda.get_device_properties(device).total_memory
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) + _CONTEXT


class Budget:
    """What a training runs on. This machine needn't have the device.

    Args:
        device: where the network runs.
        amp: whether it runs in 16 bits where that device has them.
        kernels: the back end, if one is forced.
        memory: the GiB that a process or a GPU may take.
        averaging: whether a second copy of the weights is kept, for their average.
    """

    def __init__(
        self, device: object, *, amp: bool, kernels: str | None = None, memory: float | None = None, averaging: int = 0
    ) -> None:
        self.device = absent_device(device)
        self.precision: torch.dtype = precision(self.device, amp)
        self.kernels = kernels
        self.gib = memory
        self.bytes = (memory or math.inf) * GIB
        self.tensor_bytes = self.bytes - _CONTEXT
        self.averages = bool(averaging)
        self.room = _room_on(self.device)

    @property
    def has_fused_layers(self) -> bool:
        return has_fused_layers(self.device, self.precision, self.kernels)

    @property
    def remakes(self) -> bool:
        """Whether the plain network makes its activations again in the backward pass. An absent card is taken to."""
        if self.device.type != "cuda" or not _is_here(self.device):
            return self.device.type == "cuda" and self.kernels != "reference"
        with forced(self.kernels or "auto"):
            return norms_for(self.device, self.precision) is not None


class Way(NamedTuple):
    """How a step is taken."""

    one_at_a_time: bool = False  # of the batch's samples
    lean: bool = False
    recompute: bool = False  # see `lean`

    def for_inference(self, network: Segmenter) -> Segmenter:
        """Where a step needs a lean backbone, so does a window."""
        return lean(network) if self.lean and unet_layers(network.backbone) else network

    def describe(self) -> str:
        parts = ["a lean backbone", "its finest level computed twice", "one sample at a time"]
        used = [self.lean, self.recompute, self.one_at_a_time]
        return ", ".join(part for part, is_used in zip(parts, used, strict=True) if is_used) or "the plain network"


class MemoryPlan(NamedTuple):
    way: Way
    has_room_for_mirror: bool
    bytes: float  # the whole run's peak, in one process or on one GPU


def ways(plan: Plan, budget: Budget) -> list[Way]:
    """From the fastest to the leanest."""
    several = plan.batch_size > 1
    leaner = [Way(several, lean=True), Way(several, lean=True, recompute=True)]
    return [Way(lean=True), *leaner] if budget.has_fused_layers else [Way(), Way(several), *leaner]


def _level_bytes(plan: Plan, value_bytes: int) -> np.ndarray:
    """Of one feature map of one sample, at each level."""
    return value_bytes * np.array(plan.filters) * math.prod(plan.patch_size) / np.cumprod(np.prod(plan.strides, 1))


def weight_bytes(plan: Plan) -> float:
    widths = np.array(plan.filters)
    kernels = np.prod(plan.kernels, 1)
    encoder = kernels @ (widths * (np.append(plan.in_channels, widths[:-1]) + widths))
    decoder = (3 * kernels[1:] * widths[:-1] + np.prod(plan.strides, 1)[1:] * widths[1:]) @ widths[:-1]
    return float(4 * (encoder + decoder + plan.num_classes * sum([plan.features, *plan.coarse_channels])))


def step_bytes(plan: Plan, way: Way, value_bytes: int, *, on_cpu: bool, remakes: bool = False) -> float:
    """The most that a step's tensors take at once, without the weights, their gradients and the optimiser's state."""
    maps = _level_bytes(plan, value_bytes)
    outputs = maps[: 1 + len(plan.coarse_channels)].sum()
    voxels = math.prod(plan.patch_size)
    if remakes and not way.lean:  # each level keeps four convolutions' outputs and one concatenation
        stored = 6 * maps[:-1].sum() + 2 * maps[-1] + outputs
        working = maps[0]
    elif not way.lean:  # and the four activations too
        stored = 10 * maps[:-1].sum() + 4 * maps[-1]
        working = 2 * maps[0]
    else:
        stored = 4 * maps[:-1].sum() + 2 * maps[-1] + outputs - 3 * maps[0] * way.recompute
        working = outputs
    samples = 1 if way.one_at_a_time else plan.batch_size
    slab = min(maps[0], value_bytes * slabs.slab_values(on_cpu)) * way.lean
    batch = plan.batch_size * voxels * (4 * plan.in_channels + 4)
    return float(samples * (stored + working + _LOSS * voxels) + batch + (slab if on_cpu else max(_CHUNK, 2 * slab)))


def _validation_bytes(plan: Plan, survey: Survey, way: Way, budget: Budget, mirrors: bool) -> float:
    """A scan, one window's tensors, and the buffer. A GPU that has no room for the buffer leaves it to the host."""
    if not survey.validation:
        return 0
    maps = _level_bytes(plan, budget.precision.itemsize)
    fused = way.lean or budget.has_fused_layers
    window = (2.8 if fused else 5.3) * maps[0] + 2 * maps[0] * mirrors
    if budget.device.type != "cpu":
        return float(window)
    shapes = np.maximum(survey.shapes * survey.spacings / plan.spacing, plan.patch_size)
    depths = np.take(plan.patch_size, shapes.argmax(1))
    buffer = (4 * (plan.features * (1 + mirrors) + 1) * depths * shapes.prod(1) / shapes.max(1)).max()
    return float(window + buffer + 4 * plan.in_channels * shapes.prod(1).max() + 8 * survey.shapes.prod(1).max())


def run_bytes(plan: Plan, survey: Survey, budget: Budget, way: Way, mirrors: bool) -> float:
    on_cpu = budget.device.type == "cpu"
    weights = weight_bytes(plan)
    lasting = weights * (2 + budget.averages)  # with the momentum
    step = weights + step_bytes(plan, way, budget.precision.itemsize, on_cpu=on_cpu, remakes=budget.remakes)
    preparing = BYTES_A_VOXEL * plan.in_channels * survey.shapes.prod(1).max() * on_cpu
    peak = lasting + max(step, preparing, _validation_bytes(plan, survey, way, budget, mirrors))
    if on_cpu:
        return _PROCESS + _WASTE * peak
    return _CONTEXT + _WASTE_ON_GPU * (peak + _PATCH * math.prod(plan.patch_size))


def plan_memory(plan: Plan, survey: Survey | None, budget: Budget, mirror_average: bool = False) -> MemoryPlan:
    """The fastest way that fits `--memory` and the card, or else the leanest. Validation gives up its mirror last."""
    if survey is None:
        return MemoryPlan(Way(), True, 0)
    candidates = [
        MemoryPlan(way, mirrors, run_bytes(plan, survey, budget, way, mirrors))
        for mirrors in dict.fromkeys([mirror_average, False])
        for way in ways(plan, budget)
    ]
    return next((each for each in candidates if each.bytes <= min(budget.bytes, budget.room)), candidates[-1])


def too_little(plan: Plan, needed: MemoryPlan, budget: Budget) -> InputError:
    return InputError(
        f"--memory {budget.gib:g}: a patch of {plan.patch_size} in a batch of {plan.batch_size} "
        f"needs about {needed.bytes / GIB:.1f} GiB at the least; lower --patch_size or --filters, or raise --spacing"
    )
