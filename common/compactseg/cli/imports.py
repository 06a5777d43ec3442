"""Importing MONAI without the libraries that it loads and that a command hardly ever uses. They take half its time.

While MONAI is imported, each of those is a stand-in that imports the real one when it is first used.
"""

from __future__ import annotations

import gc
import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any

_DEFERRED = (
    *("torch.distributed.optim", "torch.utils.tensorboard", "torch.onnx"),
    *("scipy.signal", "scipy.stats", "matplotlib", "matplotlib.pyplot", "pandas", "requests", "jsonschema"),
    *("sklearn", "sklearn.metrics", "sklearn.linear_model", "huggingface_hub", "onnx", "onnxruntime", "mlflow"),
)


class _DeferredName:
    """A function or a class of a module that hasn't been imported."""

    def __init__(self, module: str, name: str) -> None:
        self._place = (module, name)

    def _real(self) -> Any:
        return getattr(importlib.import_module(self._place[0]), self._place[1])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real(), name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._real()(*arguments, **keywords)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self._real())


class _DeferredModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is not self:
            return getattr(importlib.import_module(self.__name__), name)
        if name.startswith("__"):
            raise AttributeError(name)
        return _DeferredName(self.__name__, name)


def import_monai() -> None:
    """It changes nothing in a process that has imported MONAI already."""
    if "monai" in sys.modules:
        return
    gc.disable()  # all that is made here stays, so looking for garbage among it is lost time, now and at the exit
    importlib.import_module("torch")
    names = [name for name in _DEFERRED if name not in sys.modules and importlib.util.find_spec(name.partition(".")[0])]
    sys.modules.update({name: _DeferredModule(name) for name in names})
    try:
        importlib.import_module("monai")
    except Exception:  # another release may need more of one of them at once
        failed = [name for name in sys.modules if name.partition(".")[0] in ("monai", "ignite")]
        names += failed
    finally:
        for name in names:
            del sys.modules[name]
        gc.freeze()
        gc.enable()
