"""The back ends' operations as operators of torch, so that `torch.compile` can put them into its graphs."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

from compactseg.kernels.back_end import Gradients
from compactseg.kernels.devices import autocast, made_current

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def operator(
    empty_results: Callable[..., Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Register a function as `torch.ops.compactseg.<its name>`, which runs without autocast.

    Outside a compiled graph the function is called directly, so that profilers and dispatch modes see its own work.

    Args:
        empty_results: takes the same arguments, and gives tensors of the results' shapes, strides and types.
    """

    def register(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            first = next(each for each in arguments if isinstance(each, Tensor))
            with autocast(first.device, False), made_current(first.device):
                return function(*arguments, **keywords)

        def run_in_graph(*arguments: Any) -> Any:
            shapes_only = [each.to("meta") if isinstance(each, Tensor) else each for each in arguments]
            return _with_strides_of(cast(Any, run)(*arguments), empty_results(*shapes_only))

        name = f"compactseg::{function.__name__.lstrip('_')}"
        schema = torch.library.infer_schema(function, mutates_args=())
        registered = torch.library.custom_op(name, run_in_graph, mutates_args=(), schema=schema)
        registered.register_fake(empty_results)

        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            if torch.compiler.is_compiling():
                return registered(*arguments, **keywords)
            return run(*arguments, **keywords)

        return call

    return register


def empty_gradients(back_end: str, input: Tensor, weight: Tensor, bias: Tensor, *_: Any) -> Gradients:
    """The `empty_results` of an operator that gives a layer's gradients."""
    return torch.empty_like(input), weight.new_empty(weight.shape), bias.new_empty(bias.shape)


def empty_classes(back_end: str, rows: Tensor, *_: Any) -> Tensor:
    """The `empty_results` of an operator that decodes."""
    return rows.new_empty(rows.shape[0], dtype=torch.long)


def _with_strides_of(results: Any, promised: Any) -> Any:
    """A graph relies on the strides that it was promised, whichever back end runs."""
    if not isinstance(results, Tensor):
        return tuple(_with_strides_of(*pair) for pair in zip(results, promised, strict=True))
    if results.stride() == promised.stride() and not results.storage_offset():
        return results
    return torch.empty_like(promised, device=results.device).copy_(results)


def differentiable_gradients(
    definition: Callable[..., Any], inputs: Sequence[Any], grads: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """The gradients of an operation by its dense definition, for a backward pass with `create_graph=True`.

    No back end has second derivatives. The definition has them, at the price of its memory.
    """
    # A view of its own keeps each input's gradient apart from what reaches it through the other inputs.
    wanted = {at: each.view_as(each) for at, each in enumerate(inputs) if getattr(each, "requires_grad", False)}
    with autocast(grads[0].device, False):
        results = definition(*(wanted.get(at, each) for at, each in enumerate(inputs)))
    found = torch.autograd.grad(results, list(wanted.values()), grads, create_graph=True, allow_unused=True)
    by_position = dict(zip(wanted, found, strict=True))
    return tuple(by_position.get(at) for at in range(len(inputs)))
