"""The bundle that a training starts from."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from compactseg.bundle.configs import Config
from compactseg.bundle.metadata import read_metadata
from compactseg.formats.text import read_structured, read_text

_CONFIGS = ("train.json", "inference.json", "evaluate.json", "multi_gpu_train.json")


@dataclass(frozen=True)
class BundleSource:
    """What a trained bundle inherits. `configs` go by their files' names, and `folder` is None for a table entry."""

    metadata: dict[str, Any]
    configs: dict[str, Config]
    licence: str
    folder: Path | None = None

    @classmethod
    def read(cls, folder: Path) -> BundleSource:
        metadata = read_metadata(folder)
        configs = {name: read_structured(folder / "configs" / name) for name in _CONFIGS}
        return cls(metadata, configs, read_text(folder / "LICENSE"), folder)

    @property
    def encoding(self) -> str:
        return self.metadata["compactseg"]["encoding"]
