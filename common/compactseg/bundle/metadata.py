"""A bundle's configs/metadata.json."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from compactseg.errors import InputError
from compactseg.files import is_intact
from compactseg.formats.text import read_structured
from compactseg.inference.provenance import PAPER
from compactseg.migration.metadata import current_metadata, current_section
from compactseg.plan import Plan, plan_from_fields, require_readable
from compactseg.version import __version__

_SCHEMA = "https://github.com/Project-MONAI/MONAI-extra-test-data/releases/download/0.8.1/meta_schema_20240725.json"
_TESTED_WITH = {
    "compactseg": __version__,
    "pytorch-ignite": "0.5.5",
    "nibabel": "5.5.0",
    "scipy": "1.17.1",
    "fire": "0.7.1",
    "pyyaml": "6.0.3",
    "tensorboardX": "2.6.5",
}


def inert(text: str) -> str:
    """Text that MONAI's parser leaves alone: a space goes before a leading $, @ or %, and inside a relative id."""
    return re.sub(r"^(?=[$@%])|(?<=[@%])(?=#|::)", " ", text)


def new_metadata(name: str, method: str) -> dict[str, Any]:
    """What doesn't depend on data."""
    return {
        "schema": _SCHEMA,
        "version": "0.1.0",
        "changelog": {"0.1.0": "first version"},
        "monai_version": "1.6.2",
        "pytorch_version": "2.13.0",
        "numpy_version": "2.4.6",
        "required_packages_version": dict(_TESTED_WITH),
        "name": name,
        "task": "3D segmentation with very many classes",
        "description": method,
        "authors": "The compactseg developers",
        "copyright": "Copyright (c) The compactseg developers",
        "data_source": "None: this bundle is untrained. The shapes below are an example, which training replaces.",
        "data_type": "nibabel",
        "intended_use": "Research, not clinical use.",
        "references": [PAPER, "Isensee et al. nnU-Net. Nature Methods 18, 203-211 (2021)"],
        "compactseg": {"encoding": name},
    }


def with_plan(metadata: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """The metadata with the plan, and with the network's inputs and outputs in the Model Zoo's terms."""

    def tensor(form: str, channels: int, names: dict[str, str], **rest: Any) -> dict[str, Any]:
        shape = {"spatial_shape": plan.patch_size, "dtype": "float32", "value_range": [], "is_patch_data": True}
        return {"type": "image", "format": form, "num_channels": channels, **shape, **rest, "channel_def": names}

    modalities = {str(index): inert(name) for index, name in enumerate(plan.modalities)}
    classes = {str(label.id): inert(label.name) for label in plan.table.labels}
    whole = {
        "spatial_shape": ["*"] * 3,
        "dtype": "long",
        "value_range": [0, plan.label_ids[-1]],
        "is_patch_data": False,
    }
    return {
        **metadata,
        "image_classes": f"{plan.in_channels} channel(s), normalised and resampled by the preprocessing",
        "label_classes": f"one channel of {plan.num_classes} label ids, which channel_def names",
        "pred_classes": f"a score for each of the {plan.num_classes} classes",
        "network_data_format": {
            "inputs": {"image": tensor("magnitude", plan.in_channels, modalities)},
            "outputs": {"pred": tensor("labels", plan.num_classes, classes)},
            "post_processed_outputs": {"pred": tensor("segmentation", 1, {"0": "label id"}, **whole)},
        },
        "compactseg": {"encoding": metadata["compactseg"]["encoding"], **plan.stored()},
    }


def stored_metadata(bundle: Path) -> dict[str, Any]:
    """In whatever format it has."""
    path = bundle / "configs" / "metadata.json"
    if not path.is_file():
        raise InputError(f"{bundle.absolute()}: not a bundle, as it has no configs/metadata.json; check --bundle_root")
    metadata = read_structured(path)
    require_readable(metadata.get("compactseg") if isinstance(metadata, dict) else None, path)
    return metadata


def read_metadata(bundle: Path) -> dict[str, Any]:
    return current_metadata(stored_metadata(bundle))


def stored_plan(stored: Any, source: object = "configs/metadata.json") -> Plan:
    """The plan in the `compactseg` section of a bundle's metadata."""
    require_readable(stored, source)
    try:
        fields = dict(current_section(stored)["plan"])
        is_changed = not is_intact(fields)
        fields.pop("checksum", None)
        plan = plan_from_fields(fields)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source}: its plan is damaged ({error!r})") from None
    if is_changed:
        raise InputError(f'{source}: its plan is damaged. If you changed it on purpose, remove its "checksum"')
    return plan


def read_plan(bundle: Path) -> Plan:
    return stored_plan(read_metadata(bundle)["compactseg"], bundle / "configs" / "metadata.json")
