"""The interface of a back end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

Gradients = tuple[Tensor, Tensor, Tensor]  # of the input, the weight and the bias
NORM_EPSILON = 1e-5


class BackEnd(Protocol):
    """The heavy operations and their gradients, on tensors that autograd doesn't follow.

    `kernels.softmax`, `kernels.bits`, `kernels.convolutions` and `kernels.norms` define what each one equals. Weights
    and masks come in at least 32 bits, and autocast is off. A new back end subclasses `Reference`, and overrides what
    it does faster.
    """

    name: str
    notes_per_voxel: int  # how many numbers `softmax` leaves for its gradient

    def takes(self, rows: Tensor) -> bool:
        """Whether this back end handles features of this device, type and width."""

    def softmax(
        self, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log-probabilities, the volumes, and the notes, which are (batch, notes_per_voxel, voxels)."""

    def softmax_gradient(
        self,
        rows: Tensor,
        weight: Tensor,
        bias: Tensor,
        classes: Tensor,
        mask: Tensor,
        notes: Tensor,
        grad_log_p: Tensor,
        grad_volumes: Tensor,
    ) -> Gradients:
        """The gradient of the rows has their strides."""

    def best_row(self, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """The class with the highest score. A tie goes to the first."""

    def bit_sums(self, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        """Both sums, as (batch, classes, 2, bits)."""

    def bit_sums_gradient(self, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor, grad: Tensor) -> Tensor:
        """The gradient of the logits."""

    def path_logits(self, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> Tensor:
        """(voxels, depth)."""

    def path_gradient(
        self, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor, grad: Tensor
    ) -> Gradients:
        """The gradient of the rows has their strides."""

    def descend(self, rows: Tensor, weight: Tensor, bias: Tensor, depth: int, beam: int) -> Tensor:
        """The word of each row's leaf."""

    def convolution(self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int]) -> Tensor:
        """`conv3d` without a bias."""

    def convolution_input_gradient(
        self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int], grad: Tensor
    ) -> Tensor:
        """It has the input's shape."""

    def convolution_weight_gradient(
        self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int], grad: Tensor
    ) -> Tensor:
        """It has the weight's shape."""

    def leaky_norm(self, sample: Tensor, weight: Tensor, bias: Tensor, slope: float) -> tuple[Tensor, Tensor]:
        """For one channels-last sample: the output, and each channel's mean and inverse deviation, (2, channels)."""

    def leaky_norm_gradient(
        self, sample: Tensor, weight: Tensor, bias: Tensor, slope: float, moments: Tensor, grad: Tensor
    ) -> Gradients:
        """`grad` is channels last too."""
