"""A piece of an ending's scores, computed again in the backward pass."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from compactseg.encoding.endings import tensors_in, with_tensors_changed

_GAP = torch.empty(0)


def recomputed(function: Callable[..., tuple[Tensor, ...]], *arguments: Any) -> tuple[Tensor, ...]:
    """`function(*arguments)`, of which autograd keeps only the arguments. Gradients reach no other tensors.

    torch's `checkpoint` keeps a record of every operation, and the number of pieces grows with the class count.
    """
    return _Recomputed.apply(function, arguments, *tensors_in(arguments))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], arguments: Any, *tensors: Tensor) -> Any:
        ctx.function = function
        ctx.arguments = with_tensors_changed(arguments, lambda _: _GAP)  # only saved tensors are freed after the pass
        ctx.save_for_backward(*tensors)
        return function(*arguments)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = iter(ctx.saved_tensors)
        with torch.enable_grad():
            # A view of its own keeps each one's gradient apart from what reaches it through the others.
            arguments = with_tensors_changed(ctx.arguments, lambda _: next(saved)[...])
            results = ctx.function(*arguments)
        tensors = tensors_in(arguments)
        outputs, given = zip(*(pair for pair in zip(results, grads, strict=True) if pair[0].requires_grad), strict=True)
        wanted = [each for each in tensors if each.requires_grad]
        found = iter(
            torch.autograd.grad(outputs, wanted, given, create_graph=torch.is_grad_enabled(), allow_unused=True)
        )
        return None, None, *(next(found) if each.requires_grad else None for each in tensors)
