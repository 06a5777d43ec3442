"""The frames of a DICOM file. Each is a slice with its own place, scaling and kind, however many the file has."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from compactseg.errors import InputError
from compactseg.formats.dicom.sources import Source
from compactseg.formats.dicom.tags import first_item, listed, number, numbers, read_dataset
from compactseg.formats.volume import Segment, parsing

Vector = tuple[float, ...]
_SEGMENTATIONS = ("1.2.840.10008.5.1.4.1.1.66.4", "1.2.840.10008.5.1.4.1.1.66.7")
_COMPONENTS = {"P": "phase", "PHASE": "phase", "R": "real", "REAL": "real", "I": "imaginary", "IMAGINARY": "imaginary"}
_GE_COMPONENT = (0x0043, 0x102F)
_GE_COMPONENTS = {1: "phase", 2: "real", 3: "imaginary"}
_LOCALISER = re.compile(r"locali[sz]er|scout", re.IGNORECASE)
_MOSAIC = "it is a Siemens mosaic, with many slices in one picture; convert it with dcm2niix"
_MOST_PIXELS = 2**26  # in one frame
_BEST_COMPRESSION = 2**14  # an empty slice in JPEG 2000 comes to about a third of this


@dataclass(frozen=True)
class Header:
    """What all the frames of a file share."""

    source: Source
    instance: str
    series: str
    title: str  # the series' number and description, fit for a file name
    size: tuple[int, int, int]  # columns, rows, samples
    concatenation: str  # joins several files into one multi-frame image
    is_segmentation: bool
    segments: tuple[Segment, ...]
    fault: str | None  # why it can't be part of a volume


class Kind(NamedTuple):
    """What a frame shows. Frames of different kinds are never one volume."""

    echo: float
    image_type: tuple[str, ...]
    component: str  # of a complex image: magnitude, phase, real or imaginary
    is_localiser: bool


class Frame(NamedTuple):
    """Vectors are in LPS millimetres."""

    header: Header
    number: int  # in its file, from 0
    kind: Kind
    position: Vector | None  # of the first pixel
    axes: Vector | None  # the direction along a row, and that along a column
    spacing: Vector | None  # between columns, and between rows
    thickness: float
    gap: float  # to the next slice, if the file says so
    scaling: tuple[float, float]  # slope and intercept
    acquisition: tuple[str, ...]  # all that can tell two frames at one place apart, the most telling first
    order: tuple[float, ...]  # in time
    segment: int | None


def read_frames(source: Source, file: BinaryIO) -> list[Frame]:
    """There are none in a file that holds no image, such as a report or a plan."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    with parsing(source):
        dataset = read_dataset(file, pixels=False)
        if "Rows" not in dataset and "Image Storage" not in getattr(dataset.get("SOPClassUID"), "name", ""):
            if not dataset.get("SOPClassUID"):
                raise ValueError("it has no DICOM header")
            return []
        count = max(int(number(dataset.get("NumberOfFrames"), 1)), 1)
        header = _header(source, dataset)
        _require_pixels(dataset, header, count, size)
        own_groups = dataset.get("PerFrameFunctionalGroupsSequence")
        if own_groups and len(own_groups) != count:
            raise ValueError(f"it has {count} frames, and describes {len(own_groups)}")
        if own_groups or count == 1:
            return [_frame(header, dataset, groups, at) for at, groups in enumerate(own_groups or [{}])]
        return _frames_by_offsets(_frame(header, dataset, {}, 0), dataset, count)


def _header(source: Source, dataset: Any) -> Header:
    is_segmentation = dataset.get("SOPClassUID") in _SEGMENTATIONS
    is_mosaic = "MOSAIC" in listed(dataset.get("ImageType"))
    title = " ".join(str(each) for tag in ("SeriesNumber", "SeriesDescription") for each in listed(dataset.get(tag)))
    return Header(
        source=source,
        instance=str(dataset.get("SOPInstanceUID", "")),
        series=str(dataset.get("SeriesInstanceUID", "")),
        title=re.sub(r"[^A-Za-z0-9]+", "_", title).strip("_")[:100],
        size=(int(dataset.Columns), int(dataset.Rows), int(dataset.get("SamplesPerPixel") or 1)),
        concatenation=str(dataset.get("ConcatenationUID") or ""),
        is_segmentation=is_segmentation,
        segments=_segments(dataset) if is_segmentation else (),
        fault=_MOSAIC if is_mosaic else None,
    )


def _segments(dataset: Any) -> tuple[Segment, ...]:
    found = []
    for each in dataset.SegmentSequence:
        value = int(each.SegmentNumber)
        name = " ".join(str(each.get("SegmentLabel") or "").split()) or f"label {value}"
        found.append(Segment(name, value, 0, None))
    return tuple(segment for segment in found if segment.value)


def _require_pixels(dataset: Any, header: Header, count: int, file_size: int) -> None:
    """Refuse a header that claims more than its file can hold, before memory is taken."""
    syntax = dataset.file_meta.TransferSyntaxUID
    pixels = math.prod(header.size)
    is_packed = not syntax.is_transfer_syntax or syntax.is_compressed or syntax.is_deflated
    room = file_size * (_BEST_COMPRESSION if is_packed else 1)
    needed = count * pixels * int(dataset.BitsAllocated) / 8
    if "422" in str(dataset.get("PhotometricInterpretation")):  # two pixels share their colour
        needed *= 2 / 3
    if not 0 < pixels <= _MOST_PIXELS or not 0 < needed <= room or count > file_size:
        columns, rows, _ = header.size
        raise InputError(
            f"{header.source}: its header claims {count} frame(s) of {columns} x {rows} pixels, more than the file "
            "holds; it is truncated or damaged"
        )


def _frame(header: Header, dataset: Any, own_groups: Any, index: int) -> Frame:
    shared_groups = first_item(dataset, "SharedFunctionalGroupsSequence")

    def value(group: str, tag: str) -> Any:
        """From the frame's own functional group, else from the shared one, else from the file's top level."""
        places = (first_item(own_groups, group), first_item(shared_groups, group), dataset)
        return next((place.get(tag) for place in places if listed(place.get(tag))), None)

    detector = first_item(dataset, "DetectorInformationSequence")  # where nuclear medicine has its geometry
    position = value("PlanePositionSequence", "ImagePositionPatient") or detector.get("ImagePositionPatient")
    axes = value("PlaneOrientationSequence", "ImageOrientationPatient") or detector.get("ImageOrientationPatient")
    spacing = numbers(value("PixelMeasuresSequence", "PixelSpacing"), 2)
    slope = value("PixelValueTransformationSequence", "RescaleSlope") or dataset.get("DoseGridScaling")
    time = value("FrameContentSequence", "TemporalPositionIndex") or dataset.get("TemporalPositionIdentifier")
    acquisition = (
        value("MREchoSequence", "EffectiveEchoTime") or dataset.get("EchoTime"),
        value("FrameContentSequence", "StackID"),
        time,
        value("MRDiffusionSequence", "DiffusionBValue"),
        value("MRModifierSequence", "InversionTimes") or dataset.get("InversionTime"),
        dataset.get("AcquisitionNumber"),
        value("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime") or dataset.get("TriggerTime"),
    )
    segment = value("SegmentIdentificationSequence", "ReferencedSegmentNumber")
    return Frame(
        header=header,
        number=index,
        kind=_kind(dataset, value),
        position=numbers(position, 3),
        axes=numbers(axes, 6),
        spacing=spacing and spacing[::-1],
        thickness=abs(number(value("PixelMeasuresSequence", "SliceThickness"))),
        gap=number(value("PixelMeasuresSequence", "SpacingBetweenSlices")),
        scaling=(number(slope, 1), number(value("PixelValueTransformationSequence", "RescaleIntercept"))),
        acquisition=tuple(map(str, acquisition)),
        order=(number(time), number(dataset.get("InstanceNumber")), index),
        segment=None if segment is None else int(segment),
    )


def _kind(dataset: Any, value: Callable[[str, str], Any]) -> Kind:
    frame_type = value("MRImageFrameTypeSequence", "FrameType") or value("CTImageFrameTypeSequence", "FrameType")
    image_type = tuple(str(each).strip() for each in listed(frame_type or dataset.get("ImageType")))
    named = [str(value("MRImageFrameTypeSequence", "ComplexImageComponent")), *image_type[2:]]
    component = next((_COMPONENTS[each] for each in named if each in _COMPONENTS), "magnitude")
    if str(dataset.get("Manufacturer")).upper().startswith("GE") and _GE_COMPONENT in dataset:
        code = dataset[_GE_COMPONENT].value
        component = _GE_COMPONENTS.get(code[0] if isinstance(code, bytes) else code, component)
    is_localiser = "LOCALIZER" in image_type or bool(_LOCALISER.search(str(dataset.get("SeriesDescription"))))
    return Kind(number(dataset.get("EchoNumbers")), image_type, component, is_localiser)


def _frames_by_offsets(first: Frame, dataset: Any, count: int) -> list[Frame]:
    """Doses and SPECT scans give one position, and each frame's distance from it. Other such files place no frame."""
    offsets = np.array(numbers(dataset.get("GridFrameOffsetVector"), count) or ())
    if "RECON TOMO" in first.kind.image_type and first.gap:
        offsets = np.arange(count) * first.gap
    if not len(offsets) or first.position is None or first.axes is None:
        return [first._replace(number=at, position=None) for at in range(min(count, 2))]
    normal = np.cross(first.axes[:3], first.axes[3:])
    positions = first.position + np.outer(offsets - offsets[0], normal)
    return [first._replace(number=at, position=tuple(each)) for at, each in enumerate(positions.tolist())]
