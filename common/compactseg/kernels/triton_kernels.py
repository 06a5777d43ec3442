"""The softmax kernels in Triton. Scores exist only in registers, for a block of voxels and classes, and in base 2.

Each pass has two kernels, as in attention. A program of the first keeps a block of voxels and walks the classes, for
the sums over those. A program of the second keeps a block of classes and walks some of the voxels. So every sum stays
in registers, and none is added atomically. Where one block holds all the classes (`ALONE`), the second does both jobs.

Tensor cores multiply in bf16. A number in fp32 is the sum of three such pieces, and one in fp16 of two. A product takes
the pairs of pieces up to some order, and is as exact as fp32 at order 2. They round toward zero, so long sums are kept
outside them.
"""

import math

import triton
import triton.language as tl

# Triton reads annotations as types of its own, so the arguments that it infers have none.
# mypy: allow-untyped-defs

_IS_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)
_LN_2 = tl.constexpr(math.log(2))
_LOG2_E = tl.constexpr(math.log2(math.e))
kernel = triton.jit(do_not_specialize=["voxels", "classes"])


@triton.jit
def _dot(a, b, total):
    if _IS_INTERPRETED:  # which has no arithmetic in bf16
        total = tl.dot(a.to(tl.float32), b.to(tl.float32), total)
    else:
        total = tl.dot(a, b, total)
    return total


@triton.jit
def _rounded(values):
    """To bf16. The compiler would round one at a time, in the unit that the exponentials keep busy."""
    if values.dtype != tl.float32:
        rounded = values.to(tl.bfloat16)
    elif _IS_INTERPRETED:  # which only cuts bits off
        rounded = (values.to(tl.int32, bitcast=True) + 0x8000).to(tl.float32, bitcast=True).to(tl.bfloat16)
    else:
        rounded = tl.inline_asm_elementwise("cvt.rn.bf16x2.f32 $0, $2, $1;", "=r,r,r", [values], tl.bfloat16, True, 2)
    return rounded


@triton.jit
def _pieces(values):
    """The compiler drops those that aren't used."""
    high = _rounded(values)
    rest = values.to(tl.float32) - high.to(tl.float32)
    middle = _rounded(rest)
    return high, middle, _rounded(rest - middle.to(tl.float32))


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
def _places(strides, voxel, voxels, width, WIDTH: tl.constexpr):
    """Of some voxels' features in this program's sample, and which of them exist."""
    channel = tl.arange(0, WIDTH)[None, :]
    sample = tl.program_id(2).to(tl.int64)
    at = sample * strides[0] + voxel[:, None].to(tl.int64) * strides[1] + channel.to(tl.int64) * strides[2]
    return at, (voxel[:, None] < voxels) & (channel < width)


@triton.jit
def _features(rows, strides, voxel, voxels, width, WIDTH: tl.constexpr):
    at, exists = _places(strides, voxel, voxels, width, WIDTH)
    return tl.load(rows + at, exists, 0.0)


@triton.jit
def _in_batch(voxel, voxels):
    """Where some voxels of this program's sample lie in a tensor of (batch, voxels), and which of them exist."""
    return tl.program_id(2).to(tl.int64) * voxels + voxel, voxel < voxels


@triton.jit
def _weights(weight, index, WIDTH: tl.constexpr):
    at = weight + index[:, None] * 3 * WIDTH + tl.arange(0, WIDTH)[None, :]
    return tl.load(at), tl.load(at + WIDTH), tl.load(at + 2 * WIDTH)


@triton.jit
def _scores(x, w, bias, PIECES: tl.constexpr):
    scores = tl.zeros((x[0].shape[0], w[0].shape[0]), tl.float32)
    return _product(x, _transposed(w), scores, PIECES, 3, 2) + bias[None, :]


@triton.jit
def _own_scores(features, weight, bias, own_class):
    """Each voxel's score for its own class, and that class's weights."""
    high, middle, low = _weights(weight, own_class, features.shape[1])
    w = low.to(tl.float32) + middle.to(tl.float32) + high.to(tl.float32)
    return tl.sum(features.to(tl.float32) * w, 1) + tl.load(bias + own_class), w


@triton.jit
def _is_own(own_class, start, CLASSES: tl.constexpr):
    return (own_class.to(tl.int32) - start)[:, None] == tl.arange(0, CLASSES)[None, :]


@triton.jit
def _sums_of(sums, index, classes, values):
    """This program's place for some classes, in a tensor of (batch, programs along the voxels, classes, values)."""
    return sums + ((tl.program_id(2) * tl.num_programs(1) + tl.program_id(1)) * classes + index) * values


@triton.jit(do_not_specialize=["classes", "width"])
def split_layer(weight, bias, classes, width, pieces, filled_bias, WIDTH: tl.constexpr, CLASSES: tl.constexpr):
    """The layer as the other kernels take it: in base 2, in pieces, and filled up with classes that can't occur."""
    index = tl.program_id(0) * CLASSES + tl.arange(0, CLASSES)
    channel = tl.arange(0, WIDTH)[None, :]
    exists = (index[:, None] < classes) & (channel < width)
    w = _pieces(tl.load(weight + index[:, None] * width + channel, exists, 0.0) * _LOG2_E)
    for piece in tl.static_range(3):
        tl.store(pieces + (index[:, None] * 3 + piece) * WIDTH + channel, w[piece])
    tl.store(filled_bias + index, tl.load(bias + index, index < classes, -float("inf")) * _LOG2_E)


@kernel
def totals_by_voxel(
    rows, strides, weight, bias, voxels, classes, width, own, log_p, log_totals,
    PIECES: tl.constexpr, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    """`log_totals` gets log2 of each voxel's sum of 2^score."""
    voxel = tl.program_id(0) * VOXELS + tl.arange(0, VOXELS)
    at, inside = _in_batch(voxel, voxels)
    features = _features(rows, strides, voxel, voxels, width, WIDTH)
    own_score, _ = _own_scores(features, weight, bias, tl.load(own + at, inside, 0).to(tl.int32))
    x = _pieces(features)
    top = tl.full((VOXELS,), -3e38, tl.float32)
    total = tl.zeros((VOXELS,), tl.float32)
    for start in range(0, classes, CLASSES):
        index = start + tl.arange(0, CLASSES)
        scores = _scores(x, _weights(weight, index, WIDTH), tl.load(bias + index), PIECES)
        higher = tl.maximum(top, tl.max(scores, 1))
        total = total * tl.exp2(top - higher) + tl.sum(tl.exp2(scores - higher[:, None]), 1)
        top = higher
    tl.store(log_p + at, (own_score - top - tl.log2(total)) * _LN_2, inside)
    tl.store(log_totals + at, top + tl.log2(total), inside)


@kernel
def volumes_by_class(
    rows, strides, weight, bias, voxels, classes, width, own, log_p, log_totals, mask, sums,
    PIECES: tl.constexpr, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr, ALONE: tl.constexpr,
    STAGES: tl.constexpr,
):  # fmt: skip
    index = tl.program_id(0) * CLASSES + tl.arange(0, CLASSES)
    w = _weights(weight, index, WIDTH)
    own_bias = tl.load(bias + index)
    volumes = tl.zeros((VOXELS, CLASSES), tl.float32)
    for first in tl.range(tl.program_id(1) * VOXELS, voxels, tl.num_programs(1) * VOXELS, num_stages=STAGES):
        voxel = first + tl.arange(0, VOXELS)
        at, inside = _in_batch(voxel, voxels)
        scores = _scores(_pieces(_features(rows, strides, voxel, voxels, width, WIDTH)), w, own_bias, PIECES)
        share = tl.load(mask + at, inside, 0.0)
        if ALONE:
            is_own = _is_own(tl.load(own + at, inside, 0), tl.program_id(0) * CLASSES, CLASSES)
            own_score = tl.sum(tl.where(is_own, scores, 0.0), 1)
            top = tl.max(scores, 1)
            p = tl.exp2(scores - top[:, None])
            total = tl.sum(p, 1)
            share /= total
            tl.store(log_p + at, (own_score - top - tl.log2(total)) * _LN_2, inside)
            tl.store(log_totals + at, top + tl.log2(total), inside)
        else:
            p = tl.exp2(scores - tl.load(log_totals + at, inside, float("inf"))[:, None])
        volumes += p * share[:, None]
    tl.store(_sums_of(sums, index, classes, 1), tl.sum(volumes, 0), index < classes)


@kernel
def gradient_by_voxel(
    rows, strides, weight, bias, voxels, classes, width, own, mask, log_totals, grad_log_p, grad_volumes,
    shifts, grad_rows, grad_strides,
    PIECES: tl.constexpr, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    """With u = mask * dL/dvolume and g = dL/dlog p, a score's gradient is p (u - shift), plus g at the own class.

    The shift is p.u + g, and is known only at the end. So p u and p each get a product with the weights. The own class
    stays out of those, as its two terms nearly cancel.
    """
    voxel = tl.program_id(0) * VOXELS + tl.arange(0, VOXELS)
    at, inside = _in_batch(voxel, voxels)
    grad_volumes += tl.program_id(2) * classes
    features = _features(rows, strides, voxel, voxels, width, WIDTH)
    x = _pieces(features)
    own_class = tl.load(own + at, inside, 0).to(tl.int32)
    log_total = tl.load(log_totals + at, inside, float("inf"))
    mean = tl.zeros((VOXELS,), tl.float32)
    of_p = tl.zeros((VOXELS, WIDTH), tl.float32)
    of_pu = tl.zeros((VOXELS, WIDTH), tl.float32)
    for start in range(0, classes, CLASSES):
        index = start + tl.arange(0, CLASSES)
        w = _weights(weight, index, WIDTH)
        p = tl.exp2(_scores(x, w, tl.load(bias + index), PIECES) - log_total[:, None])
        p = tl.where(_is_own(own_class, start, CLASSES), 0.0, p)
        pu = p * tl.load(grad_volumes + index, index < classes, 0.0)[None, :]
        mean += tl.sum(pu, 1)
        of_p += _product(_pieces(p), w, tl.zeros_like(of_p), 3, 3, PIECES - 1)
        of_pu += _product(_pieces(pu), w, tl.zeros_like(of_pu), 3, 3, PIECES - 1)
    own_score, own_weight = _own_scores(features, weight, bias, own_class)
    own_p = tl.exp2(own_score - log_total)
    counted = tl.load(mask + at, inside, 0.0)
    own_u = counted * tl.load(grad_volumes + own_class)
    grad_own = tl.load(grad_log_p + at, inside, 0.0)
    shift = counted * mean + own_p * own_u + grad_own
    tl.store(shifts + at, shift, inside)
    of_own = (own_p * (own_u - shift) + grad_own)[:, None] * own_weight
    places, exists = _places(grad_strides, voxel, voxels, width, WIDTH)
    tl.store(grad_rows + places, (counted[:, None] * of_pu - shift[:, None] * of_p + of_own) * _LN_2, exists)


@kernel
def gradient_by_class(
    rows, strides, weight, bias, voxels, classes, width, own, mask, log_totals, grad_log_p, grad_volumes,
    shifts, grad_rows, grad_strides, sums,
    PIECES: tl.constexpr, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr, ALONE: tl.constexpr,
    STAGES: tl.constexpr,
):  # fmt: skip
    """A class's sums are the gradient of its weights, and last that of its bias."""
    index = tl.program_id(0) * CLASSES + tl.arange(0, CLASSES)
    w = _weights(weight, index, WIDTH)
    grad_volumes += tl.program_id(2) * classes
    by_weight = tl.zeros((CLASSES, WIDTH), tl.float32)
    by_bias = tl.zeros((CLASSES, 16) if ALONE else (VOXELS, CLASSES), tl.float32)
    for first in tl.range(tl.program_id(1) * VOXELS, voxels, tl.num_programs(1) * VOXELS, num_stages=STAGES):
        voxel = first + tl.arange(0, VOXELS)
        at, inside = _in_batch(voxel, voxels)
        x = _pieces(_features(rows, strides, voxel, voxels, width, WIDTH))
        scores = _scores(x, w, tl.load(bias + index), PIECES)
        p = tl.exp2(scores - tl.load(log_totals + at, inside, float("inf"))[:, None])
        counted = tl.load(mask + at, inside, 0.0)
        grad_own = tl.load(grad_log_p + at, inside, 0.0)
        u = tl.load(grad_volumes + index, index < classes, 0.0)[None, :]  # outside the loop, it would take registers
        shift = counted * tl.sum(p * u, 1) + grad_own if ALONE else tl.load(shifts + at, inside, 0.0)
        grad = p * (counted[:, None] * u - shift[:, None])
        is_own = _is_own(tl.load(own + at, inside, 0), tl.program_id(0) * CLASSES, CLASSES)
        grad = tl.where(is_own, grad + grad_own[:, None], grad)
        pieces = _pieces(grad)
        if ALONE:  # no registers are to spare, so the tensor cores keep both sums
            by_weight = _product(_transposed(pieces), x, by_weight, 3, PIECES, max(PIECES - 1, 1))
            sixteenths = tl.full((VOXELS, 16), 1 / 16, tl.float32).to(tl.bfloat16)
            by_bias = _product(_transposed(pieces), (sixteenths,), by_bias, 3, 1, PIECES)
            total = _product(pieces, w, tl.zeros((VOXELS, WIDTH), tl.float32), 3, 3, PIECES - 1)
            places, exists = _places(grad_strides, voxel, voxels, width, WIDTH)
            tl.store(grad_rows + places, total * _LN_2, exists)
        else:
            by_weight += _product(_transposed(pieces), x, tl.zeros_like(by_weight), 3, PIECES, max(PIECES - 1, 1))
            by_bias += grad
    sums = _sums_of(sums, index, classes, width + 1)
    channel = tl.arange(0, WIDTH)[None, :]
    tl.store(sums[:, None] + channel, by_weight, (index[:, None] < classes) & (channel < width))
    tl.store(sums + width, tl.sum(by_bias, 1 if ALONE else 0), index < classes)


@kernel
def best_class(
    rows, strides, weight, bias, voxels, classes, width, best,
    PIECES: tl.constexpr, WIDTH: tl.constexpr, VOXELS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    voxel = tl.program_id(0) * VOXELS + tl.arange(0, VOXELS)
    x = _pieces(_features(rows, strides, voxel, voxels, width, WIDTH))
    top = tl.full((VOXELS,), -float("inf"), tl.float32)
    found = tl.zeros((VOXELS,), tl.int32)
    for start in range(0, classes, CLASSES):
        index = start + tl.arange(0, CLASSES)
        scores = _scores(x, _weights(weight, index, WIDTH), tl.load(bias + index), PIECES)
        highest = tl.max(scores, 1)
        first = tl.min(tl.where(scores == highest[:, None], index[None, :], classes), 1)
        found = tl.where(highest > top, first, found)
        top = tl.maximum(top, highest)
    tl.store(best + voxel, found, voxel < voxels)
