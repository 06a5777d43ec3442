"""The chunk loop: the only place where a tensor of classes x voxels may exist is one chunk."""

import torch
from torch import Tensor


def chunks(rows: Tensor, width: int) -> list[tuple[int, int]]:
    """Ranges over the first axis of `rows`, so that `width` values for each row of a range make one chunk.

    A chunk fits the cache of a CPU. On an accelerator it is larger, so that launching kernels doesn't dominate.
    """
    values = 262144 if rows.is_cpu else 16777216
    step = max(16, values // width)
    return [(start, min(start + step, rows.shape[0])) for start in range(0, rows.shape[0], step)]


def as_rows(tensor: Tensor) -> Tensor:
    """View (batch, channels, *space) as (batch, voxels, channels), in either memory format."""
    return tensor.flatten(2).transpose(1, 2)


def precise(tensor: Tensor) -> Tensor:
    """The tensor in at least 32-bit precision."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def best_row(rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`(rows @ weight.T + bias).argmax(1)`, one chunk at a time."""
    if not torch.jit.is_scripting():
        if torch.compiler.is_exporting():  # a graph of any row count can't hold the loop: its caller makes the chunks
            return torch.addmm(bias, rows, weight.T).argmax(1)
    best = torch.empty(rows.shape[0], dtype=torch.long, device=rows.device)
    for start, stop in chunks(rows, weight.shape[0]):
        best[start:stop] = _argmax(torch.addmm(bias, rows[start:stop], weight.T))
    return best


def _argmax(scores: Tensor) -> Tensor:
    if not torch.jit.is_scripting():
        if scores.is_cpu and scores.dtype == torch.float32:  # NumPy's argmax is vectorised, and torch's is not
            return torch.from_numpy(scores.detach().numpy().argmax(1))
    return scores.argmax(1)
