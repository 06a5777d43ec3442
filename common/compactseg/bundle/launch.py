"""Running a bundle's own train.json in this process."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from monai.bundle import DEFAULT_EXP_MGMT_SETTINGS, ConfigParser, ConfigWorkflow

from compactseg.bundle.encodings import PART_OPTIONS
from compactseg.bundle.metadata import read_metadata
from compactseg.errors import unwrapped
from compactseg.kernels.devices import own_random_state


def plain_values(options: Mapping[str, Any]) -> dict[str, Any]:
    """As a config holds them. A path becomes absolute, so that it is never taken for code."""
    return {name: str(value.absolute()) if isinstance(value, Path) else value for name, value in options.items()}


def run_training_config(bundle: Path, options: Mapping[str, Any], overrides: Mapping[str, Any]) -> None:
    """What `python -m monai.bundle run` does, without its changes to the process.

    Args:
        bundle: the bundle's folder.
        options: declared ones. One that is newer than the bundle's config goes straight to its settings.
        overrides: any entries of the config, and MONAI's `tracking`.
    """
    overrides = dict(overrides)
    tracking = overrides.pop("tracking", None)
    with unwrapped(), own_random_state():
        metadata = read_metadata(bundle)
        parser = ConfigParser()
        parser.read_config(bundle / "configs" / "train.json")
        for name, value in plain_values(options).items():
            parser[name if name in parser or name in PART_OPTIONS else f"settings::{name}"] = value
        parser.update({"_meta_": {"compactseg": metadata["compactseg"]}, "bundle_root": str(bundle.absolute())})
        parser.update(plain_values(overrides))
        if tracking is not None:
            ConfigWorkflow.patch_bundle_tracking(parser, _tracking_settings(tracking))
        for section in ("initialize", "run", "finalize"):
            for step in range(len(parser[section])):
                parser.get_parsed_content(f"{section}::{step}")


def _tracking_settings(tracking: str | dict[str, Any]) -> dict[str, Any]:
    if isinstance(tracking, str) and tracking in DEFAULT_EXP_MGMT_SETTINGS:
        return copy.deepcopy(DEFAULT_EXP_MGMT_SETTINGS[tracking])
    return ConfigParser.load_config_files(tracking)
