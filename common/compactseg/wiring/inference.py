"""What the configs name to set up a trained model."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from monai.utils import ensure_tuple

from compactseg.bundle.loading import load_pipeline
from compactseg.bundle.metadata import read_plan, stored_plan
from compactseg.datasets.scans import scan_items
from compactseg.files import user_path
from compactseg.inference.stages import FOLDER, Stage
from compactseg.plan import Plan


def bundle_plan(metadata: dict[str, Any], bundle_root: object) -> Plan:
    """MONAI Deploy has the metadata and no folder. MONAI Label has the folder, and doesn't read the metadata."""
    if "compactseg" in metadata:
        return stored_plan(metadata["compactseg"])
    return read_plan(user_path(bundle_root, "bundle_root"))


def first_stage(
    plan: Plan,
    bundle_root: object,
    device: object,
    *,
    amp: bool,
    region_from: Path | None = None,
    finetune_from: Path | None = None,
) -> Stage | None:
    """The model that finds the region, if the plan has one. A training may take it from another bundle."""
    if plan.first_stage is None:
        return None
    folder = Path(region_from or user_path(finetune_from or bundle_root, "bundle_root") / FOLDER)
    return Stage(folder, partial(load_pipeline, device=device, amp=amp), plan.first_stage)


def inference_items(dataset_dir: object, plan: Plan) -> list[dict[str, Any]]:
    """`dataset_dir` is a scan, a folder of scans, or a list of those."""
    if dataset_dir is None:
        return []
    return scan_items([user_path(each, "dataset_dir") for each in ensure_tuple(dataset_dir)], plan.modalities)
