"""From a case's files to its entry in the cache."""

from __future__ import annotations

import numpy as np

from compactseg.datasets.cases import Case
from compactseg.datasets.reading import one_label_a_voxel, open_scan, read_case_structures, read_scan
from compactseg.datasets.targets import stored_classes
from compactseg.imaging.geometry import Crop, memory_order, resample_classes
from compactseg.imaging.padding import filled_voxels
from compactseg.inference.stages import Stage
from compactseg.inference.transforms import prepare_image
from compactseg.plan import Plan
from compactseg.training.cache import CachedCase, packed


def preprocess(case: Case, plan: Plan, stage: Stage | None, *, exact: bool) -> CachedCase:
    assert case.label is not None
    scan = open_scan(case.images, plan.in_channels)
    raw = read_scan(scan)
    if stage:
        raw, _ = stage.apply(raw, scan[0].world, plan, case.images[0])
    crop = Crop.around(filled_voxels(raw, any_value=plan.any_padding), scan[0].world)
    image = prepare_image(raw, crop, plan, case.images[0])
    del raw
    found = read_case_structures(case, scan[0], plan.table, strict=False)
    ids = crop.cut(one_label_a_voxel(found, plan.table, case.label))
    order = np.arange(3) if exact else memory_order(ids)  # a vote's ties go by the order of the axes
    classes = stored_classes(np.ascontiguousarray(ids.transpose(order)), plan.table, case.annotation)
    classes = classes.transpose(order.argsort())
    return packed(image, resample_classes(classes, image.shape[1:]), exact=exact)
