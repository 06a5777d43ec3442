"""Runs that formats 1 to 3 began. Each goes on from its weights, optimiser and step, under today's code."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from compactseg.files import with_checksum
from compactseg.plan import FORMAT_VERSION

_FROM_OLDER = "begun_in_format"
# Today's code works these out otherwise. Before format 3, that also holds for the checksum of the data.
_INCOMPARABLE = {1: "data, its labels or its split", 2: "data, its labels or its split"}
_KEPT_OPTIONS = ("epochs", "iterations_per_epoch", "val_interval", "spacing", "patch_size", "filters")


def current_record(record: dict[str, Any]) -> dict[str, Any]:
    """A run's run.json."""
    version = record["format_version"]
    if version == FORMAT_VERSION:
        return record
    dropped = ("config of the parts", _INCOMPARABLE.get(version))
    identity = {key: value for key, value in record["identity"].items() if key not in dropped}
    return with_checksum(record | {"format_version": FORMAT_VERSION, "identity": identity, _FROM_OLDER: version})


def comparable(identity: dict[str, Any], record: dict[str, Any]) -> dict[str, Any]:
    """What can be held against a run's own identity. An older one noted less."""
    return {key: value for key, value in identity.items() if key in record["identity"] or _FROM_OLDER not in record}


def options_as_begun(record: dict[str, Any], split: Path, given: dict[str, Any]) -> dict[str, Any]:
    """The options for resuming a run. All older formats made other folds, and 1 and 2 had other presets and plans."""
    if _FROM_OLDER not in record:
        return given
    kept = {name: record["identity"][name] for name in _KEPT_OPTIONS if record[_FROM_OLDER] < 3}
    return kept | given | {"split": split, "fold": 0, "survey#has_begun": True}


def current_checkpoint(state: dict[str, Any]) -> dict[str, Any]:
    if state["format_version"] == FORMAT_VERSION:
        return state
    schedule = {key: value for key, value in state["lr_scheduler"].items() if key not in ("kind", "length")}
    best = {"score": state["best"]["dice"], "epoch": state["best"]["epoch"]}
    return {"average": [], "loss_scaler": {}} | state | {"lr_scheduler": schedule, "best": best}
