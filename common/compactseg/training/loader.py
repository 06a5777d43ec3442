"""Who makes the patches: the training's own process, workers, or workers and the GPU."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from monai.data import list_data_collate
from torch.utils.data import DataLoader, Dataset

from compactseg.kernels.devices import absent_device
from compactseg.training.patches import Patch, PatchDataset
from compactseg.workers import cores


class _Cuts(Dataset):
    def __init__(self, patches: PatchDataset) -> None:
        self.patches = patches

    def __len__(self) -> int:
        return len(self.patches)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.patches.cut(index)


class DeviceLoader(DataLoader):
    """Its workers only read voxels. The device warps and augments them, and the host doesn't wait for that."""

    def __init__(self, patches: PatchDataset, device: torch.device, **options: Any) -> None:
        super().__init__(_Cuts(patches), patches.batch_size, collate_fn=list, **options)
        self.patches = patches
        self.device = device

    def __iter__(self) -> Iterator[Patch]:  # type: ignore[override]
        for cuts in super().__iter__():
            yield list_data_collate([self.patches.finish(each, self.device) for each in cuts])


def patch_loader(dataset: PatchDataset, device: object, workers: int | None = None) -> DataLoader:
    """On a CPU the network needs all the cores, so patches are made between steps. A GPU is fed by workers."""
    target = absent_device(device)
    if workers is None:
        workers = 0 if target.type == "cpu" else min(12, cores())
    options: dict[str, Any] = {
        "num_workers": workers,
        "pin_memory": target.type == "cuda",
        "generator": torch.Generator(),
    }
    if target.type == "cuda" and dataset.runs_on_a_gpu:
        return DeviceLoader(dataset, target, **options)
    return DataLoader(dataset, dataset.batch_size, collate_fn=list_data_collate, **options)
