"""A bundle's files, in today's format."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from compactseg.bundle.configs import make_configs
from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.metadata import read_metadata, stored_metadata
from compactseg.bundle.references import Config
from compactseg.files import checksum_of, sha256
from compactseg.formats.text import read_structured
from compactseg.inference.stages import FOLDER
from compactseg.migration.configs import current_config, is_current

# What is shared is listed, so that nothing else can slip in: no cache, checkpoint, case name or scan.
_SCRIPTS = "scripts/**/*.py"
_SHARED = (
    "LICENSE",
    _SCRIPTS,
    *(f"configs/*.{ending}" for ending in ("json", "yaml", "conf")),
    *(f"docs/*.{ending}" for ending in ("md", "txt", "png")),
    *(f"models/{name}" for name in ("model.pt", "codebook.yaml", "model.ts", "model.onnx", "decoder.onnx")),
)


@dataclass(frozen=True)
class BundleSource:
    """A bundle's metadata and configs. Those of an older format have been migrated, in memory.

    Attributes:
        configs: by their files' names.
        lost: a line for each of the user's edits that the migration couldn't carry over.
    """

    metadata: dict[str, Any]
    configs: dict[str, Config]
    lost: list[str]

    @classmethod
    def read(cls, folder: Path) -> BundleSource:
        metadata = read_metadata(folder)
        today = make_configs(ENCODINGS.get(metadata["compactseg"].get("encoding"), ENCODINGS["onehot"]))
        paths = [folder / "configs" / name for name in today]
        configs = {path.name: read_structured(path) for path in paths if path.is_file()}
        lost = []
        for name, config in configs.items():
            if not is_current(config):
                configs[name], edits = current_config(config, today[name], stored_metadata(folder))
                lost += [f"{folder / 'configs' / name}: the edit of {each} can't be carried over" for each in edits]
        return cls(metadata, configs, lost)


def shared_files(bundle: Path) -> list[Path]:
    """With those of its first stage."""
    files = {path for pattern in _SHARED for path in bundle.glob(pattern) if not path.name.startswith(".")}
    return sorted(files) + (shared_files(bundle / FOLDER) if (bundle / FOLDER).is_dir() else [])


def scripts_checksum(bundle: Path) -> str:
    return checksum_of([(path.relative_to(bundle).as_posix(), sha256(path)) for path in sorted(bundle.glob(_SCRIPTS))])


def model_checksum(bundle: Path) -> str:
    """Of the weights, the plan and the scripts, as far as the bundle has them."""
    files = [bundle / "models" / "model.pt", bundle / "configs" / "metadata.json"]
    return checksum_of([sha256(path) for path in files if path.is_file()], scripts_checksum(bundle))
