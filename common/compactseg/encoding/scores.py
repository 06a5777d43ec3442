"""Class scores that aren't stored."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import monai
import torch
from monai.data import MetaTensor
from torch import Tensor
from torch.utils._pytree import tree_map_only

from compactseg.encoding.endings import Ending
from compactseg.errors import InputError, warn_at_once
from compactseg.kernels.devices import autocast

# A warning names the innermost line that lies outside these.
_LIBRARIES = (
    str(Path(torch.__file__).parent),
    str(Path(__file__).parents[1]),
    str(Path(monai.__file__).parent / "data"),
)
_GRAD_FN, _REQUIRES_GRAD = (getattr(Tensor, name).__get__ for name in ("grad_fn", "requires_grad"))
# What can be answered without the values.
_DESCRIPTIONS = {
    *(getattr(Tensor, name).__get__ for name in "shape ndim dtype device layout requires_grad grad_fn".split()),
    *(getattr(Tensor, name).__get__ for name in "is_cpu is_cuda is_meta is_leaf is_sparse is_nested".split()),
    *(getattr(Tensor, name) for name in "size dim ndimension numel __len__ is_floating_point is_complex".split()),
    torch.is_floating_point,
}


@dataclass(frozen=True)
class Form:
    """What a `Scores` stands for.

    Attributes:
        is_sample: it has lost the axis of its batch of one.
        is_softmax: it is the softmax of the ending's scores.
        viewed: the scores that it shares its memory with, and how it is made of them.
    """

    ending: Ending
    is_sample: bool = False
    is_softmax: bool = False
    viewed: tuple[Scores, Callable[[Tensor], Tensor]] | None = None

    def values(self) -> Tensor:
        with autocast(self.ending.features.device, False):
            scores = self.ending.whole()
        scores = scores.softmax(1) if self.is_softmax else scores
        return scores[0] if self.is_sample else scores


class Scores(Tensor):
    """A network's output. It has the shape of the class scores, (batch, classes, *space), and holds only features.

    Our losses, decoders and inferers take the features. Code that we don't know gets the real scores, with their
    gradients, and a warning says what they cost.
    """

    __slots__ = (
        "form",
        "_real",
        "_node",
        "_features_version",
    )  # MONAI copies all other attributes from tensor to tensor
    form: Form
    _real: Tensor | None
    _node: Any
    _features_version: int

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        """Code that builds a tensor of its input's class gets an ordinary one."""
        return (MetaTensor if issubclass(cls, MetaTensor) else Tensor)(*arguments, **keywords)

    @staticmethod
    def of(form: Form | Ending, like: Tensor | None = None) -> Scores:
        """With the metadata of `like`, if that is a MetaTensor."""
        form = form if isinstance(form, Form) else Form(form)
        if not torch.is_grad_enabled() and any(each.requires_grad for each in form.ending.tensors()):
            form = replace(form, ending=form.ending.mapped(Tensor.detach))
        scores = _Deferred.apply(MetaScores if isinstance(like, MetaTensor) else Scores, form, *form.ending.tensors())
        scores._node = scores._own(_GRAD_FN)
        scores._features_version = _version_of(form.ending)
        return scores.copy_meta_from(like) if isinstance(like, MetaTensor) else scores

    def _own(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            return function(self, *arguments, **keywords)

    @property
    def is_flat(self) -> bool:
        """Whether its features still stand for it. Once its real scores exist, they may have been changed."""
        is_own = self._real is None and self._has_own_node()
        return is_own and (self.form.viewed is None or self.form.viewed[0].is_flat)

    def _has_own_node(self) -> bool:
        """Someone's autograd function may have returned it. DistributedDataParallel's hands on a plain copy."""
        if _version_of(self.form.ending) != self._features_version:
            raise InputError("the features behind these scores have been changed in place; give the last layer a copy")
        node = self._own(_GRAD_FN)
        if node is not self._node and type(node).__name__ == "_DDPSinkBackward":
            for form in (each.form for each, _ in node.next_functions if hasattr(each, "form")):
                if _is_detached_from(self.form, form):
                    self.form = replace(form, ending=form.ending.mapped(lambda each: _Tied.apply(each, self)))
                    self._node = node
        return node is self._node

    def real_scores(self) -> Tensor:
        if self._real is None:
            with torch.inference_mode(False), torch.set_grad_enabled(self._own(_REQUIRES_GRAD)):
                real = self._computed()
                self._real = MetaTensor(real.as_subclass(Tensor)) if isinstance(self, MetaTensor) else real
        if isinstance(self, MetaTensor):
            self._real.__dict__ = self.__dict__
        return self._real

    def _computed(self) -> Tensor:
        if not self._has_own_node():
            self._warn()
            return self._own(Tensor.clone)
        if self.form.viewed:
            scores, view = self.form.viewed
            return view(scores.real_scores().as_subclass(Tensor))
        self._warn()
        return self.form.values()

    def _warn(self) -> None:
        frames = traceback.extract_stack()
        frame = next((each for each in reversed(frames) if not each.filename.startswith(_LIBRARIES)), frames[0])
        line = f"{frame.filename}, line {frame.lineno}"
        ending = self.form.ending
        if line not in ending.warned:
            ending.warned.add(line)
            mib = math.ceil(math.prod(ending.shape) * ending.dtype.itemsize / 2**20)
            warn_at_once(
                f"{line}: it needs the dense scores of all {ending.shape[1]} classes, so they are stored. They take "
                f"{mib:,} MiB, and a few times that in a loss"
            )

    def as_subclass(self, cls: type[Tensor]) -> Any:
        if cls not in (Tensor, MetaTensor) or not self.is_flat:
            return self.real_scores().as_subclass(cls)
        return Scores.of(
            replace(self.form, viewed=(self, Tensor.contiguous)), MetaTensor([]) if cls is MetaTensor else None
        )

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return outside_graphs(_call)(function, args, kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """For what passes `__torch_function__` by, as TorchScript does. Autograd then goes through `_Deferred`."""

        def values(scores: Scores) -> Tensor:
            return scores.form.values() if scores._real is None else scores._real.as_subclass(Tensor)

        args, kwargs = tree_map_only(Scores, values, (args, kwargs or {}))
        return function(*args, **kwargs)


class MetaScores(Scores, MetaTensor):
    """The scores for a MetaTensor."""


def _call(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    from compactseg.encoding.flat_operations import FLAT  # which makes Scores in turn

    first = args[0] if args else None
    if function in _DESCRIPTIONS and isinstance(first, Scores) and first._real is None:
        return first._own(function, *args[1:], **kwargs)
    if function in FLAT and (result := FLAT[function](function, *args, **kwargs)) is not None:
        return result
    args, kwargs = tree_map_only(Scores, Scores.real_scores, (args, kwargs))
    return function(*args, **kwargs)


class _Deferred(torch.autograd.Function):
    """Gives the scores their place in the graph, for code that passes `__torch_function__` by."""

    @staticmethod
    def forward(ctx: Any, kind: type[Scores], form: Form, *tensors: Tensor) -> Scores:
        ctx.form = form
        ctx.set_materialize_grads(False)
        ending = form.ending
        shape = ending.shape[form.is_sample :]
        scores = Tensor._make_wrapper_subclass(kind, shape, dtype=ending.dtype, device=ending.features.device)
        scores.form = form
        scores._real = None
        return scores

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        ending = ctx.form.ending.mapped(lambda each: each.detach().requires_grad_(each.requires_grad))
        wanted = [each for each in ending.tensors() if each.requires_grad]
        with torch.enable_grad():
            found = iter(
                torch.autograd.grad(replace(ctx.form, ending=ending).values(), wanted, grad, allow_unused=True)
            )
        return None, None, *(next(found) if each.requires_grad else None for each in ending.tensors())


def _version_of(ending: Ending) -> int:
    return 0 if ending.features.is_inference() else ending.features._version


def _is_detached_from(copy: Form, form: Form) -> bool:
    kinds = [(each.is_sample, each.is_softmax, each.ending.shape, each.ending.dtype) for each in (copy, form)]
    places = [[tensor.data_ptr() for tensor in each.ending.tensors()] for each in (copy, form)]
    return kinds[0] == kinds[1] and places[0] == places[1]


class _Tied(torch.autograd.Function):
    """A tensor whose backward pass also visits another one's, without a gradient for it."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, other: Tensor) -> Tensor:
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad, None


def outside_graphs(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which `torch.compile` is to leave alone. Marking it for good would import that compiler."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def flat_ending(output: object) -> Ending | None:
    """That of a batch of scores which haven't been computed. None for anything else."""
    if isinstance(output, Scores) and output.is_flat and not output.form.is_sample and not output.form.is_softmax:
        return output.form.ending
    return None


def features_of(output: Tensor) -> Tensor:
    """The narrow tensor behind a `Segmenter`'s output. An exported network gives that itself."""
    if not isinstance(output, Scores):
        return output
    if output.form.is_softmax or output.form.is_sample or (output._real is not None and output._real._version):
        raise InputError("these scores have been changed, so only a dense loss or decoder can take them")
    return output.form.ending.features
