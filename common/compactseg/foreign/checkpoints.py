"""Other tools' weights. Their files are pickles, and are read without running anything in them."""

from __future__ import annotations

import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from compactseg.errors import InputError
from compactseg.formats.tensors import load_tensors

# Training logs hold NumPy's numbers, whose module has had two names.
NUMPY_NUMBERS: dict[str, Any] = {"numpy.dtype": np.dtype, "numpy.ndarray": np.ndarray} | {
    f"numpy.{core}.multiarray.{name}": made
    for core in ("core", "_core")
    for name, made in (("scalar", np.float32(0).__reduce__()[0]), ("_reconstruct", np.zeros(0).__reduce__()[0]))
}


def read_checkpoint(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path}: the model's weights are missing")
    allowed: list[Any] = [
        *((made, name) for name, made in NUMPY_NUMBERS.items()),
        *{type(np.dtype(kind)) for kind in "?bBhHiIlLefd"},
    ]
    try:
        with torch.serialization.safe_globals(allowed):
            return load_tensors(path)
    except pickle.UnpicklingError as error:
        named = re.search(r"GLOBAL (\S+)", str(error))
        cause = f"loading it would run {named[1]}" if named else "it is damaged, or holds more than tensors and numbers"
        raise InputError(f"{path}: it is not loaded, as {cause}") from None


def load_foreign_weights(network: nn.Module, weights: dict[str, Any], source: Path) -> None:
    """All of them, or none."""
    try:
        network.load_state_dict({re.sub(r"^(module\.|_orig_mod\.)+", "", key): each for key, each in weights.items()})
    except RuntimeError as error:
        cause = " ".join(str(error).split()[6:])[:200]
        raise InputError(f"{source}: the weights don't match the network: {cause}") from None
