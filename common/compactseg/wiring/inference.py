"""What the configs name to set up a trained model."""

from __future__ import annotations

from typing import Any

from compactseg.bundle.loading import load_stage
from compactseg.bundle.metadata import read_plan, stored_plan
from compactseg.bundle.trained import stage_folder
from compactseg.datasets.scans import scan_items
from compactseg.files import user_path
from compactseg.imaging.sides import mirror_partners
from compactseg.inference.stages import Stage
from compactseg.plan import Plan
from compactseg.settings import Settings
from compactseg.values import switch


def bundle_plan(metadata: dict[str, Any], bundle_root: object) -> Plan:
    """MONAI Deploy has the metadata and no folder. MONAI Label has the folder, and doesn't read the metadata."""
    if "compactseg" in metadata:
        return stored_plan(metadata["compactseg"])
    return read_plan(user_path(bundle_root, "bundle_root"))


def first_stage(
    plan: Plan, bundle_root: object, device: object, *, amp: bool = True, settings: Settings | None = None
) -> Stage | None:
    """The model that finds the region, if the plan has one."""
    if plan.first_stage is None:
        return None
    folder = stage_folder(user_path(bundle_root, "bundle_root"), settings)
    return load_stage(plan, folder, device, amp=settings.amp if settings else amp)


def mirror_classes(plan: Plan, wanted: bool | None) -> list[int] | None:
    """The inferer's `mirror`, if the user or else the plan wants the average with the mirrored scan."""
    return mirror_partners(plan.table) if switch("mirror_average", wanted, plan.mirror_average) else None


def inference_items(dataset_dir: object, plan: Plan) -> list[dict[str, Any]]:
    return [] if dataset_dir is None else scan_items([user_path(dataset_dir, "dataset_dir")], plan.modalities)
