"""Which voxels of a scan hold content, and which are padding or lie outside its mask."""

from __future__ import annotations

import functools

import numpy as np
from scipy import ndimage


def box_of(mask: np.ndarray) -> tuple[slice, ...]:
    """The smallest box around the true voxels, or the whole array if there are none."""
    spans = [np.flatnonzero(mask.any(tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    return tuple(
        slice(int(s[0]), int(s[-1]) + 1) if len(s) else slice(0, n) for s, n in zip(spans, mask.shape, strict=True)
    )


def padding_value(channel: np.ndarray) -> float | None:
    """The value that fills a whole face of the array, or six of its corners and half of all its faces."""
    if min(channel.shape) < 3:
        return None
    return padding_of_faces([np.moveaxis(channel, axis, 0)[end] for axis in range(3) for end in (0, -1)])


def padding_of_faces(faces: list[np.ndarray]) -> float | None:
    """`padding_value`, from the first and the last face along each axis."""
    flat = [face[0, 0] for face in faces if (face == face[0, 0]).all()]
    if flat:
        return float(min(flat))
    values, counts = np.unique([face[np.ix_([0, -1], [0, -1])] for face in faces[:2]], return_counts=True)
    common = values[counts.argmax()]
    covered = sum(np.count_nonzero(face == common) for face in faces) / sum(face.size for face in faces)
    return float(common) if counts.max() >= 6 and covered >= 0.5 else None


def padding_inside_zeros(channel: np.ndarray) -> float | None:
    """The value other than 0 that pads a channel, within any zeros around it, unless it is all that there is."""
    inner = channel[box_of(channel != 0)]
    value = padding_value(inner)
    return value if value and ((inner != value) & (inner != 0)).any() else None


def content(channel: np.ndarray, *, any_value: bool = True) -> np.ndarray:
    """The voxels that are not 0 and, with `any_value`, not the padding inside those."""
    value = padding_inside_zeros(channel) if any_value else None
    return (channel != 0) & (channel != value) if value else channel != 0


def solid_content(channel: np.ndarray, *, any_value: bool = True) -> np.ndarray:
    """`content`, with the enclosed voxels that merely happen to have the padding's value."""
    filled = content(channel, any_value=any_value)
    # The first test is the usual case of the last, and much quicker.
    is_padded_by_its_least = np.array_equal(filled, channel > channel.min(initial=0))
    if is_padded_by_its_least or filled.all() or not filled.any() or channel[~filled].max() <= channel[filled].min():
        return filled  # such voxels are the darkest either way
    parts = ndimage.label(np.pad(~filled, 1, constant_values=True))[0]
    return (parts != parts[0, 0, 0])[1:-1, 1:-1, 1:-1]


def filled_voxels(image: np.ndarray, *, any_value: bool = True) -> np.ndarray:
    """The voxels where any channel of (channels, *space) has content."""
    return functools.reduce(np.logical_or, (content(channel, any_value=any_value) for channel in image))
