"""Brain-like phantoms with the paper's 108 classes and 4 modalities."""

from __future__ import annotations

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from compactseg.files import json_text
from compactseg.ledger import write_input

MODALITIES = ("T1", "T1Gd", "T2", "T2-FLAIR")
_SHAPE = (48, 56, 48)
_SPACING = 3.0
_PARCELS = 36
_NUCLEI = 16
_PAIRED = ["white matter", *(f"cortex {i + 1}" for i in range(_PARCELS)), *(f"nucleus {i + 1}" for i in range(_NUCLEI))]
NAMES = ["background", *(f"{side} {name}" for name in _PAIRED for side in ("left", "right")), "brain stem"]


def _anatomy(points: np.ndarray) -> np.ndarray:
    """The class at each point (..., 3) of the template, where the brain is the unit ball."""
    folded = np.concatenate([np.abs(points[..., :1]), points[..., 1:]], -1)  # both halves are alike
    radius = np.linalg.norm(points, axis=-1)
    height = (np.arange(_PARCELS) + 0.5) / _PARCELS
    angle = np.arange(_PARCELS) * 2.39996  # a Fibonacci hemisphere
    seeds = np.stack([height, np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle)], 1)
    folds = 0.05 * np.sin(9 * folded).prod(-1)
    part = np.where(radius > 0.78 + folds, 1 + (folded @ seeds.T).argmax(-1), 0)
    for index, size in enumerate(np.geomspace(0.19, 0.07, _NUCLEI)):
        turn = index * 2 * np.pi * 3 / 8
        x, ring = (0.2, 0.46) if index < 8 else (0.52, 0.3)
        part[np.linalg.norm(folded - (x, ring * np.cos(turn), ring * np.sin(turn)), axis=-1) < size] = (
            1 + _PARCELS + index
        )
    classes = 1 + 2 * part + (points[..., 0] > 0)
    classes[(np.linalg.norm(points[..., :2], axis=-1) < 0.1) & (points[..., 2] < 0.1)] = len(NAMES) - 1
    return classes * (radius < 1)


def make_phantom(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """An image (4, *space) and its classes. The seed decides the shape, the bias fields and the noise."""
    rng = np.random.default_rng(seed)

    def smooth() -> np.ndarray:
        return ndimage.zoom(rng.normal(size=(4, 4, 4)), np.divide(_SHAPE, 4), order=3)

    axes = np.meshgrid(*(np.linspace(-1.15, 1.15, size) for size in _SHAPE), indexing="ij")
    classes = _anatomy(np.stack([axis * rng.uniform(0.96, 1.04) + 0.025 * smooth() for axis in axes], -1))
    # The same tissue values in every phantom. Left and right look the same, so only their place tells them apart.
    tissue = np.random.default_rng(0).uniform(0.3, 1.0, (len(MODALITIES), len(_PAIRED) + 1))
    image = [
        ndimage.gaussian_filter(values[(classes - 1) // 2], 0.4) * (1 + 0.03 * smooth()) + rng.normal(0, 0.03, _SHAPE)
        for values in tissue
    ]
    return (np.stack(image) * (classes > 0)).astype(np.float32), classes.astype(np.uint8)


def write_phantoms(folder: Path, training: int) -> None:
    """An nnU-Net raw folder with so many training cases, and one test case."""
    affine = np.diag([_SPACING] * 3 + [1.0])
    for seed in range(1, training + 2):
        name = f"phantom{seed:02d}"
        part = "Tr" if seed <= training else "Ts"
        image, classes = make_phantom(seed)
        files = {f"images{part}/{name}_{index:04d}": channel for index, channel in enumerate(image)}
        for path, array in (files | {f"labels{part}/{name}": classes}).items():
            content = nib.Nifti1Image(array, affine).to_bytes()
            file = folder / f"{path}.nii.gz"
            write_input(file, gzip.compress(content, 1, mtime=0))
    labels = {name: index for index, name in enumerate(NAMES)}
    description = {"name": "Phantoms", "channel_names": dict(enumerate(MODALITIES)), "labels": labels}
    write_input(
        folder / "dataset.json", json_text(description | {"numTraining": training, "file_ending": ".nii.gz"}).encode()
    )
