"""An instance norm and its leaky ReLU in Triton, forward and backward, for channels-last volumes.

The grid is (programs along the voxels, blocks of channels, batch). `terms` is (batch, 5, channels): those of
`Activated`, and 1 over the deviation. Each program keeps its own sums, as (batch, programs, 2, channels), and a small
kernel adds those up.
"""

import triton
import triton.language as tl

# Triton reads annotations as types of its own, so the arguments that it infers have none.
# mypy: allow-untyped-defs

kernel = triton.jit(do_not_specialize=["voxels", "programs"])


@triton.jit
def _channels(CHANNELS: tl.constexpr):
    return tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS)


@triton.jit
def _places(volumes, voxel, voxels, channel, channels):
    return volumes + (tl.program_id(2).to(tl.int64) * voxels + voxel[:, None]) * channels + channel


@triton.jit
def _tile(volumes, voxel, voxels, channel, channels):
    exists = (voxel[:, None] < voxels) & (channel < channels)
    return tl.load(_places(volumes, voxel, voxels, channel, channels), exists, 0.0).to(tl.float32), exists


@triton.jit
def _row(table, rows, row, channel, channels):
    """Of this sample, in a table of (batch, rows, channels)."""
    return tl.load(table + (tl.program_id(2) * rows + row) * channels + channel, channel < channels, 0.0)


@triton.jit
def _store_row(table, rows, row, channel, channels, values):
    tl.store(table + (tl.program_id(2) * rows + row) * channels + channel, values, channel < channels)


@triton.jit
def _terms(terms, channel, channels):
    centre = _row(terms, 5, 0, channel, channels)
    scale = _row(terms, 5, 1, channel, channels)
    return centre, scale, _row(terms, 5, 2, channel, channels), _row(terms, 5, 3, channel, channels)


@triton.jit
def _before_activation(values, grad, terms, voxel, voxels, channel, channels):
    """A tile's centred values, their gradient before the ReLU, and which of them exist."""
    centre, scale, bias, slope = terms
    x, exists = _tile(values, voxel, voxels, channel, channels)
    centred = x - centre
    g = _tile(grad, voxel, voxels, channel, channels)[0]
    return centred, tl.where(centred * scale + bias > 0, g, g * slope), exists


@triton.jit
def _store_sums(sums, channel, channels, first, second):
    _store_row(sums, 2 * tl.num_programs(0), 2 * tl.program_id(0), channel, channels, tl.sum(first, 0))
    _store_row(sums, 2 * tl.num_programs(0), 2 * tl.program_id(0) + 1, channel, channels, tl.sum(second, 0))


@triton.jit
def _added_up(sums, programs, channel, channels, VOXELS: tl.constexpr):
    first = tl.zeros((VOXELS, channel.shape[0]), tl.float32)
    second = tl.zeros_like(first)
    for start in range(0, programs, VOXELS):
        program = start + tl.arange(0, VOXELS)
        first += _tile(sums, 2 * program, 2 * programs, channel, channels)[0]
        second += _tile(sums, 2 * program + 1, 2 * programs, channel, channels)[0]
    return tl.sum(first, 0), tl.sum(second, 0)


@kernel
def moment_sums(values, pivots, sums, voxels, channels, VOXELS: tl.constexpr, CHANNELS: tl.constexpr):
    """The sums of the distances from a pivot, and of their squares. The pivot lies near the mean, so little cancels."""
    channel = _channels(CHANNELS)
    spread = tl.arange(0, VOXELS).to(tl.int64) * (voxels - 1) // (VOXELS - 1)
    pivot = tl.sum(_tile(values, spread, voxels, channel, channels)[0], 0) / VOXELS
    if tl.program_id(0) == 0:
        _store_row(pivots, 1, 0, channel, channels, pivot)
    distances = tl.zeros((VOXELS, CHANNELS), tl.float32)
    squares = tl.zeros_like(distances)
    for first in range(tl.program_id(0) * VOXELS, voxels, tl.num_programs(0) * VOXELS):
        x, exists = _tile(values, first + tl.arange(0, VOXELS), voxels, channel, channels)
        distance = tl.where(exists, x - pivot, 0.0)
        distances += distance
        squares += distance * distance
    _store_sums(sums, channel, channels, distances, squares)


@kernel
def norm_terms(
    pivots, sums, programs, weight, bias, slope, epsilon, terms, voxels, channels,
    VOXELS: tl.constexpr, CHANNELS: tl.constexpr,
):  # fmt: skip
    channel = _channels(CHANNELS)
    distances, squares = _added_up(sums, programs, channel, channels, VOXELS)
    offset = distances / voxels
    inverse = tl.rsqrt(tl.abs(squares / voxels - offset * offset) + epsilon)
    _store_row(terms, 5, 0, channel, channels, _row(pivots, 1, 0, channel, channels) + offset)
    _store_row(terms, 5, 1, channel, channels, tl.load(weight + channel, channel < channels, 0.0) * inverse)
    _store_row(terms, 5, 2, channel, channels, tl.load(bias + channel, channel < channels, 0.0))
    _store_row(terms, 5, 3, channel, channels, slope)
    _store_row(terms, 5, 4, channel, channels, inverse)


@kernel
def activate(values, terms, out, voxels, channels, VOXELS: tl.constexpr, CHANNELS: tl.constexpr):
    channel = _channels(CHANNELS)
    centre, scale, bias, slope = _terms(terms, channel, channels)
    for first in range(tl.program_id(0) * VOXELS, voxels, tl.num_programs(0) * VOXELS):
        voxel = first + tl.arange(0, VOXELS)
        x, exists = _tile(values, voxel, voxels, channel, channels)
        normalised = (x - centre) * scale + bias
        activated = tl.where(normalised > 0, normalised, normalised * slope)
        tl.store(_places(out, voxel, voxels, channel, channels), activated, exists)


@kernel
def activation_sums(values, terms, grad, sums, voxels, channels, VOXELS: tl.constexpr, CHANNELS: tl.constexpr):
    channel = _channels(CHANNELS)
    own_terms = _terms(terms, channel, channels)
    of_grad = tl.zeros((VOXELS, CHANNELS), tl.float32)
    of_product = tl.zeros_like(of_grad)
    for first in range(tl.program_id(0) * VOXELS, voxels, tl.num_programs(0) * VOXELS):
        voxel = first + tl.arange(0, VOXELS)
        centred, g, _ = _before_activation(values, grad, own_terms, voxel, voxels, channel, channels)
        of_grad += g
        of_product += g * centred
    _store_sums(sums, channel, channels, of_grad, of_product)


@kernel
def gradient_terms(
    sums, programs, terms, through_moments, of_parameters, voxels, channels,
    VOXELS: tl.constexpr, CHANNELS: tl.constexpr,
):  # fmt: skip
    """Both results are (batch, 2, channels). The second has the gradients of the weight and of the bias."""
    channel = _channels(CHANNELS)
    of_grad, of_product = _added_up(sums, programs, channel, channels, VOXELS)
    factor = -_row(terms, 5, 1, channel, channels) / voxels
    inverse = _row(terms, 5, 4, channel, channels)
    _store_row(through_moments, 2, 0, channel, channels, factor * inverse * inverse * of_product)
    _store_row(through_moments, 2, 1, channel, channels, factor * of_grad)
    _store_row(of_parameters, 2, 0, channel, channels, inverse * of_product)
    _store_row(of_parameters, 2, 1, channel, channels, of_grad)


@kernel
def activation_gradient(
    values, terms, grad, through_moments, out, voxels, channels,
    VOXELS: tl.constexpr, CHANNELS: tl.constexpr,
):  # fmt: skip
    channel = _channels(CHANNELS)
    own_terms = _terms(terms, channel, channels)
    scale = own_terms[1]
    by_values = _row(through_moments, 2, 0, channel, channels)
    constant = _row(through_moments, 2, 1, channel, channels)
    for first in range(tl.program_id(0) * VOXELS, voxels, tl.num_programs(0) * VOXELS):
        voxel = first + tl.arange(0, VOXELS)
        centred, g, exists = _before_activation(values, grad, own_terms, voxel, voxels, channel, channels)
        tl.store(_places(out, voxel, voxels, channel, channels), g * scale + centred * by_values + constant, exists)
