"""What only `torch.compile` needs. Importing it loads that compiler, which takes over a second."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.assume_constant_result
def as_constant(function: Callable[..., str], *arguments: Any) -> str:
    """The function runs while a graph is compiled, and the graph keeps its result."""
    return function(*arguments)
