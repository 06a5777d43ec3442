"""The config that MONAI is running, with the user's overrides."""

from __future__ import annotations

import difflib
import inspect
import json
import re
from collections.abc import Iterable
from typing import Any

from monai.bundle import ConfigParser

from compactseg.errors import InputError

LOCAL_OPTIONS = ("dataset_dir", "output_dir", "labels", "split", "codebook_file", "finetune_from", "workers")
_RUNTIME = {"_meta_", "bundle_root", "device", "plan", "settings", "survey", *LOCAL_OPTIONS}


def live_config() -> dict[str, Any]:
    """A copy of the config of the parser that is calling us, without the metadata; empty if none is.

    A component gets no handle on its parser, so the call stack is the only way to it.
    """
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), ConfigParser):
        frame = frame.f_back
    config = frame.f_locals["self"].get() if frame else {}
    return json.loads(json.dumps({key: value for key, value in config.items() if key != "_meta_"}, default=str))


def references(content: Any) -> set[str]:
    """The top-level ids that some part of a config refers to."""
    return set(re.findall(r"@(\w+)", json.dumps(content)))


def definition(config: dict[str, Any], ids: Iterable[str]) -> dict[str, Any]:
    """These ids and all that they refer to, short of the data, the plan and what belongs to one machine."""
    found: set[str] = set()
    pending = set(ids)
    while pending := (pending & config.keys()) - found - _RUNTIME:
        found |= pending
        pending = references([config[key] for key in pending])
    return {key: value for key, value in config.items() if key in found}


def refuse_unused(config: dict[str, Any]) -> None:
    """MONAI takes a mistyped override for a new id. A plain value that nothing refers to can only be that."""
    used = references(config)
    sections = {"": config} | {f"{key}#": config[key] for key in ("train", "validate") if key in config}
    for prefix, section in sections.items():
        for key, value in section.items():
            is_code = re.search(r'"(\$|@|_target_")', json.dumps(value))
            if not is_code and not (prefix and isinstance(value, list)) and (prefix or key not in used):
                close = difflib.get_close_matches(key, sorted(used), 1)
                hint = f"; did you mean --{close[0]}?" if close else ""
                raise InputError(f"--{prefix}{key} is no option of this config{hint}")
