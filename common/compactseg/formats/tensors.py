"""Files of tensors: weights and checkpoints."""

from __future__ import annotations

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import nn

from compactseg.errors import InputError


def tensor_bytes(content: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()  # torch's own writer would hide the cause of a failed write
    torch.save(content, buffer)
    return buffer.getvalue()


def read_tensors(path: Path) -> dict[str, Any]:
    """Load without running any code, after testing the checksums, which torch doesn't."""
    try:
        with zipfile.ZipFile(path) as archive:
            content = None if archive.testzip() else torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, RuntimeError, EOFError, pickle.UnpicklingError, ValueError):
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path}: can't be read; it is truncated, damaged or no file of tensors")
    return content


def weights_bytes(network: nn.Module) -> bytes:
    """A flat state dict that loads on any device."""
    return tensor_bytes({key: tensor.cpu().contiguous() for key, tensor in network.state_dict().items()})
