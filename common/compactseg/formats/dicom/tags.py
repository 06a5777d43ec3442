"""Reading a DICOM file with pydicom, which is imported only when a file needs it."""

from __future__ import annotations

import math
from typing import Any, BinaryIO


def read_dataset(file: BinaryIO, *, pixels: bool) -> Any:
    """Also that of a file without the preamble or the transfer syntax."""
    import pydicom

    dataset = pydicom.dcmread(file, stop_before_pixels=not pixels, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little_endian = getattr(dataset, "original_encoding", None) or (dataset.is_implicit_VR, True)
        explicit = pydicom.uid.ExplicitVRLittleEndian if little_endian else pydicom.uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def first_item(dataset: Any, sequence: str) -> Any:
    """The first item of a sequence, or an empty mapping."""
    return (dataset.get(sequence) or [{}])[0]


def listed(value: Any) -> list[Any]:
    """A tag's values. pydicom gives a lone one bare."""
    if value is None or value == "":
        return []
    return [value] if isinstance(value, str | bytes | int | float) else list(value)


def numbers(value: Any, count: int) -> tuple[float, ...] | None:
    """So many finite numbers, or None if the tag is absent or empty."""
    found = tuple(float(each) for each in listed(value))
    if found and (len(found) != count or not all(map(math.isfinite, found))):
        raise ValueError(f"{found} stands where {count} finite numbers belong")
    return found or None


def number(value: Any, default: float = 0.0) -> float:
    found = numbers(listed(value)[:1], 1)
    return default if found is None else found[0]
