"""Seeded comparisons of each operation with its dense definition in 64 bits. They use the back end in force."""

from unittest import mock

import numpy as np
import torch
from torch.nn import functional as F

from compactseg.kernels import slabs
from compactseg.kernels.back_end import Activated
from compactseg.kernels.bits import bit_sums, descend, path_logits
from compactseg.kernels.choice import back_end_for
from compactseg.kernels.softmax import best_row, dense_softmax, streamed_softmax
from compactseg.networks.layers import LeakyInstanceNorm, use_fast_layers
from compactseg.networks.lean.layers import Unit
from compactseg.networks.lean.operations import Features, apply_unit
from tests.networks.properties import with_random_norms

SEEDS = range(16)
CLASSES = [2, 3, 17, 49, 108, 1000, 1045, 65536]


def seeded(seed):
    torch.manual_seed(seed)
    return np.random.default_rng(seed)


def features(rng, *shape):
    """Contiguous, channels first or sliced, and now and then in bf16."""
    dtype = torch.bfloat16 if rng.random() < 0.3 else torch.float32
    form = rng.integers(3)
    if form == 1:
        return torch.randn(*shape[:-2], shape[-1], shape[-2]).to(dtype).mT
    return torch.randn(*shape[:-1], shape[-1] * (1 + form)).to(dtype)[..., :: 1 + form]


def assert_agree(fast, dense, inputs, rest=(), tolerance=2e-5):
    """Equal results, and equal gradients for every input, relative to each one's largest value."""
    sides = []
    pushes = None
    for function, given in ((fast, inputs), (dense, [each.double() for each in inputs])):
        given = [each.detach().requires_grad_() for each in given]
        results = function(
            *given,
            *(each.to(given[-1].dtype) if each.is_floating_point() and function is dense else each for each in rest),
        )
        results = list(results) if isinstance(results, tuple) else [results]
        pushes = pushes or [torch.randn_like(each) for each in results]
        sides.append([*results, *torch.autograd.grad(results, given, pushes)])
    for got, wanted in zip(*sides, strict=True):
        limit = max(tolerance, torch.finfo(got.dtype).eps) * max(wanted.abs().max().item(), 0.1)
        torch.testing.assert_close(got.double(), wanted, atol=limit, rtol=0)


def layer(seed):
    rng = seeded(seed)
    classes = CLASSES[seed % 8]
    voxels = int(rng.integers(1, 40 if classes > 2000 else 400 if classes > 200 else 7000))
    rows = features(rng, int(rng.integers(1, 3)), voxels, int(rng.choice([1, 5, 16, 22, 32, 67])))
    scale = 1 if seed < 8 else float(rng.choice([30, 1000]))  # most classes are then negligible, or the scores huge
    return rng, rows, scale * torch.randn(classes, rows.shape[2]) / rows.shape[2] ** 0.5, torch.randn(classes), scale


def softmax(seed):
    rng, rows, weight, bias, scale = layer(seed)
    classes = torch.randint(len(weight), rows.shape[:2])
    mask = (torch.rand(rows.shape[:2]) < rng.choice([0, 0.5, 0.9, 1])) * float(rng.choice([1, 0.3]))
    assert_agree(streamed_softmax, dense_softmax, [rows, weight, bias], [classes, mask], max(2e-5, 1e-6 * scale))


def argmax(seed):
    _, rows, weight, bias, scale = layer(seed)
    weight[[0, -1]] = 0
    bias[[0, -1]] = scale  # an exact tie, which goes to the first
    best = best_row(rows[0], weight, bias)
    scores = rows[0].double() @ weight.double().T + bias
    assert (scores.amax(1) - scores.gather(1, best[:, None])[:, 0]).max() <= 1e-5 * scale
    assert (best != len(weight) - 1).all()


def bits(seed):
    rng = seeded(seed)
    classes = [2, 5, 145, 3000][seed % 4]
    logits = features(rng, int(rng.integers(1, 3)), int(rng.integers(1, 9000)), int(rng.choice([1, 8, 14, 28])))
    logits.mul_(float(rng.choice([1, 10, 1e4])))
    signs = torch.randn(classes, logits.shape[2]).sign()
    own = torch.randint(classes, logits.shape[:2])

    def dense(logits, signs, own, mask):
        signed = logits * signs[own]
        zeros = logits.new_zeros(len(own), *signs.shape)
        at = own[..., None].expand_as(signed)
        return tuple(zeros.scatter_add(1, at, f(signed) * mask[..., None]) for f in (torch.sigmoid, F.logsigmoid))

    assert_agree(bit_sums, dense, [logits], [signs, own, (torch.rand(own.shape) < 0.8).float()])


def paths(seed):
    rng = seeded(seed)
    depth = 1 + seed
    rows = features(rng, int(rng.integers(1, 9000)), int(rng.choice([1, 5, 16, 35])))
    nodes = torch.randint(2**depth - 1, (50, depth))
    own = torch.randint(50, (len(rows),))

    def dense(rows, weight, bias, nodes, own):
        return (weight[nodes[own]] * rows[:, None]).sum(-1) + bias[nodes[own]]

    weight = torch.randn(2**depth - 1, rows.shape[1])
    bias = torch.randn(2**depth - 1)
    assert_agree(path_logits, dense, [rows, weight, bias], [nodes, own])


def descent(seed):
    rng = seeded(seed)
    depth = 1 + seed % 7
    beam = [1, 2, 3, 200][seed % 4]
    rows = features(rng, 40, int(rng.choice([1, 5, 16, 35])))
    weight = torch.randn(2**depth - 1, rows.shape[1]) * float(rng.choice([0.2, 3]))
    bias = torch.randn(2**depth - 1)
    expected = []
    for logits in (rows.double() @ weight.double().T + bias).tolist():
        kept = [(0.0, 0)]
        for _ in range(depth):
            steps = [
                (cost + np.logaddexp(0, (1 - 2 * bit) * logits[n]), 2 * n + 1 + bit)
                for cost, n in kept
                for bit in (0, 1)
            ]
            kept = sorted(steps)[:beam]
        expected.append(kept[0][1] + 1 - 2**depth)
    assert descend(rows, weight, bias, depth, beam).tolist() == expected


def convolution(seed):
    rng = seeded(seed)
    channels = rng.choice([16, 32, 48] if seed % 2 else [1, 8, 12, 16], 2).tolist()
    stride = rng.integers(1, 3, 3).tolist()
    size = rng.choice([1, 3], 3).tolist()
    if seed % 8 == 0:
        layer = torch.nn.ConvTranspose3d(*channels, stride, stride, bias=seed > 0)
    else:
        stride, size = ([1] * 3, [3] * 3) if seed % 2 else (stride, size)
        layer = torch.nn.Conv3d(*channels, size, stride, [each // 2 for each in size], bias=seed % 3 == 0)
    x = torch.randn(1 + (seed % 5 == 0), channels[0], *rng.integers(12 if seed % 2 else 1, 19, 3).tolist())
    x = x.contiguous(memory_format=torch.channels_last_3d) if rng.integers(2) else x
    names = [name for name, _ in layer.named_parameters()]
    plain = type(layer)
    network = torch.nn.Sequential(layer)
    use_fast_layers(network)
    (layer,) = network
    assert type(layer) is not plain

    def apply(x, *parameters):  # in 64 bits it is torch's own
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), x)

    assert_agree(apply, apply, [x, *layer.parameters()])
    with_gradients = layer(x)
    with torch.no_grad():
        torch.testing.assert_close(layer(x), with_gradients)


def wide_slab(seed):
    """With so many channels, a kernel is applied in panels or pieces, and long rows are cut into several blocks."""
    rng = seeded(seed)
    channels = int(rng.choice([16, 144]))
    width = int(rng.choice([16, 80]))
    stride = [1 + seed % 2] * 3
    sizes = [int(rng.integers(3, 6)), int(rng.integers(5, 8)), int(rng.integers(103, 120))]
    x = torch.randn(1, channels, *sizes).contiguous(memory_format=torch.channels_last_3d)
    weight = torch.randn(width, channels, 3, 3, 3)
    expected = F.conv3d(x, weight, None, stride, 1)
    found, (mean, variance) = slabs.convolve(back_end_for(x), [slabs.Source(Activated(x))], weight, stride)
    spread = expected.std().item()
    torch.testing.assert_close(found, expected, atol=2e-4 * spread, rtol=0)
    torch.testing.assert_close(mean, expected.mean((0, 2, 3, 4)), atol=1e-4 * spread, rtol=0)
    torch.testing.assert_close(variance, expected.var((0, 2, 3, 4), correction=0), atol=0, rtol=1e-4)


def norm(seed):
    rng = seeded(seed)
    channels = int(rng.choice([3, 8, 16, 48]))
    x = torch.randn(1 + seed % 2, channels, *rng.integers(2, 17, 3).tolist()) + float(rng.choice([0, 5]))
    x = x.contiguous(memory_format=torch.channels_last_3d) if seed % 3 else x
    layer = LeakyInstanceNorm(channels, 0.01)

    def fast(x, weight, bias):
        return torch.func.functional_call(layer, {"weight": weight, "bias": bias}, x)

    def dense(x, weight, bias):
        return F.leaky_relu(F.instance_norm(x, weight=weight, bias=bias), 0.01)

    assert_agree(fast, dense, [x, torch.randn(channels), torch.randn(channels)], tolerance=1e-4)


def slab_layers(seed):
    """Two units, with sizes and channels that reach each kernel. Their slopes leave little kink to round at."""
    rng = seeded(seed)
    width = int(rng.choice([16, 32]))
    joins = seed % 2 == 0
    stride = [1] * 3 if joins or seed % 4 == 1 else rng.integers(1, 3, 3).tolist()
    size = [3] * 3 if seed % 4 < 2 else rng.choice([1, 3], 3).tolist()
    up = torch.nn.ConvTranspose3d(16, 16, *[[2, int(rng.integers(1, 3)), 2]] * 2, bias=seed % 4 == 0)
    first = torch.nn.Conv3d(int(rng.integers(1, 5)), 16, 3, padding=1, bias=False)
    second = torch.nn.Conv3d(32 if joins else 16, width, size, stride, [each // 2 for each in size], bias=False)
    norms = [torch.nn.InstanceNorm3d(each, affine=True) for each in (16, width)]
    coarse = rng.integers(10, 13, 3) // [2, 1, 1]
    x = torch.randn(1, first.in_channels, *(coarse * up.stride).tolist()) + 3
    below = torch.randn(1, 16, *coarse.tolist()).contiguous(memory_format=torch.channels_last_3d)
    layers = with_random_norms(torch.nn.ModuleList([first, second, *norms, *[up] * joins]))
    results = []
    for is_dense in (False, True):
        inputs = [
            each.to(torch.float64 if is_dense else torch.float32).detach().requires_grad_() for each in (x, below)
        ]
        if is_dense:
            layers.double()
            skip = torch.nn.functional.leaky_relu(norms[0](first(inputs[0])), 0.99)
            output = norms[1](second(torch.cat([up(inputs[1]), skip], 1) if joins else skip))
        else:
            back_end = back_end_for(x)
            with mock.patch.object(slabs, "SLAB_VALUES", 2**16):
                skip = apply_unit(back_end, Unit(first, norms[0], 0.99), [Features.of(inputs[0])])
                sources = [Features.of(inputs[1]), skip] if joins else [skip]
                output = apply_unit(
                    back_end, Unit(second, norms[1], 1.0), sources, up if joins else None, whole=True
                ).link
        with mock.patch.object(slabs, "SLAB_VALUES", 2**16):
            gradients = torch.autograd.grad(output.sin().sum(), [*inputs[: 1 + joins], *layers.parameters()])
        results.append([output, *gradients])
    for found, expected in zip(*results, strict=True):
        assert (found - expected).norm() <= 2e-4 * expected.norm() + 2e-2 * (expected.dim() == 1)


PROPERTIES = [softmax, argmax, bits, paths, descent, convolution, wide_slab, norm, slab_layers]
