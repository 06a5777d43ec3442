"""The config that MONAI is running, with the user's overrides. Only `wiring`, the configs' door, looks for it."""

from __future__ import annotations

import difflib
import inspect
import json
import re
from collections.abc import Iterable
from typing import Any

from monai.bundle import ConfigParser

from compactseg.errors import InputError

LOCAL_OPTIONS = (
    *("dataset_dir", "output_dir", "labels", "split", "codebook_file", "finetune_from", "workers", "kernels"),
    *("cache_dir", "tissues", "region_from", "region_ids", "region_margin"),
)
_TRACKING = ("tracking_uri", "experiment_name", "run_name", "save_execute_config", "is_not_rank0")
_RUNTIME = {"_meta_", "bundle_root", "device", "plan", "settings", "survey", *LOCAL_OPTIONS}


def live_parser() -> ConfigParser | None:
    """The parser that is calling us. A component gets no handle on it, so the call stack is the only way there."""
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), ConfigParser):
        frame = frame.f_back
    return frame.f_locals["self"] if frame else None


def live_config() -> dict[str, Any]:
    """A copy of that parser's config, without the metadata; empty if no parser is calling."""
    config = parser.get() if (parser := live_parser()) else {}
    return json.loads(json.dumps({key: value for key, value in config.items() if key != "_meta_"}, default=str))


def without_tracking(config: dict[str, Any]) -> dict[str, Any]:
    """Without what `--tracking` adds, which belongs to one run on one machine."""
    kept = {key: value for key, value in config.items() if key not in _TRACKING}
    for key in {"train", "validate"} & kept.keys():
        handlers = [each for each in kept[key].get("handlers", ()) if not references(each) & set(_TRACKING)]
        kept[key] = kept[key] | {"handlers": handlers}
    return kept


def references(content: Any) -> set[str]:
    """The top-level ids that some part of a config refers to."""
    return set(re.findall(r"@(\w+)", json.dumps(content, default=str)))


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
    used = references(config) | set(_TRACKING)
    sections = {"": config} | {f"{key}#": config[key] for key in ("train", "validate") if key in config}
    for prefix, section in sections.items():
        for key, value in section.items():
            is_code = re.search(r'"(\$|@|_target_")', json.dumps(value, default=str))
            if not is_code and not (prefix and isinstance(value, list)) and (prefix or key not in used):
                close = difflib.get_close_matches(key, sorted(used), 1)
                hint = f"; did you mean --{close[0]}?" if close else ""
                raise InputError(f"--{prefix}{key} is no option of this config{hint}")
