"""Random U-Nets, and the comparison of two networks' steps."""

from unittest import mock

import numpy as np
import torch

import compactseg as cs
from compactseg.kernels import slabs


def with_random_norms(network):
    for parameter in network.parameters():
        if parameter.dim() == 1:
            parameter.data += torch.randn_like(parameter) / 2
    return network


def draw_topology(rng):
    """Anisotropic strides and kernels, and a shape that is odd at the coarsest level."""
    strides = [[1] * 3, [2] * 3, *rng.choice([1, 2, 2], (rng.integers(1, 3), 3)).tolist()]
    kernels = rng.choice([1, 3, 3, 3], (len(strides), 3)).tolist()
    return strides, kernels, (np.prod(strides, 0) * rng.choice([2, 3, 5], 3)).tolist()


def draw_unet(rng, dtype, widths=(2, 3, 5)):
    """A network in training, and a batch for it."""
    torch.manual_seed(int(rng.integers(1000)))
    strides, kernels, shape = draw_topology(rng)
    filters = rng.choice(widths, len(strides)).tolist()
    backbone = cs.FeatureUNet(int(rng.integers(1, 4)), filters=filters, strides=strides, kernels=kernels)
    head = cs.OneHotHead(filters[0], cs.OneHotCodebook(5))
    network = cs.Segmenter(
        backbone, head, cs.ArgmaxDecoder(head), coarse_channels=filters[1 : rng.integers(1, len(filters))]
    )
    image = torch.randn(int(rng.integers(1, 3)), backbone.in_channels, *shape, dtype=dtype)
    return with_random_norms(network.to(dtype)), image


def assert_same_step(plain, other, image, tolerance):
    """The outputs, and the gradients of the image and of all parameters, relative to the largest of their kind."""
    target = torch.randint(-1, 5, image[:, :1].shape)
    loss = cs.DeepSupervisionLoss(cs.StreamedDiceCELoss(plain.head, batch=True), plain.coarse_heads)
    inputs = [image.requires_grad_(), *(each for each in plain.parameters() if each.requires_grad)]
    results = []
    for network in (plain, other):
        output = network(image)
        gradients = torch.autograd.grad(loss(output, target), inputs, allow_unused=True, materialize_grads=True)
        results.append((output if isinstance(output, list) else [output], gradients))
    for expected, found in zip(*results, strict=True):
        largest = max(each.abs().max().item() for each in expected)
        torch.testing.assert_close(found, expected, rtol=0, atol=tolerance * largest)


@torch.no_grad()
def assert_same_in_place(plain, thin, image, tolerance):
    """The outputs without gradients, where every convolution that may do so overwrites its input."""
    given = image.clone()
    expected = plain(image)
    with mock.patch.multiple(slabs, WORTH_OVERWRITING=0, SLAB_VALUES=1):
        torch.testing.assert_close(thin(given), expected, rtol=0, atol=tolerance)
    assert torch.equal(given, image)
