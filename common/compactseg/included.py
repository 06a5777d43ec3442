"""The trained models that come with compactseg, which options take by their names."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import json
import shlex
from pathlib import Path

from compactseg.errors import InputError
from compactseg.files import user_path

INCLUDED = ("brain", "schaefer")


def model_path(option: str, value: object) -> Path:
    """The path that an option gives, or the folder of the included model that it names. A model of the user's wins."""
    path = user_path(value, option)
    is_own = any((path / each).exists() for each in ("configs", "plans.json"))
    return path if is_own or str(value) not in INCLUDED else included_model(str(value))


def included_model(name: str) -> Path:
    """The bundle in the distribution compactseg-brain, or else the one in the checkout that this code runs from."""
    spec = importlib.util.find_spec(f"compactseg_{name}")
    installed = [Path(each) for each in spec.submodule_search_locations or ()] if spec else []
    for folder in (*installed, Path(__file__).parents[2] / "bundles" / f"{name}_parcellation"):
        if (folder / "models" / "model.pt").is_file():
            return folder
    raise InputError(
        f"the {name} model isn't installed. Its weights are CC BY-NC, and so come apart from the code. Name a model "
        f"with --model, or run: pip install {_weights_source()}"
    )


def _weights_source() -> str:
    """Beside wherever the code was installed from."""
    try:
        origin = json.loads(importlib.metadata.distribution("compactseg").read_text("direct_url.json") or "{}")
    except importlib.metadata.PackageNotFoundError:
        origin = {}
    if "vcs_info" in origin:
        return shlex.quote(f"git+{origin['url']}@{origin['vcs_info']['commit_id']}#subdirectory=weights")
    if "dir_info" in origin:
        return shlex.quote(f"{origin['url']}/weights")
    return "./weights (in a checkout of compactseg), or the wheel compactseg_brain that came with the code's"
