"""MONAI's sliding window, with scores that aren't stored."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import monai.inferers
import torch
from monai.data.utils import compute_importance_map
from torch import Tensor

from compactseg.converting.unet_ending import UNetEnding
from compactseg.encoding.endings import Ending, LinearEnding, Piece, slab_bounds
from compactseg.encoding.losses import plain_tensor
from compactseg.encoding.scores import Scores, flat_ending
from compactseg.kernels import slabs
from compactseg.kernels.chunks import precise
from compactseg.kernels.devices import return_freed_memory

_SIGNATURE = inspect.signature(monai.inferers.sliding_window_inference)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Blended(Ending):
    """Windows whose scores aren't linear in their features, and so can be blended only as they are computed.

    Attributes:
        features: the weight of each of a window's voxels.
        windows: for each sample, its windows and their first voxels. Those in the padding are negative.
    """

    windows: list[list[tuple[UNetEnding, list[int]]]]

    def samples(self, part: slice) -> Self:
        windows = self.windows[part]
        return replace(self, windows=windows, shape=(len(windows), *self.shape[1:]))

    def _slab(self, sample: int, start: int, stop: int) -> Tensor:
        """(*space, classes)."""
        if self.features.is_cpu:
            return_freed_memory()  # glibc would keep what the last slab's windows have dropped
        box = [(start, stop), *((0, size) for size in self.shape[3:])]
        sums = self.features.new_zeros(*(high - low for low, high in box), self.shape[1])
        totals = torch.zeros_like(sums[..., :1])
        for window, corner in self.windows[sample]:
            spans = zip(box, corner, window.shape[2:], strict=True)
            own = [slice(max(low - at, 0), min(high - at, size)) for (low, high), at, size in spans]
            if own[0].start < own[0].stop:
                there = [
                    slice(at + each.start - low, at + each.stop - low)
                    for each, at, (low, _) in zip(own, corner, box, strict=True)
                ]
                scores = window.slab([range(each.start, each.stop) for each in own])[0].movedim(0, -1)
                weight = self.features[*own, None]
                sums[*there].addcmul_(scores.to(sums), weight)
                totals[*there] += weight
        return sums.div_(totals)

    def _bounds(self) -> Iterator[tuple[int, int]]:
        return slab_bounds(self.shape[2], self.shape[1] * math.prod(self.shape[3:]), 4 * slabs.SLAB_VALUES)

    def pieces(self, sample: int) -> Iterator[Piece]:
        def rows(start: int, stop: int) -> Tensor:
            return precise(self._slab(sample, start, stop).flatten(0, -2))

        return (partial(rows, *each) for each in self._bounds())

    def best_classes(self, sample: int) -> Tensor:
        classes = super().best_classes(sample)
        return_freed_memory()
        return classes

    def whole(self) -> Tensor:
        scores = self.features.new_empty(self.shape, dtype=self.dtype)
        for sample, own in enumerate(scores):
            for start, stop in self._bounds():
                own[:, start:stop] = self._slab(sample, start, stop).movedim(-1, 0)
        return scores


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and torch.equal(first, second)


class _Unlike(Exception):
    """The predictor's outputs can't be blended without being computed."""


class _NarrowPredictor:
    """Gives MONAI the features to blend, or else one channel that stands in for a window which is kept."""

    def __init__(self, predictor: Callable[..., Any], with_coord: bool) -> None:
        self.predictor = predictor
        self.with_coord = with_coord
        self.first: Ending | None = None
        self.is_dense = False
        self.windows: list[tuple[UNetEnding, Sequence[slice]]] = []

    def __call__(self, windows: Tensor, places: Sequence[Sequence[slice]], *arguments: Any, **keywords: Any) -> Any:
        if windows.is_cpu:
            return_freed_memory()  # glibc would keep what the last window has dropped
        output = self.predictor(windows, *[places] * self.with_coord, *arguments, **keywords)
        ending = flat_ending(output)
        is_kept = isinstance(ending, UNetEnding) and ending.shape[2:] == windows.shape[2:] and not output.requires_grad
        if self.is_dense or not (is_kept or isinstance(ending, LinearEnding)):
            if self.first:
                raise _Unlike
            self.is_dense = True
            return output
        self.first = self.first or ending
        assert ending is not None
        assert self.first is not None
        if not isinstance(ending, UNetEnding):
            if ending.warned is not self.first.warned:
                raise _Unlike
            return ending.features.clone()  # MONAI weights them in place
        known = self.first.tensors()  # every window comes with a copy of the weights, and one is enough
        ending = ending.mapped(lambda own: next((each for each in known if _are_equal(own, each)), own))
        self.windows += [(ending.samples(slice(at, at + 1)), list(place)) for at, place in enumerate(places)]
        return windows.new_zeros(len(windows), 1, *windows.shape[2:])


def _blended(narrow: _NarrowPredictor, like: Tensor, given: dict[str, Any]) -> _Blended:
    first = narrow.windows[0][0]
    size = first.shape[2:]
    weight = given["roi_weight_map"]
    if weight is None:
        weight = compute_importance_map(size, given["mode"], given["sigma_scale"], dtype=like.dtype)
    padding = [max(roi - side, 0) // 2 for roi, side in zip(size, like.shape[2:], strict=True)]
    windows: list[list[tuple[UNetEnding, list[int]]]] = [[] for _ in like]
    for window, (sample, _, *place) in narrow.windows:
        windows[sample.start].append(
            (window, [each.start - before for each, before in zip(place, padding, strict=True)])
        )
    shape = (len(like), first.shape[1], *like.shape[2:])
    weight = plain_tensor(weight).reshape(size).to(like.device, like.dtype)
    return _Blended(features=weight, shape=shape, dtype=like.dtype, warned=first.warned, windows=windows)


def sliding_window_inference(*arguments: Any, **keywords: Any) -> Any:
    """MONAI's `sliding_window_inference`. For a converted network, the result is again scores that aren't stored.

    Their `argmax` stays flat, also after `decollate_batch`, `Activations(softmax=True)` and `AsDiscrete(argmax=True)`.

    Args:
        *arguments: MONAI's, which begin with `inputs`, `roi_size`, `sw_batch_size` and `predictor`.
        **keywords: MONAI's, such as `overlap` and `mode`.
    """
    call = _SIGNATURE.bind(*arguments, **keywords)
    call.apply_defaults()
    given = call.arguments
    narrow = _NarrowPredictor(given["predictor"], given["with_coord"])
    if given["process_fn"]:  # it may do anything with the scores
        return monai.inferers.sliding_window_inference(*arguments, **keywords)
    given.update(predictor=narrow, with_coord=True)
    try:
        result: Any = monai.inferers.sliding_window_inference(*call.args, **call.kwargs)
    except _Unlike:
        return monai.inferers.sliding_window_inference(*arguments, **keywords)
    if narrow.first is None:
        return result
    if narrow.windows:
        return Scores.of(_blended(narrow, result, given), result)
    features = plain_tensor(result)
    shape = (len(features), narrow.first.shape[1], *features.shape[2:])
    ending = replace(narrow.first, features=features, shape=shape, dtype=features.dtype)
    return Scores.of(ending.mapped(lambda each: each.to(features.device)), result)


class SlidingWindowInferer(monai.inferers.SlidingWindowInferer):
    """MONAI's inferer of this name, with our `sliding_window_inference`.

    Args:
        *arguments: MONAI's, which begin with `roi_size`.
        **keywords: MONAI's, such as `sw_batch_size` and `overlap`.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)

    def __call__(self, inputs: Tensor, network: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        own = {name: getattr(self, name, None) for name in list(_SIGNATURE.parameters)[:-2]}
        own |= {name: keywords.pop(name) for name in ("device", "buffer_steps", "buffer_dim") if name in keywords}
        if own["device"] is None and self.cpu_thresh is not None and inputs.shape[2:].numel() > self.cpu_thresh:
            own["device"] = "cpu"
        return sliding_window_inference(
            *(own | {"inputs": inputs, "predictor": network}).values(), *arguments, **keywords
        )
