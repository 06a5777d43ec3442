"""Files of tensors: weights and checkpoints."""

from __future__ import annotations

import io
import pickle
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch
from torch import nn

from compactseg.errors import InputError


def tensor_bytes(content: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()  # torch's own writer would hide the cause of a failed write
    torch.save(content, buffer)
    return buffer.getvalue()


@contextmanager
def verified(path: Path) -> Iterator[IO[bytes]]:
    """A copy of a file of torch's, made of its members once their checksums have been tested.

    torch tests none, and its own zip reader acts on fields that no checksum covers.
    """
    with open(path, "rb") as file:
        if file.read(2) != b"PK":  # torch's older format, a pickle, has no checksums
            file.seek(0)
            yield file
            return
        with tempfile.SpooledTemporaryFile(2**26) as copy:
            with zipfile.ZipFile(file) as archive, zipfile.ZipFile(copy, "w") as fresh:
                entries = archive.infolist()
                has_checksums = any(entry.CRC for entry in entries)  # torch can be told to write none
                for entry in entries if has_checksums else ():
                    with archive.open(entry) as member, fresh.open(entry.filename, "w", force_zip64=True) as target:
                        shutil.copyfileobj(member, target, 2**20)
            result: IO[bytes] = copy if has_checksums else file
            result.seek(0)
            yield result


def load_tensors(path: Path) -> dict[str, Any]:
    """Load without running any code. What torch refuses to unpickle is raised as it is."""
    try:
        with verified(path) as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception:  # a damaged pickle can fail in any way
        content = None
    if not isinstance(content, dict):
        raise _unreadable(path)
    return content


def read_tensors(path: Path) -> dict[str, Any]:
    """A file of ours."""
    try:
        return load_tensors(path)
    except pickle.UnpicklingError:
        raise _unreadable(path) from None


def _unreadable(path: Path) -> InputError:
    return InputError(f"{path}: can't be read; it is truncated, damaged or no file of tensors")


def weights_bytes(network: nn.Module) -> bytes:
    """A flat state dict that loads on any device."""
    return tensor_bytes({key: tensor.cpu().contiguous() for key, tensor in network.state_dict().items()})
