"""The pipeline that a plan describes, as a bundle's configs wire it up by default."""

from __future__ import annotations

from monai.transforms import Compose

from compactseg.imaging.sides import mirror_partners
from compactseg.inference.inferer import StreamedInferer
from compactseg.inference.pipeline import Pipeline
from compactseg.inference.stages import Stage
from compactseg.inference.transforms import LoadScand, PrepareScand, RestoreLabelsd, ReviewLabelsd
from compactseg.networks.segmenter import Segmenter
from compactseg.plan import Plan


def planned_pipeline(plan: Plan, network: Segmenter, stage: Stage | None, *, amp: bool) -> Pipeline:
    before = [LoadScand("image", channels=plan.in_channels), PrepareScand("image", plan=plan, stage=stage)]
    after = [ReviewLabelsd("pred", plan=plan), RestoreLabelsd("pred")]
    mirror = mirror_partners(plan.table) if plan.mirror_average else None
    inferer = StreamedInferer(plan.patch_size, overlap=plan.overlap, amp=amp, mirror=mirror)
    return Pipeline(plan.table, plan.modalities, Compose(before), inferer, network, Compose(after), plan)
