"""Which tissue of the brain each class is, judged by its name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Tensor


class BrainTissue(IntEnum):
    """The classes that look alike in any MR contrast."""

    OUTSIDE = 0
    CORTEX = 1
    WHITE_MATTER = 2
    FLUID = 3
    CEREBELLAR_CORTEX = 4
    STEM = 5  # with the cerebellum's white matter and the diencephalon
    THALAMUS = 6
    CAUDATE = 7
    PUTAMEN = 8
    PALLIDUM = 9
    HIPPOCAMPUS = 10  # with the amygdala
    OTHER = 11


# The first pattern that a name has decides. A name with none of them is a parcel of the cortex.
_PATTERNS = {
    BrainTissue.STEM: r"cerebell.*white|stem\b|ventral ?dc|\bpons\b|midbrain|medulla|chiasm",
    BrainTissue.WHITE_MATTER: r"white ?matter|\bwm\b|callosum",
    BrainTissue.FLUID: r"ventricle|\bvent\b|\bcsf\b",
    BrainTissue.CEREBELLAR_CORTEX: r"cerebell|\bverm",
    BrainTissue.THALAMUS: r"thalam",
    BrainTissue.CAUDATE: r"caudate|accumbens",
    BrainTissue.PUTAMEN: r"putamen",
    BrainTissue.PALLIDUM: r"pallid",
    BrainTissue.HIPPOCAMPUS: r"\bhippocamp|amygdala",
    BrainTissue.OTHER: r"vessel|forebrain|plexus|lesion|tumou?r",
}


def _tissue_of(name: str) -> BrainTissue:
    words = re.sub(r"[\W_]+", " ", name).casefold()
    return next((tissue for tissue, pattern in _PATTERNS.items() if re.search(pattern, words)), BrainTissue.CORTEX)


def brain_tissues(names: Sequence[str]) -> Tensor | None:
    """Each class's tissue, and last that of ignored voxels. None unless there are cortex, white matter and fluid."""
    tissues = [BrainTissue.OUTSIDE, *map(_tissue_of, names[1:]), BrainTissue.OTHER]
    if not {BrainTissue.CORTEX, BrainTissue.WHITE_MATTER, BrainTissue.FLUID} <= set(tissues):
        return None
    return torch.tensor(tissues, dtype=torch.uint8)


def ventricle_classes(names: Sequence[str]) -> list[int]:
    """Those of the lateral ventricles."""
    return [index for index, name in enumerate(names) if re.search(r"lat(eral)?[\W_]*vent", name, re.IGNORECASE)]
