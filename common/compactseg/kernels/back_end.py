"""The interface of a back end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

Gradients = tuple[Tensor, Tensor, Tensor]  # of the input, the weight and the bias
NORM_EPSILON = 1e-5


class Activated(NamedTuple):
    """One sample, or a slab of it, that stands for `leaky_relu((values - centre) * scale + bias, slope)`."""

    values: Tensor  # (1, channels, planes, height, width)
    terms: Tensor | None = None  # (4, channels): centre, scale, bias and slope. Without them it stands for itself

    def planes(self, start: int, stop: int) -> Activated:
        return Activated(self.values[:, :, start:stop], self.terms)


class FusedNorms(Protocol):
    """`kernels.fused_norms`, for a channels-last batch."""

    def norm_terms(self, volumes: Tensor, weight: Tensor, bias: Tensor, slope: float) -> Tensor:
        """What the other two need to know of each sample and channel."""

    def normalised(self, volumes: Tensor, terms: Tensor) -> Tensor:
        """With the activation."""

    def norm_gradients(self, volumes: Tensor, terms: Tensor, grad: Tensor) -> Gradients:
        """`grad` is channels last too."""


class BackEnd(Protocol):
    """The heavy operations and their gradients, on tensors that autograd doesn't follow.

    `kernels.softmax`, `kernels.bits`, `kernels.convolutions` and `kernels.norms` define what each one equals. Weights
    and masks come in at least 32 bits, and autocast is off. A new back end subclasses `Reference`, and overrides what
    it does faster.
    """

    name: str
    notes_per_voxel: int  # how many numbers `softmax` leaves for its gradient

    @property
    def norms(self) -> FusedNorms | None:
        """Without these, a batch goes through `leaky_norm` sample by sample."""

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

    def activate(self, input: Activated, out: Tensor) -> None:
        """Write what the input stands for. `out` may be its own values."""

    def activation_sums(self, input: Activated, grad: Tensor) -> Tensor:
        """With g the gradient before the ReLU, each channel's sums of g and of g (values - centre), (2, channels)."""

    def activation_gradient(self, input: Activated, grad: Tensor, through_moments: Tensor) -> None:
        """Replace the values by g scale + (values - centre) through_moments[0] + through_moments[1]."""

    def slab_convolution(
        self,
        inputs: Sequence[Activated],
        weight: Tensor,
        stride: Sequence[int],
        front: int,
        out: Tensor,
        *,
        moments: bool,
    ) -> Tensor | None:
        """Convolve the inputs' joined channels into `out`, and give its mean and variance, (2, channels), if wanted.

        The padding is half the kernel within a plane. There are `front` planes of zeros before the inputs, and as many
        after them as `out` needs.
        """

    def slab_weight_gradient(
        self, input: Activated, weight: Tensor, stride: Sequence[int], front: int, grad: Tensor
    ) -> Tensor:
        """Of `slab_convolution` with one input."""

    def upsample(self, input: Activated, weight: Tensor, bias: Tensor | None) -> Tensor:
        """`conv_transpose3d` with a stride as large as the kernel."""
