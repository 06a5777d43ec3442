"""The operations that `Scores` take without being computed. Each gives None for arguments that need the real ones."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from monai.data import MetaTensor
from torch import Tensor
from torch.nn import functional as F

from compactseg.encoding import score_sums
from compactseg.encoding.endings import LinearEnding, StackedEnding
from compactseg.encoding.scores import Form, Scores, flat_ending
from compactseg.kernels.devices import autocast

FLAT: dict[Any, Callable[..., Any]] = {}


def _stands_for(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register an operation whose first argument is the scores. It is also given the function that was called."""

    def register(operation: Callable[..., Any]) -> Callable[..., Any]:
        def checked(function: Any, scores: Any = None, *arguments: Any, **keywords: Any) -> Any:
            if not isinstance(scores, Scores) or not scores.is_flat or "out" in keywords:
                return None
            return operation(function, scores, *arguments, **keywords)

        FLAT.update(dict.fromkeys(functions, checked))
        return operation

    return register


def _stand_in(scores: Scores) -> Tensor:
    """A tiny tensor with the same batch, axes, type and metadata, on which torch and MONAI can work out the rest."""
    tiny = torch.zeros(len(scores), *[1] * (scores.ndim - 1), dtype=scores.dtype, device=scores.device)
    return MetaTensor(tiny).copy_meta_from(scores) if isinstance(scores, MetaTensor) else tiny


def _is_class_axis(scores: Scores, dim: Any) -> bool:
    is_plain = isinstance(dim, int) and not isinstance(scores.form.ending, StackedEnding)
    return is_plain and dim in ((0, -scores.ndim) if scores.form.is_sample else (1, 1 - scores.ndim))


@_stands_for(Tensor.detach, torch.detach)
def _detach(function: Any, scores: Scores) -> Scores:
    ending = scores.form.ending.mapped(Tensor.detach)
    return Scores.of(replace(scores.form, ending=ending, viewed=(scores, Tensor.detach)), scores)


@_stands_for(Tensor.contiguous)
def _contiguous(function: Any, scores: Scores, memory_format: Any = torch.contiguous_format) -> Scores | None:
    return scores if memory_format == torch.contiguous_format else None


@_stands_for(Tensor.clone, torch.clone)
def _clone(function: Any, scores: Scores, **keywords: Any) -> Scores | None:
    return None if keywords else Scores.of(replace(scores.form, viewed=None), scores)


@_stands_for(Tensor.to, Tensor.float, Tensor.cpu, Tensor.cuda)
def _to(function: Any, scores: Scores, *arguments: Any, **keywords: Any) -> Scores | None:
    if keywords.get("memory_format", torch.contiguous_format) not in (torch.contiguous_format, torch.preserve_format):
        return None
    if any(isinstance(each, Scores) for each in arguments):
        return None
    tiny = _stand_in(scores).as_subclass(Tensor)
    moved = function(tiny, *arguments, **keywords)
    if moved is tiny:
        return scores
    if moved.dtype not in (scores.dtype, torch.float32):
        return None
    ending = replace(scores.form.ending.mapped(lambda each: each.to(moved.device)), dtype=moved.dtype)
    return Scores.of(replace(scores.form, ending=ending, viewed=None), scores)


@_stands_for(Tensor.__getitem__)
def _index(function: Any, scores: Scores, index: Any) -> Scores | None:
    """Into the batch, or into the levels of a stack."""
    form = scores.form
    first, *others = index if isinstance(index, tuple) and index else [index]
    viewed = (scores, lambda real: real[index])
    if isinstance(form.ending, StackedEnding):
        is_level = isinstance(first, slice) and first == slice(None) and others and type(others[0]) is int
        if not is_level or not _take_all(others[1:]):
            return None
        return Scores.of(Form(replace(form.ending.parts[others[0]], dtype=scores.dtype), viewed=viewed), scores)
    if form.is_sample or type(first) not in (int, slice) or not _take_all(others):
        return None
    like = _stand_in(scores)[index]
    part = first if isinstance(first, slice) else slice(first % len(scores), first % len(scores) + 1)
    ending = form.ending.samples(part)
    return Scores.of(replace(form, ending=ending, is_sample=isinstance(first, int), viewed=viewed), like)


def _take_all(indices: Sequence[Any]) -> bool:
    return all(each is Ellipsis or (isinstance(each, slice) and each == slice(None)) for each in indices)


@_stands_for(Tensor.unbind, torch.unbind)
def _unbind(function: Any, scores: Scores, dim: int = 0) -> tuple[Tensor, ...] | None:
    is_stack = isinstance(scores.form.ending, StackedEnding)
    if scores.form.is_sample or dim != is_stack:
        return None
    return tuple(scores[:, each] if is_stack else scores[each] for each in range(scores.shape[dim]))


@_stands_for(Tensor.softmax, torch.softmax, F.softmax)
def _softmax(function: Any, scores: Scores, dim: Any = None, *others: Any, **keywords: Any) -> Scores | None:
    if others or keywords.get("dtype") or scores.form.is_softmax or not _is_class_axis(scores, dim):
        return None
    ending = replace(scores.form.ending, dtype=_stand_in(scores).softmax(0).dtype)  # autocast may widen it
    return Scores.of(replace(scores.form, ending=ending, is_softmax=True, viewed=None), scores)


@_stands_for(Tensor.argmax, torch.argmax)
def _argmax(function: Any, scores: Scores, dim: Any = None, keepdim: bool = False, **keywords: Any) -> Tensor | None:
    if keywords or not _is_class_axis(scores, dim) or not scores.numel():
        return None
    ending = scores.form.ending
    with torch.no_grad(), autocast(scores.device, False):
        classes = torch.stack(list(map(ending.best_classes, range(ending.shape[0]))))
    shape = (ending.shape[0], *[1] * keepdim, *ending.shape[2:])
    classes = classes.view(shape[scores.form.is_sample :])
    return MetaTensor(classes).copy_meta_from(scores) if isinstance(scores, MetaTensor) else classes


@_stands_for(F.interpolate)
def _interpolate(function: Any, scores: Scores, *arguments: Any, **keywords: Any) -> Scores | None:
    """It commutes with a convolution of size 1. That pays only where it enlarges levels for deep supervision."""
    ending = flat_ending(scores)
    if not isinstance(ending, LinearEnding) or ending.features.shape[1] > 4 * ending.shape[1] + 64:
        return None
    features = function(ending.features, *arguments, **keywords)
    return Scores.of(replace(ending, features=features, shape=(*ending.shape[:2], *features.shape[2:])), scores)


@functools.partial(FLAT.__setitem__, torch.stack)
def _stack(function: Any, tensors: Sequence[Tensor] = (), dim: int = 0, **keywords: Any) -> Scores | None:
    parts = [part for part in map(flat_ending, tensors) if part and not isinstance(part, StackedEnding)]
    if keywords or dim != 1 or len(parts) < len(tensors) or len({(each.shape, each.dtype) for each in parts}) != 1:
        return None
    first = parts[0]
    shape = (first.shape[0], len(parts), *first.shape[1:])
    stack = StackedEnding(
        features=first.features, shape=shape, dtype=first.dtype, warned=first.warned, parts=tuple(parts)
    )
    return Scores.of(stack, tensors[0])


@_stands_for(F.cross_entropy)
def _cross_entropy(
    function: Any,
    scores: Scores,
    target: Tensor,
    weight: Tensor | None = None,
    size_average: bool | None = None,
    ignore_index: int = -100,
    reduce: bool | None = None,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
) -> Tensor | None:
    ending = flat_ending(scores)
    if ending is None or isinstance(ending, StackedEnding) or size_average is not None or reduce is not None:
        return None
    is_label_map = target.dtype == torch.long and target.shape == (len(scores), *scores.shape[2:])
    has_usual_weight = weight is None or weight.shape == scores.shape[1:2]
    if not is_label_map or not has_usual_weight or reduction not in ("none", "mean", "sum"):
        return None
    return score_sums.cross_entropy(ending, target, weight, ignore_index, reduction, label_smoothing)
