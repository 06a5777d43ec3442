"""The ids of a config: which refer to which, and which belong to one machine."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from typing import Any

from compactseg.options.declaration import TRACKING_IDS, unknown_option

LOCAL_OPTIONS = (
    *("dataset_dir", "output_dir", "labels", "split", "codebook_file", "finetune_from", "workers", "kernels"),
    *("cache_dir", "tissues", "entities", "region_from", "region_ids", "region_margin"),
)
_RUNTIME = {"_meta_", "bundle_root", "device", "plan", "settings", "survey", *LOCAL_OPTIONS}


def without_tracking(config: dict[str, Any]) -> dict[str, Any]:
    """Without what `--tracking` adds, which belongs to one run on one machine."""
    kept = {key: value for key, value in config.items() if key not in TRACKING_IDS}
    for key in {"train", "validate"} & kept.keys():
        handlers = [each for each in kept[key].get("handlers", ()) if not references(each) & set(TRACKING_IDS)]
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
    used = references(config) | set(TRACKING_IDS)
    sections = {"": config} | {f"{key}#": config[key] for key in ("train", "validate") if key in config}
    for prefix, section in sections.items():
        for key, value in section.items():
            is_code = re.search(r'"(\$|@|_target_")', json.dumps(value, default=str))
            if not is_code and not (prefix and isinstance(value, list)) and (prefix or key not in used):
                raise unknown_option(prefix + key, used)
