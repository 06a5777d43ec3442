"""One layer of each kind with a loss, forward and backward: is a device right, and how long does it take?"""

from __future__ import annotations

import functools
import time

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.errors import warn_at_once
from compactseg.kernels.chunks import as_rows
from compactseg.kernels.convolutions import convolution
from compactseg.kernels.devices import autocast, made_current
from compactseg.kernels.norms import leaky_norm
from compactseg.kernels.softmax import streamed_softmax

TOLERANCE = 5e-3  # TF32 stays below it
_WIDTH = 32
_CLASSES = 145


def _step(device: torch.device, dtype: torch.dtype, size: int) -> list[Tensor]:
    """The loss and its gradients, for a patch of `size` voxels a side."""
    generator = torch.Generator().manual_seed(0)
    shapes = [
        (1, _WIDTH, *[size] * 3),
        *[(_WIDTH, _WIDTH, *[k] * 3) for k in (3, 2, 2)],
        (2, _WIDTH),
        (_CLASSES, _WIDTH),
    ]
    with made_current(device), autocast(device, False), torch.inference_mode(False), torch.enable_grad():
        given = [torch.randn(shape, generator=generator).div(8).to(device, dtype).requires_grad_() for shape in shapes]
        classes = torch.randint(_CLASSES, (1, size**3), generator=generator).to(device)
        image, kernel, down, up, norm, weight = given
        features = leaky_norm(convolution(image, kernel, [1] * 3, [1] * 3), norm[0], norm[1], 0.9)
        features = F.conv_transpose3d(F.conv3d(features, down, stride=2), up, stride=2)
        log_p, volumes = streamed_softmax(
            as_rows(features), weight, weight[:, 0], classes, torch.ones_like(classes).to(dtype)
        )
        loss = (volumes / size**3).square().sum() - log_p.mean()
        return [each.detach().cpu().double() for each in (loss, *torch.autograd.grad(loss, given))]


def error_on(device: torch.device) -> float:
    """The largest relative error of the back end in force there, against torch's own operations in 64 bits."""
    pairs = zip(_step(device, torch.float32, 12), _step(torch.device("cpu"), torch.float64, 12), strict=True)
    return float(torch.stack([(found - expected).norm() / expected.norm() for found, expected in pairs]).max())


def seconds_on(device: torch.device) -> float:
    times = []
    for _ in range(3):  # the first may compile
        start = time.perf_counter()
        _step(device, torch.float32, 48)
        times.append(time.perf_counter() - start)
    return min(times)


@functools.cache
def outruns_cpu(device: torch.device) -> bool:
    """Whether the device is right, and faster than this machine's CPU."""
    try:
        if error_on(device) <= TOLERANCE:
            return seconds_on(device) < seconds_on(torch.device("cpu"))
        cause = "its results are wrong"
    except (RuntimeError, TypeError) as error:  # an older system lacks operations
        cause = str(error).splitlines()[0][:200]
    warn_at_once(f"the device {device} fails its trial ({cause}); the CPU is used")
    return False
