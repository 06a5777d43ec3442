"""A convolution of one small sample as a batch of two halves, which keeps torch off its slow path on a CPU."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

# In fp32, torch leaves oneDNN for a far slower path if the batch is 1 and channels x depth x height is at most this.
_SMALL = 20480


def is_slow_in_torch(input: Tensor) -> bool:
    return input.is_cpu and input.dtype == torch.float32 and len(input) == 1 and input[..., 0].numel() <= _SMALL


class Halves:
    """The cut along the first spatial axis. The input's halves overlap, and hold that axis's padding."""

    def __init__(self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int]) -> None:
        self.padding = [0, *padding[1:]]
        self.before = padding[0]
        self.input_depth = input.shape[2]
        self.output_depth = (self.input_depth + 2 * padding[0] - weight.shape[2]) // stride[0] + 1
        self.half_depth = (self.output_depth + 1) // 2
        self.length = (self.half_depth - 1) * stride[0] + weight.shape[2]
        self.second_start = self.half_depth * stride[0]
        self.after = self.second_start + self.length - self.before - self.input_depth

    def of_input(self, input: Tensor) -> Tensor:
        padded = F.pad(input, (0, 0, 0, 0, self.before, self.after))
        return torch.cat([padded[:, :, : self.length], padded[:, :, self.second_start :]])

    def summed_input(self, halves: Tensor) -> Tensor:
        """The transpose of `of_input`."""
        padded = F.pad(halves[:1], (0, 0, 0, 0, 0, self.second_start))
        padded[:, :, self.second_start :] += halves[1:]
        return F.pad(padded, (0, 0, 0, 0, -self.before, -self.after))

    def of_output(self, output: Tensor) -> Tensor:
        padded = F.pad(output, (0, 0, 0, 0, 0, 2 * self.half_depth - self.output_depth))
        return padded[0].movedim(0, 3).unflatten(0, (2, self.half_depth)).movedim(4, 1)

    def joined_output(self, halves: Tensor) -> Tensor:
        return halves.movedim(1, 4).flatten(0, 1)[None, : self.output_depth].movedim(4, 1)
