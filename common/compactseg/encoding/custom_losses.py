"""A user's own function of the scores, summed over chunks of voxels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from compactseg.encoding.heads import Head, ScoringHead, has_class_scores
from compactseg.encoding.losses import plain_tensor
from compactseg.encoding.scores import features_of
from compactseg.errors import InputError
from compactseg.kernels.chunks import as_rows, chunk_rows, for_rows, precise
from compactseg.kernels.devices import autocast, return_freed_memory

# Autograd's small records settle in the gaps that the chunks' scores leave, so glibc takes new memory for each one.
_CHUNKS_BETWEEN_TRIMS = 8


def streamed_sum(head: Head, features: Tensor, function: Callable[..., Tensor], *per_voxel: Tensor) -> Tensor:
    """The sum of a function of the class scores over all voxels, without storing those scores. It equals::

        weight, bias = head.class_scorer()
        rows = [each.movedim(1, -1).flatten(0, -2) for each in (features, *per_voxel)]
        function(rows[0] @ weight.T + bias, *rows[1:])

    The backward pass calls the function again for each chunk. Gradients reach all that it uses, and autocast is off.
    The sum is this process's own.

    Args:
        head: a `OneHotHead`, or a `CodeHead` with any codebook.
        features: the head's output, (batch, channels, *space), or a `Segmenter`'s, which holds it.
        function: takes one chunk's scores, (voxels, classes), and its rows of each `per_voxel` tensor, (voxels,
            channels). It returns a sum over those voxels: one number, or a tensor such as one number a class.
        *per_voxel: tensors of (batch, channels, *space), such as a target. Of another `Segmenter`'s output, the
            function gets the features.
    """
    if not has_class_scores(head):
        raise InputError(f"streamed_sum needs a score for every class, and {type(head).__name__} has none")
    features = features_of(features)
    per_voxel = tuple(map(features_of, per_voxel))
    _check_shapes(head, features, per_voxel)

    calls = itertools.count(1)

    def of_chunk(rows: Tensor, weight: Tensor, bias: Tensor, *others: Tensor) -> Tensor:
        if rows.is_cpu and next(calls) % _CHUNKS_BETWEEN_TRIMS == 0:
            return_freed_memory()
        with autocast(rows.device, False):
            return function(torch.addmm(bias, precise(rows), weight.T), *others)

    with autocast(features.device, False):
        weight, bias = (for_rows(each, features) for each in head.class_scorer())
    total = None
    for rows, *others in _chunks([features, *per_voxel], len(weight)):
        result = torch.as_tensor(checkpoint(of_chunk, rows, weight, bias, *others, use_reentrant=False))
        if total is not None and result.shape != total.shape:
            raise InputError(
                f"the function must return a sum over its voxels, and it gave the shapes {tuple(total.shape)} and "
                f"{tuple(result.shape)} for two chunks"
            )
        total = _widened(result) if total is None else total + result
    assert total is not None
    return total.to(result.dtype)


def _check_shapes(head: ScoringHead, features: Tensor, per_voxel: tuple[Tensor, ...]) -> None:
    shape = tuple(features.shape)
    if features.dim() < 3 or shape[1] != head.out_channels or not features.numel():
        raise InputError(f"features must be the head's output, (batch, {head.out_channels}, *space); got {shape}")
    for each in per_voxel:
        if (*each.shape[:1], *each.shape[2:]) != (shape[0], *shape[2:]):
            raise InputError(f"a per-voxel tensor must have the batch and space of {shape}, got {tuple(each.shape)}")


def _chunks(tensors: list[Tensor], num_classes: int) -> Iterator[tuple[Tensor, ...]]:
    """A sample's first chunk is shorter, so that a result that isn't summed over voxels shows by its shape."""
    for sample in zip(*(as_rows(plain_tensor(each)) for each in tensors), strict=True):
        voxels = len(sample[0])
        step = 2 * chunk_rows(sample[0], num_classes)  # each chunk costs autograd some time and memory
        starts = [*range(min(step, voxels) // 3 + 1, voxels, step)]
        sizes = [stop - start for start, stop in zip([0, *starts], [*starts, voxels], strict=True)]
        yield from zip(*(each.split(sizes) for each in sample), strict=True)


def _widened(result: Tensor) -> Tensor:
    """A running 32-bit sum drifts."""
    return result.double() if torch.is_floating_point(result) and result.is_cpu else result
