"""A checksum of a model, by which a result is known to be current."""

from __future__ import annotations

import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from enum import Enum
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import torch
from torch import nn

_PLAIN = (str, bytes, int, float, complex, range, slice, Enum, np.generic, np.dtype, torch.dtype, type(None))
_LIBRARIES = ("compactseg", "torch", "monai", "numpy", "scipy", "nibabel", "nnunetv2", *sys.stdlib_module_names)
# Of a layer's private fields only these hold anything of the model's.
_OF_LAYERS = ("_parameters", "_buffers", "_modules")
_HOOKS = ("_forward_hooks", "_forward_pre_hooks")


def fingerprint(*parts: object) -> str:
    """Of all the weights, settings and users' code inside some objects. It doesn't depend on where they came from."""
    digest = hashlib.sha256()
    for piece in _pieces(parts, {}):
        digest.update(piece)
        digest.update(b"|")
    return digest.hexdigest()


def _pieces(value: Any, seen: dict[int, object]) -> Iterator[bytes]:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, _PLAIN):
        yield ascii(value).encode()
    elif isinstance(value, set | frozenset):
        yield from sorted(b"".join(_pieces(each, seen)) for each in value)
    elif isinstance(value, list | tuple | Mapping):
        yield b"%d" % len(value)
        for each in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(each, seen)
    elif hasattr(value, "fingerprint") and not inspect.isclass(value):
        yield value.fingerprint().encode()
    elif id(value) not in seen:
        seen[id(value)] = value
        yield from _pieces(_content(value), seen)


def _is_users(definition: Any) -> bool:
    """A library's code is known by its name, and anybody else's by what it does."""
    return str(getattr(definition, "__module__", None) or "builtins").partition(".")[0] not in _LIBRARIES


def _content(value: Any) -> list[Any]:
    """All that decides what an object does."""
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType) and _is_users(value):
        used = inspect.getclosurevars(value)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, used.nonlocals, sorted(used.globals.items())]
    if inspect.isclass(value) and _is_users(value):
        members = {name: each for name, each in vars(value).items() if inspect.isroutine(each) or name[0] != "_"}
        return [value.__qualname__, value.__bases__, {k: getattr(v, "__func__", v) for k, v in members.items()}]
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value) or isinstance(value, np.ufunc):
        return [getattr(value, "__qualname__", value.__name__)]
    return [type(value), _fields(value)]


def _fields(value: Any) -> dict[str, Any]:
    fields = getattr(value, "__dict__", {})
    if isinstance(value, nn.Module):
        hooks = {name: [each for each in fields[name].values() if _is_users(each)] for name in _HOOKS}
        own = {name: each for name, each in fields.items() if name in _OF_LAYERS or name[0] != "_"}
        return own | hooks | {"training": None}
    return {name: each for name, each in fields.items() if name[0] != "_" or _is_users(type(value))}
