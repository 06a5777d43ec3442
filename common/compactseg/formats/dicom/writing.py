"""Writing a DICOM SEG that refers to its scan's series and joins its study, through highdicom.

The type BINARY has a frame for each structure in each slice. LABELMAP has one for each slice, and needs a new reader.
"""

from __future__ import annotations

import importlib.util
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from compactseg.errors import InputError, held_warnings, warn
from compactseg.formats.dicom import stack_of
from compactseg.formats.dicom.frames import Frame
from compactseg.formats.dicom.geometry import grid_of
from compactseg.formats.dicom.sources import opened
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import exists, is_dicom
from compactseg.imaging.labels import Code, LabelTable, Terminology, renumbered
from compactseg.version import __version__

# Each one's package, and the extra that installs it.
DICOM_FORMATS = {
    "dicom_seg": ("highdicom", "dicom_seg"),
    "dicom_labelmap": ("highdicom", "dicom_seg"),
    "rtstruct": ("rt_utils", "rtstruct"),
}
_ANATOMICAL_STRUCTURE = Code("91723000", "SCT", "Anatomical Structure")
_TISSUE = Code("85756007", "SCT", "Tissue")  # the type of a structure that has no code of its own
_LONGEST_NAME = 64
SERIES_NUMBER = 9000  # far beyond a scanner's own, so that viewers list it last
# A SEG copies these from its scan. They may be empty, and anonymisers often drop them.
_MAY_BE_EMPTY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex"),
    *("StudyID", "StudyDate", "StudyTime", "AccessionNumber"),
    "SliceThickness",
)
_UIDS = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID", "FrameOfReferenceUID")


def require_dicom_source(path: Path, format: str) -> None:
    """Refuse what can't get a result in one of `DICOM_FORMATS`, before it is segmented."""
    package, extra = DICOM_FORMATS[format]
    if importlib.util.find_spec(package) is None:
        raise InputError(f"{path}: --format {format} needs compactseg's extra [{extra}]")
    if exists(path) and not is_dicom(path):
        raise InputError(f"{path}: it is no DICOM series, so it has no study for --format {format} to join")


def source_headers(scan: Volume) -> tuple[Sequence[Frame], list[Any]]:
    """The scan's frames, and its files' headers with all that a result must copy from them."""
    frames = stack_of(scan.path).frames
    sources = _headers(frames, float(np.linalg.norm(scan.affine[:3, 2])))
    _fill_in_uids(sources, scan.path)
    return frames, sources


def dicom_seg_bytes(ids: np.ndarray, scan: Volume, table: LabelTable, *, binary: bool) -> bytes:
    """With a segment for each structure that occurs. In a label map, its number is its id, where all ids fit."""
    import highdicom
    from pydicom.uid import ExplicitVRLittleEndian, RLELossless

    frames, sources = source_headers(scan)
    present = (np.flatnonzero(table.voxel_counts(ids)[1:]) + 1).tolist() or [1]
    keeps_ids = not binary and table.ids[-1] < 2**16
    numbers = {table.ids[index]: table.ids[index] if keeps_ids else number for number, index in enumerate(present, 1)}
    pixels = renumbered(ids, numbers).astype(np.uint8 if max(numbers.values()) < 2**8 else np.uint16)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the scan's own headers
            segmentation = highdicom.seg.Segmentation(
                source_images=sources,
                pixel_array=_frames(pixels, scan, frames, sources),
                segmentation_type="BINARY" if binary else "LABELMAP",
                segment_descriptions=[_description(table, index, numbers[table.ids[index]]) for index in present],
                series_instance_uid=highdicom.UID(),
                series_number=SERIES_NUMBER,
                sop_instance_uid=highdicom.UID(),
                instance_number=1,
                manufacturer="compactseg",
                manufacturer_model_name="compactseg",
                software_versions=__version__,
                device_serial_number="0",
                series_description="compactseg, for research",
                transfer_syntax_uid=ExplicitVRLittleEndian if binary else RLELossless,
                omit_empty_frames=binary,
            )
    except (ValueError, AttributeError, TypeError) as error:
        raise InputError(f"{scan.path}: its headers make no valid DICOM SEG: {error}") from None
    segmentation.SpecificCharacterSet = "ISO_IR 192"
    content = io.BytesIO()
    segmentation.save_as(content)
    return content.getvalue()


def _headers(frames: Sequence[Frame], gap: float) -> list[Any]:
    """Without their pixels. `gap` is the distance of the slices."""
    import pydicom

    sources = list(dict.fromkeys(frame.header.source for frame in frames))
    headers = [pydicom.dcmread(file, stop_before_pixels=True, force=True) for file in opened(sources)]
    for header in headers:
        header.decode()
        for keyword in _MAY_BE_EMPTY:
            header.setdefault(keyword, "")
        header.SliceThickness = header.SliceThickness or f"{gap:.6g}"
    return headers


def _fill_in_uids(headers: list[Any], path: Path) -> None:
    """Some anonymisers blank them. The file's own preamble may still have two, and the others are made up."""
    from pydicom.uid import generate_uid

    shared = {keyword: generate_uid() for keyword in _UIDS if keyword != "SOPInstanceUID"}
    made = set()
    for header in headers:
        header.SOPClassUID = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
        header.SOPInstanceUID = header.get("SOPInstanceUID") or header.file_meta.get("MediaStorageSOPInstanceUID")
        for keyword in (each for each in _UIDS if not header.get(each)):
            setattr(header, keyword, shared.get(keyword) or generate_uid())
            made.add(keyword)
    if made:
        warn(
            f"{path}: it has no {' or '.join(sorted(made))}, so its result gets new ones, and a PACS can't join the two"
        )


def _frames(pixels: np.ndarray, scan: Volume, frames: Sequence[Frame], sources: list[Any]) -> Any:
    """The labels in the order of the scan's own frames. A stack that was resampled gives its grid with them."""
    import highdicom

    with held_warnings():
        grid = grid_of(frames, scan.path)
    planes = pixels.transpose(2, 1, 0)
    if grid.places is None and sum(int(each.get("NumberOfFrames") or 1) for each in sources) == len(frames):
        return planes[np.argsort([frame.number for frame in frames], kind="stable")]
    affine = grid.affine[:, [2, 1, 0, 3]]
    return highdicom.Volume(planes, affine, "PATIENT", frame_of_reference_uid=sources[0].FrameOfReferenceUID)


def _description(table: LabelTable, index: int, number: int) -> Any:
    import highdicom

    def concept(code: Code) -> Any:
        return highdicom.sr.CodedConcept(code.value, code.scheme, short_text(code.meaning))

    label = table.labels[index]
    terms = next((each for each in table.terminology if each.id == label.id), Terminology(label.id, _TISSUE))
    family = Code("123110", "DCM", "Artificial Intelligence")
    description = highdicom.seg.SegmentDescription(
        segment_number=number,
        segment_label=short_text(label.name),
        segmented_property_category=concept(terms.category or _ANATOMICAL_STRUCTURE),
        segmented_property_type=concept(terms.type),
        algorithm_type="AUTOMATIC",
        algorithm_identification=highdicom.AlgorithmIdentificationSequence("compactseg", concept(family), __version__),
        display_color=highdicom.color.CIELabColor.from_rgb(*table.colours[index]),
    )
    if terms.modifier:
        description.SegmentedPropertyTypeCodeSequence[0].SegmentedPropertyTypeModifierCodeSequence = [
            concept(terms.modifier)
        ]
    if description.SegmentLabel != label.name:
        description.SegmentDescription = label.name[:1024]
    return description


def short_text(name: str) -> str:
    """As far as a short text of DICOM's can hold it. A backslash would part it into two values."""
    return re.sub(r"[\\\x00-\x1f]", " ", name).encode()[:_LONGEST_NAME].decode(errors="ignore").strip() or "unnamed"
