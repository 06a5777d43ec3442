"""The softmax kernels in Triton. Scores exist only in registers, for a block of voxels and classes.

A sum over classes runs in a program for each block of voxels, and a sum over voxels in one for each block of classes.
So nothing is added atomically, and results don't depend on scheduling.
"""

import triton
import triton.language as tl

# Triton reads annotations as types of its own, so the arguments that it infers have none.
# mypy: allow-untyped-defs


@triton.jit
def _load_rows(rows, voxel, voxels, width, row_stride, stride, WIDTH: tl.constexpr):
    channel = tl.arange(0, WIDTH)[None, :]
    at = rows + voxel[:, None].to(tl.int64) * row_stride + channel.to(tl.int64) * stride
    return tl.load(at, (voxel[:, None] < voxels) & (channel < width), 0.0).to(tl.float32)


@triton.jit
def _scores(x, weight, bias, index, classes, width, WIDTH: tl.constexpr):
    w = _load_rows(weight, index, classes, width, width, 1, WIDTH)
    b = tl.load(bias + index, index < classes, -float("inf"))
    return tl.dot(x, tl.trans(w), input_precision="ieee") + b[None, :], w


@triton.jit
def _probabilities(scores, notes, voxel, voxels):
    """`notes` holds each voxel's top score, and then each one's sum of exp(score - top)."""
    top = tl.load(notes + voxel, voxel < voxels, float("inf"))
    return tl.exp(scores - top[:, None]) / tl.load(notes + voxels + voxel, voxel < voxels, 1.0)[:, None]


@triton.jit
def _score_gradient(p, index, voxel, voxels, classes, own, mask, grad_log_p, grad_volumes, shift):
    """With u = mask * dL/dvolume and g = dL/dlog p, it is p (u - shift), plus g at the own class. shift = p.u + g."""
    inside = voxel < voxels
    u = tl.load(mask + voxel, inside, 0.0)[:, None] * tl.load(grad_volumes + index, index < classes, 0.0)[None, :]
    is_own = tl.load(own + voxel, inside, -1)[:, None] == index[None, :]
    return p * (u - shift[:, None]) + tl.where(is_own, tl.load(grad_log_p + voxel, inside, 0.0)[:, None], 0.0)


@triton.jit
def log_probabilities(
    rows, weight, bias, voxels, classes, width, row_stride, stride, own, log_p, notes,
    WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    voxel = tl.program_id(0) * VOXELS + tl.arange(0, VOXELS)
    x = _load_rows(rows, voxel, voxels, width, row_stride, stride, WIDTH)
    own_class = tl.load(own + voxel, voxel < voxels, 0)
    top = tl.full((VOXELS,), -3e38, tl.float32)
    total = tl.zeros((VOXELS,), tl.float32)
    own_score = tl.zeros((VOXELS,), tl.float32)
    for start in range(0, classes, CLASSES):
        index = start + tl.arange(0, CLASSES)
        scores, _ = _scores(x, weight, bias, index, classes, width, WIDTH)
        higher = tl.maximum(top, tl.max(scores, 1))
        total = total * tl.exp(top - higher) + tl.sum(tl.exp(scores - higher[:, None]), 1)
        own_score += tl.sum(tl.where(own_class[:, None] == index[None, :], scores, 0.0), 1)
        top = higher
    tl.store(log_p + voxel, own_score - top - tl.log(total), voxel < voxels)
    tl.store(notes + voxel, top, voxel < voxels)
    tl.store(notes + voxels + voxel, total, voxel < voxels)


@triton.jit
def volumes(
    rows, weight, bias, voxels, classes, width, row_stride, stride, mask, notes, sums,
    WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    index = tl.program_id(0) * CLASSES + tl.arange(0, CLASSES)
    total = tl.zeros((CLASSES,), tl.float32)
    for start in range(tl.program_id(1) * VOXELS, voxels, tl.num_programs(1) * VOXELS):
        voxel = start + tl.arange(0, VOXELS)
        x = _load_rows(rows, voxel, voxels, width, row_stride, stride, WIDTH)
        scores, _ = _scores(x, weight, bias, index, classes, width, WIDTH)
        p = _probabilities(scores, notes, voxel, voxels)
        total += tl.sum(p * tl.load(mask + voxel, voxel < voxels, 0.0)[:, None], 0)
    tl.store(sums + tl.program_id(1) * classes + index, total, index < classes)


@triton.jit
def rows_gradient(
    rows, weight, bias, voxels, classes, width, row_stride, stride, own, mask, notes, grad_log_p, grad_volumes, shifts,
    grad_rows, grad_row_stride, grad_stride, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    voxel = tl.program_id(0) * VOXELS + tl.arange(0, VOXELS)
    x = _load_rows(rows, voxel, voxels, width, row_stride, stride, WIDTH)
    mean = tl.zeros((VOXELS,), tl.float32)
    for start in range(0, classes, CLASSES):
        index = start + tl.arange(0, CLASSES)
        scores, _ = _scores(x, weight, bias, index, classes, width, WIDTH)
        u = tl.load(grad_volumes + index, index < classes, 0.0)
        mean += tl.sum(_probabilities(scores, notes, voxel, voxels) * u[None, :], 1)
    shift = mean * tl.load(mask + voxel, voxel < voxels, 0.0) + tl.load(grad_log_p + voxel, voxel < voxels, 0.0)
    tl.store(shifts + voxel, shift, voxel < voxels)
    total = tl.zeros((VOXELS, WIDTH), tl.float32)
    for start in range(0, classes, CLASSES):
        index = start + tl.arange(0, CLASSES)
        scores, w = _scores(x, weight, bias, index, classes, width, WIDTH)
        p = _probabilities(scores, notes, voxel, voxels)
        grad = _score_gradient(p, index, voxel, voxels, classes, own, mask, grad_log_p, grad_volumes, shift)
        total += tl.dot(grad, w, input_precision="ieee")
    channel = tl.arange(0, WIDTH)[None, :]
    at = grad_rows + voxel[:, None].to(tl.int64) * grad_row_stride + channel.to(tl.int64) * grad_stride
    tl.store(at, total, (voxel[:, None] < voxels) & (channel < width))


@triton.jit
def layer_gradient(
    rows, weight, bias, voxels, classes, width, row_stride, stride, own, mask, notes, grad_log_p, grad_volumes, shifts,
    sums, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    index = tl.program_id(0) * CLASSES + tl.arange(0, CLASSES)
    by_weight = tl.zeros((CLASSES, WIDTH), tl.float32)
    by_bias = tl.zeros((CLASSES,), tl.float32)
    for start in range(tl.program_id(1) * VOXELS, voxels, tl.num_programs(1) * VOXELS):
        voxel = start + tl.arange(0, VOXELS)
        x = _load_rows(rows, voxel, voxels, width, row_stride, stride, WIDTH)
        scores, _ = _scores(x, weight, bias, index, classes, width, WIDTH)
        p = _probabilities(scores, notes, voxel, voxels)
        shift = tl.load(shifts + voxel, voxel < voxels, 0.0)
        grad = _score_gradient(p, index, voxel, voxels, classes, own, mask, grad_log_p, grad_volumes, shift)
        by_weight += tl.dot(tl.trans(grad), x, input_precision="ieee")
        by_bias += tl.sum(grad, 0)
    at = sums + (tl.program_id(1) * classes + index) * (width + 1)
    channel = tl.arange(0, WIDTH)[None, :]
    tl.store(at[:, None] + channel, by_weight, (index[:, None] < classes) & (channel < width))
    tl.store(at + width, by_bias, index < classes)


@triton.jit
def best_class(
    rows, weight, bias, voxels, classes, width, row_stride, stride, best,
    WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    voxel = tl.program_id(0) * VOXELS + tl.arange(0, VOXELS)
    x = _load_rows(rows, voxel, voxels, width, row_stride, stride, WIDTH)
    top = tl.full((VOXELS,), -float("inf"), tl.float32)
    found = tl.zeros((VOXELS,), tl.int32)
    for start in range(0, classes, CLASSES):
        index = start + tl.arange(0, CLASSES)
        scores, _ = _scores(x, weight, bias, index, classes, width, WIDTH)
        highest = tl.max(scores, 1)
        first = tl.min(tl.where(scores == highest[:, None], index[None, :], classes - 1), 1)
        found = tl.where(highest > top, first, found)
        top = tl.maximum(top, highest)
    tl.store(best + voxel, found, voxel < voxels)
