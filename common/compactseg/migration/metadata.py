"""The metadata of formats 1 to 3."""

from __future__ import annotations

from typing import Any

from compactseg.files import is_intact, with_checksum
from compactseg.plan import FORMAT_VERSION

# What the formats before a field did in its place.
_LACKED_BY_SOME: dict[str, Any] = {
    "any_padding": False,
    "resampled": [],
    "batch_dice": False,
    "first_stage": None,
    "regions": "[]",
    "expected": "null",
    "batch_size": 1,
    "correct_bias": False,
    "combinations": "[]",
    "terminology": "[]",
    "temperature": 1.0,
    "tree": "[]",
}
MOVED_TO_CONFIGS = ("overlap", "mirror_average", "remove_islands")


def current_section(section: dict[str, Any]) -> dict[str, Any]:
    """The `compactseg` section. A damaged plan stays as it is, for its reader to refuse."""
    plan = section.get("plan")
    if section["format_version"] == FORMAT_VERSION or not isinstance(plan, dict) or not is_intact(plan):
        return section
    schemes = ["ct" if window else "nonzero" for window in plan.get("windows", ())]
    fields = {name: value for name, value in plan.items() if name not in MOVED_TO_CONFIGS}
    return section | {
        "format_version": FORMAT_VERSION,
        "plan": with_checksum(_LACKED_BY_SOME | {"schemes": schemes} | fields),
    }


def current_metadata(metadata: dict[str, Any]) -> dict[str, Any]:
    """A network's output used to be described as its narrow features, and is now its scores."""
    section = current_section(metadata["compactseg"])
    output = metadata.get("network_data_format", {}).get("outputs", {}).get("pred")
    if section is not metadata["compactseg"] and output:
        output["num_channels"] = len(output["channel_def"])
        metadata["pred_classes"] = f"a score for each of the {output['num_channels']} classes"
    return metadata | {"compactseg": section}
