"""The last step of the Schaefer model. An argmax shrinks the smallest parcels, and loses them in some heads."""

from __future__ import annotations

import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from monai.inferers import sliding_window_inference
from torch import Tensor

from compactseg.bundle.loading import load_pipeline
from compactseg.files import write_bytes
from compactseg.formats.tensors import weights_bytes

LEAST = 60  # mm^3


def shortfalls(network: Any, rows: Tensor, least: int) -> Tensor:
    """How far each class's score must rise for it to win `least` of these voxels, (voxels, features)."""
    weight, bias = network.head.class_scorer()
    classes = network.decoder(rows)
    best = (rows * weight[classes]).sum(1) + bias[classes]
    result = torch.zeros_like(bias)
    for small in (torch.bincount(classes, minlength=len(bias)) < least).nonzero()[:, 0]:
        result[small] = (best - rows @ weight[small] - bias[small]).kthvalue(least).values
    return result


@torch.no_grad()
def raise_small_parcels(bundle: Path, scans: Sequence[Path], parcels: range, out: Path) -> None:
    """Write a copy of the bundle, in which each parcel's bias lets it have `LEAST` in every one of the scans."""
    pipeline: Any = load_pipeline(bundle, device="cpu", amp=False)
    plan = pipeline.plan
    network = pipeline.network
    least = math.ceil(LEAST / math.prod(plan.spacing))
    needed = []
    for scan in scans:
        image = pipeline.preprocessing({"image": str(scan)})["image"].as_tensor()
        features: Any = sliding_window_inference(image[None], plan.patch_size, 1, network.features, mode="gaussian")
        needed.append(shortfalls(network, features[0].flatten(1).T.contiguous(), least))
    is_parcel = torch.tensor([each in parcels for each in plan.label_ids])
    network.head.bias += torch.stack(needed).amax(0) * is_parcel
    shutil.copytree(bundle, out, ignore=shutil.ignore_patterns("training", "model_final.pt"), dirs_exist_ok=True)
    write_bytes(out / "models" / "model.pt", weights_bytes(network))
