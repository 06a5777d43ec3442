"""TF32 on any device: a GPU's own, and on a CPU an emulation that rounds the factors of every product."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

ATEN = torch.ops.aten
# The places of the factors among each product's arguments.
_FACTORS = {
    **dict.fromkeys([ATEN.mm, ATEN.bmm, ATEN.convolution], (0, 1)),
    **dict.fromkeys([ATEN.addmm, ATEN.addmm_, ATEN.baddbmm, ATEN.baddbmm_], (1, 2)),
    ATEN.convolution_backward: (0, 1, 2),
}


def _rounded(tensor):
    """To the 10 bits that TF32 keeps after the point."""
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


class _Emulation(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        factors = _FACTORS.get(func.overloadpacket, ())
        return func(*(_rounded(each) if at in factors else each for at, each in enumerate(args)), **kwargs or {})


@contextmanager
def tf32(device, allowed=True):
    if device.type == "cpu" and allowed:
        with _Emulation():
            yield
        return
    before = torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = allowed
    try:
        yield
    finally:
        torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32 = before
