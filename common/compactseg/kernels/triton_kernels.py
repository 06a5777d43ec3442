"""The softmax kernels in Triton. Scores exist only in registers, for a block of voxels and classes.

A program reads a block of voxels once, and walks the classes twice: first for each voxel's sum over them, then for all
that needs that sum. It takes several blocks in turn, and keeps its own sums over voxels. So nothing is added
atomically, and results don't depend on scheduling.

Tensor cores multiply in bf16. A number in fp32 is the sum of three such pieces, and one in fp16 of two. A product takes
the pairs of pieces up to some order, and is as exact as fp32 at order 2.
"""

import triton
import triton.language as tl

# Triton reads annotations as types of its own, so the arguments that it infers have none.
# mypy: allow-untyped-defs

_IS_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit
def _dot(a, b, total):
    if _IS_INTERPRETED:  # which has no arithmetic in bf16
        total = tl.dot(a.to(tl.float32), b.to(tl.float32), total)
    else:
        total = tl.dot(a, b, total)
    return total


@triton.jit
def _pieces(values):
    """The compiler drops those that aren't used."""
    high = values.to(tl.bfloat16)
    rest = values.to(tl.float32) - high.to(tl.float32)
    middle = rest.to(tl.bfloat16, "rtne")
    return high, middle, (rest - middle.to(tl.float32)).to(tl.bfloat16)


@triton.jit
def _transposed(pieces):
    return tl.trans(pieces[0]), tl.trans(pieces[1]), tl.trans(pieces[2])


@triton.jit
def _product(a, b, total, A_PIECES: tl.constexpr, B_PIECES: tl.constexpr, ORDER: tl.constexpr):
    """The smallest terms come first."""
    for order in tl.static_range(ORDER, -1, -1):
        for piece in tl.static_range(order + 1):
            if piece < A_PIECES and order - piece < B_PIECES:
                total = _dot(a[piece], b[order - piece], total)
    return total


@triton.jit
def _places(voxel, voxels, width, row_stride, stride, WIDTH: tl.constexpr):
    channel = tl.arange(0, WIDTH)[None, :]
    at = voxel[:, None].to(tl.int64) * row_stride + channel.to(tl.int64) * stride
    return at, (voxel[:, None] < voxels) & (channel < width)


@triton.jit
def _scores(x, weight, bias, index, PIECES: tl.constexpr):
    """`weight` is (classes, 3 pieces, WIDTH). Both it and `bias` are filled up to whole blocks."""
    WIDTH: tl.constexpr = x[0].shape[1]
    at = weight + index[:, None] * 3 * WIDTH + tl.arange(0, WIDTH)[None, :]
    w = tl.load(at), tl.load(at + WIDTH), tl.load(at + 2 * WIDTH)
    scores = _product(x, _transposed(w), tl.zeros((x[0].shape[0], index.shape[0]), tl.float32), PIECES, 3, 2)
    return scores + tl.load(bias + index)[None, :], w


@triton.jit
def softmax(
    rows, row_stride, stride, weight, bias, voxels, classes, width, own, mask, log_p, notes, sums,
    PIECES: tl.constexpr, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    """`notes` gets each voxel's top score, and then each one's sum of exp(score - top)."""
    sums += tl.program_id(0) * classes
    for first in range(tl.program_id(0) * VOXELS, voxels, tl.num_programs(0) * VOXELS):
        voxel = first + tl.arange(0, VOXELS)
        inside = voxel < voxels
        at, exists = _places(voxel, voxels, width, row_stride, stride, WIDTH)
        x = _pieces(tl.load(rows + at, exists, 0.0))
        own_class = tl.load(own + voxel, inside, 0).to(tl.int32)
        top = tl.full((VOXELS,), -3e38, tl.float32)
        total = tl.zeros((VOXELS,), tl.float32)
        own_score = tl.zeros((VOXELS,), tl.float32)
        for start in range(0, classes, CLASSES):
            index = start + tl.arange(0, CLASSES)
            scores, _ = _scores(x, weight, bias, index, PIECES)
            higher = tl.maximum(top, tl.max(scores, 1))
            total = total * tl.exp(top - higher) + tl.sum(tl.exp(scores - higher[:, None]), 1)
            own_score += tl.sum(tl.where(own_class[:, None] == index[None, :], scores, 0.0), 1)
            top = higher
        tl.store(log_p + voxel, own_score - top - tl.log(total), inside)
        tl.store(notes + voxel, top, inside)
        tl.store(notes + voxels + voxel, total, inside)
        share = tl.load(mask + voxel, inside, 0.0) / total
        for start in range(0, classes, CLASSES):
            index = start + tl.arange(0, CLASSES)
            scores, _ = _scores(x, weight, bias, index, PIECES)
            volumes = tl.sum(tl.exp(scores - top[:, None]) * share[:, None], 0)
            tl.store(sums + index, tl.load(sums + index) + volumes)
        tl.debug_barrier()  # another thread may read those sums next


@triton.jit
def softmax_gradient(
    rows, row_stride, stride, weight, bias, voxels, classes, width, own, mask, notes, grad_log_p, grad_volumes,
    grad_rows, grad_row_stride, grad_stride, weight_sums, bias_sums,
    PIECES: tl.constexpr, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    """With u = mask * dL/dvolume and g = dL/dlog p, a score's gradient is p (u - p.u - g), plus g at the own class."""
    weight_sums += tl.program_id(0) * classes * WIDTH
    bias_sums += tl.program_id(0) * classes
    for first in range(tl.program_id(0) * VOXELS, voxels, tl.num_programs(0) * VOXELS):
        voxel = first + tl.arange(0, VOXELS)
        inside = voxel < voxels
        at, exists = _places(voxel, voxels, width, row_stride, stride, WIDTH)
        x = _pieces(tl.load(rows + at, exists, 0.0))
        top = tl.load(notes + voxel, inside, float("inf"))[:, None]
        scale = 1 / tl.load(notes + voxels + voxel, inside, 1.0)[:, None]
        mean = tl.zeros((VOXELS,), tl.float32)
        for start in range(0, classes, CLASSES):
            index = start + tl.arange(0, CLASSES)
            scores, _ = _scores(x, weight, bias, index, PIECES)
            mean += tl.sum(tl.exp(scores - top) * tl.load(grad_volumes + index)[None, :], 1)
        counted = tl.load(mask + voxel, inside, 0.0)[:, None]
        grad_own = tl.load(grad_log_p + voxel, inside, 0.0)[:, None]
        own_class = tl.load(own + voxel, inside, 0).to(tl.int32)[:, None]
        shift = mean[:, None] * scale * counted + grad_own
        total = tl.zeros((VOXELS, WIDTH), tl.float32)
        for start in range(0, classes, CLASSES):
            index = start + tl.arange(0, CLASSES)
            scores, w = _scores(x, weight, bias, index, PIECES)
            grad = tl.exp(scores - top) * scale * (counted * tl.load(grad_volumes + index)[None, :] - shift)
            grad += tl.where(own_class == index[None, :], grad_own, 0.0)
            tl.store(bias_sums + index, tl.load(bias_sums + index) + tl.sum(grad, 0))
            pieces = _pieces(grad)
            total = _product(pieces, w, total, 3, 3, max(PIECES - 1, 1))
            by_weight = tl.zeros((CLASSES, WIDTH), tl.float32)
            by_weight = _product(_transposed(pieces), x, by_weight, 3, PIECES, max(PIECES - 1, 1))
            sums = weight_sums + index[:, None] * WIDTH + tl.arange(0, WIDTH)[None, :]
            tl.store(sums, tl.load(sums) + by_weight)
        at, exists = _places(voxel, voxels, width, grad_row_stride, grad_stride, WIDTH)
        tl.store(grad_rows + at, total, exists)
        tl.debug_barrier()


@triton.jit
def best_class(
    rows, row_stride, stride, weight, bias, voxels, classes, width, best,
    PIECES: tl.constexpr, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    voxel = tl.program_id(0) * VOXELS + tl.arange(0, VOXELS)
    at, exists = _places(voxel, voxels, width, row_stride, stride, WIDTH)
    x = _pieces(tl.load(rows + at, exists, 0.0))
    top = tl.full((VOXELS,), -float("inf"), tl.float32)
    found = tl.zeros((VOXELS,), tl.int32)
    for start in range(0, classes, CLASSES):
        index = start + tl.arange(0, CLASSES)
        scores, _ = _scores(x, weight, bias, index, PIECES)
        highest = tl.max(scores, 1)
        first = tl.min(tl.where(scores == highest[:, None], index[None, :], classes), 1)
        found = tl.where(highest > top, first, found)
        top = tl.maximum(top, highest)
    tl.store(best + voxel, found, voxel < voxels)
