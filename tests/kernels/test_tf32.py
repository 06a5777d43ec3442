"""A GPU may multiply fp32 numbers in TF32. That must cost us no more than it costs the dense loss."""

import pytest
import torch

from compactseg.kernels.choice import forced
from compactseg.kernels.softmax import dense_softmax, streamed_softmax
from tests.kernels.tf32 import tf32


def gradients(softmax, rows, weight, bias, classes):
    inputs = [each.detach().requires_grad_() for each in (rows, weight, bias)]
    log_p, volumes = softmax(*inputs, classes, torch.ones_like(rows[..., 0]))
    return torch.autograd.grad(volumes.log1p().mean() - log_p.mean(), inputs)


@pytest.mark.parametrize("confidence", [1, 4, 12])
@pytest.mark.parametrize("count", [5, 108, 1000])
def test_gradients_are_as_close_to_64_bits_as_the_dense_losss(count, confidence):
    rows = torch.randn(1, 2000, 32)
    weight = confidence * torch.randn(count, 32) / 32**0.5
    bias = torch.randn(count)
    classes = (rows @ weight.T + bias).argmax(2)  # as in a trained network, where the gradient's terms nearly cancel
    expected = gradients(dense_softmax, rows.double(), weight.double(), bias.double(), classes)
    with tf32(rows.device), forced("reference"):
        ours, dense = (gradients(each, rows, weight, bias, classes) for each in (streamed_softmax, dense_softmax))
    for found, peer, wanted in zip(ours, dense, expected, strict=True):
        assert 0 < (found - wanted).norm() <= 2 * (peer - wanted).norm()
