"""Endings: all that is needed to compute a network's class scores, whole or a few voxels at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from compactseg.kernels.chunks import as_rows, chunk_rows, for_rows, precise
from compactseg.kernels.softmax import best_row

# Gives the scores of some neighbouring voxels, (voxels, classes), in at least 32 bits. Gradients reach its arguments.
Piece = partial[Tensor]


@dataclass(frozen=True, kw_only=True, eq=False)
class Ending:
    """Base of all endings. Its weights are copies, as an optimiser changes the network's own in place.

    Attributes:
        features: what the last layers read, with the batch for its first axis.
        shape: that of the scores, (batch, classes, *space).
        dtype: theirs.
        warned: the lines that have been told what this layer's scores cost. It also tells one layer from another.
    """

    features: Tensor
    shape: tuple[int, ...]
    dtype: torch.dtype
    warned: set[str]

    def whole(self) -> Tensor:
        """The scores, with their gradients."""
        raise NotImplementedError

    def pieces(self, sample: int) -> Iterator[Piece]:
        """All of one sample's voxels, in their order."""
        yield partial(lambda own: precise(as_rows(own.whole())[0]), self.samples(slice(sample, sample + 1)))

    def samples(self, part: slice) -> Self:
        features = self.features[part]
        return replace(self, features=features, shape=(len(features), *self.shape[1:]))

    def best_classes(self, sample: int) -> Tensor:
        return torch.cat([piece().argmax(1) for piece in self.pieces(sample)])

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """With a function applied to each of its tensors."""
        return with_tensors_changed(self, change)

    def tensors(self) -> list[Tensor]:
        return tensors_in(self)


def with_tensors_changed(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy of an ending, of a piece, or of a list that holds such."""
    changed = partial(with_tensors_changed, change=change)
    if type(value) in (list, tuple):
        return type(value)(map(changed, value))
    if isinstance(value, partial):
        return partial(value.func, *changed(value.args), **value.keywords)
    if isinstance(value, Ending):
        return replace(value, **{each.name: changed(getattr(value, each.name)) for each in fields(value)})
    return change(value) if isinstance(value, Tensor) else value


def tensors_in(value: Any) -> list[Tensor]:
    found: list[Tensor] = []
    with_tensors_changed(value, lambda each: found.append(each) or each)  # type: ignore[func-returns-value]
    return found


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearEnding(Ending):
    """A convolution of size 1, with a weight of (classes, channels) and a bias of (classes)."""

    weight: Tensor
    bias: Tensor

    @classmethod
    def of(cls, features: Tensor, weight: Tensor, bias: Tensor, warned: set[str]) -> LinearEnding:
        shape = (len(features), len(weight), *features.shape[2:])
        return cls(
            features=features,
            shape=shape,
            dtype=features.dtype,
            warned=warned,
            weight=weight.clone(),
            bias=bias.clone(),
        )

    def whole(self) -> Tensor:
        return linear_scores(self.features, self.weight, self.bias).to(self.dtype)

    def pieces(self, sample: int) -> Iterator[Piece]:
        rows = as_rows(self.features)[sample]
        weight, bias = (for_rows(each, rows) for each in (self.weight, self.bias))

        def scores(chunk: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
            return torch.addmm(bias, precise(chunk), weight.T)

        # Each chunk costs autograd some time and memory.
        return (partial(scores, chunk, weight, bias) for chunk in rows.split(4 * chunk_rows(rows, len(weight))))

    def best_classes(self, sample: int) -> Tensor:
        return best_row(as_rows(self.features)[sample], self.weight, self.bias)


@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionEnding(Ending):
    """Any function of the features and some weights."""

    function: Callable[..., Tensor]
    weights: tuple[Tensor, ...]

    @classmethod
    def of(
        cls,
        features: Tensor,
        function: Callable[..., Tensor],
        weights: Sequence[Tensor],
        classes: int,
        warned: set[str],
    ) -> FunctionEnding:
        shape = (len(features), classes, *features.shape[2:])
        copies = tuple(each.clone() for each in weights)
        return cls(
            features=features, shape=shape, dtype=features.dtype, warned=warned, function=function, weights=copies
        )

    def whole(self) -> Tensor:
        return self.function(self.features, *self.weights).to(self.dtype)


@dataclass(frozen=True, kw_only=True, eq=False)
class StackedEnding(Ending):
    """Several outputs along a second axis, as DynUNet gives those of its deep supervision."""

    parts: tuple[Ending, ...]

    def whole(self) -> Tensor:
        return torch.stack([part.whole() for part in self.parts], 1).to(self.dtype)


def slab_bounds(planes: int, values_a_plane: int, most_values: int) -> Iterator[tuple[int, int]]:
    """The start and stop of each of some slabs that are about equally thick."""
    count = min(planes, -(-planes * values_a_plane // most_values))
    return itertools.pairwise(planes * each // count for each in range(count + 1))


def linear_scores(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    columns = weight.to(features.dtype).expand(len(features), -1, -1)
    scores = torch.baddbmm(bias.to(features.dtype)[:, None], columns, features.flatten(2))
    return scores.unflatten(2, features.shape[2:])
