"""The stored values of DICOM frames."""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from compactseg.formats.dicom.frames import Frame
from compactseg.formats.dicom.sources import opened
from compactseg.formats.dicom.tags import read_dataset
from compactseg.formats.volume import parsing

# Lossless and 12-bit JPEG, and JPEG-LS, for which pydicom has no decoder of its own.
_RARE_JPEG = {f"1.2.840.10008.1.2.4.{each}" for each in (51, 57, 70, 80, 81)}
_JPEG_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}


def stored_planes(frames: Sequence[Frame]) -> Iterator[tuple[int, np.ndarray]]:
    """Each frame's place in the list, and its values as (rows, columns, samples). Each file is read once."""
    by_file = defaultdict(list)
    for place, frame in enumerate(frames):
        by_file[frame.header.source].append(place)
    for (source, places), file in zip(by_file.items(), opened(list(by_file)), strict=True):
        columns, rows, samples = frames[places[0]].header.size
        with parsing(source):
            plane_of = _decoder(read_dataset(file, pixels=True))
        for place in places:
            with parsing(source):
                plane = plane_of(frames[place].number).reshape(rows, columns, samples)
            yield place, plane


def _decoder(dataset: Any) -> Callable[[int], np.ndarray]:
    """From a frame's number to its values."""
    if not any(tag in dataset for tag in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise ValueError("it has no pixels")
    count = max(int(dataset.get("NumberOfFrames") or 1), 1)
    if dataset.file_meta.TransferSyntaxUID in _RARE_JPEG:
        streams = _streams(dataset, count)
        return lambda number: _from_jpeg(dataset, streams[number])
    if dataset.BitsAllocated == 1 and not dataset.file_meta.TransferSyntaxUID.is_compressed:
        return lambda number: _unpacked(dataset, number)  # all at once, they would take eight times the file's size
    planes = dataset.pixel_array.reshape(count, -1)
    return lambda number: planes[number]


def _unpacked(dataset: Any, number: int) -> np.ndarray:
    size = dataset.Rows * dataset.Columns
    first_byte, first_bit = divmod(number * size, 8)
    packed = np.frombuffer(dataset.PixelData, np.uint8, (first_bit + size + 7) // 8, first_byte)
    return np.unpackbits(packed, bitorder="little")[first_bit : first_bit + size]


def _streams(dataset: Any, count: int) -> list[bytes]:
    from pydicom import encaps

    if hasattr(encaps, "generate_frames"):
        return list(encaps.generate_frames(dataset.PixelData, number_of_frames=count))
    return list(encaps.generate_pixel_data_frame(dataset.PixelData, count))  # pydicom 2, which MONAI Label needs


def _require_matching_jpeg(dataset: Any, stream: bytes) -> None:
    """Before any memory is taken for the size that it claims."""
    at = 2
    while stream[:2] == b"\xff\xd8" and stream[at] == 0xFF and stream[at + 1] not in _JPEG_FRAME_MARKERS:
        at += 2 + int.from_bytes(stream[at + 2 : at + 4], "big")
    marker, bits, *size = struct.unpack_from(">Bx2xBHHB", stream, at)
    fits = dataset.BitsAllocated in (8, 16) and 1 < bits <= dataset.BitsAllocated
    if marker != 0xFF or not fits or size != [dataset.Rows, dataset.Columns, dataset.SamplesPerPixel]:
        raise ValueError("its JPEG picture doesn't match its tags")


def _from_jpeg(dataset: Any, stream: bytes) -> np.ndarray:
    """JPEG knows no sign, so a signed value is its stored bits."""
    import imagecodecs

    _require_matching_jpeg(dataset, stream)
    if not 0 < dataset.BitsStored == dataset.HighBit + 1 <= dataset.BitsAllocated or dataset.PixelRepresentation > 1:
        raise ValueError("its tags describe no kind of pixel")
    if dataset.SamplesPerPixel != 1:
        raise ValueError("it is a colour picture in a rare kind of JPEG")
    if not stream.rstrip(b"\0").removesuffix(b"\xff").endswith(b"\xff\xd9"):  # a decoder would fill in the rest
        raise ValueError("its JPEG picture has no end")
    is_ls = dataset.file_meta.TransferSyntaxUID.endswith((".80", ".81"))
    values = (imagecodecs.jpegls_decode if is_ls else imagecodecs.jpeg8_decode)(stream)
    unused = dataset.BitsAllocated - dataset.BitsStored
    return values.astype(f"{'ui'[dataset.PixelRepresentation]}{dataset.BitsAllocated // 8}") << unused >> unused


def scaled_planes(frames: Sequence[Frame]) -> np.ndarray:
    """(frames, rows, columns, samples), each with its own slope and intercept."""
    is_scaled = any(frame.scaling != (1, 0) for frame in frames)
    planes = None
    for place, plane in stored_planes(frames):
        if planes is None:  # only now, as a file that can't be decoded may also claim any size
            planes = np.empty((len(frames), *plane.shape), np.float32 if is_scaled else plane.dtype.newbyteorder("="))
        if not is_scaled:  # the files of a series may differ in their type
            planes = planes.astype(np.result_type(planes, plane), copy=False)
        planes[place] = plane
        if is_scaled:
            slope, intercept = frames[place].scaling
            with np.errstate(over="ignore", invalid="ignore"):
                planes[place] *= slope
                planes[place] += intercept
    assert planes is not None
    return planes
