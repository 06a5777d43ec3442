"""Writing a DICOM RT structure set, through RT-Utils."""

from __future__ import annotations

import io

import numpy as np

from compactseg.errors import InputError, held_warnings
from compactseg.formats.dicom.geometry import grid_of
from compactseg.formats.dicom.writing import SERIES_NUMBER, short_text, source_headers
from compactseg.formats.volume import Volume
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.overlaps import LabelMap


def rtstruct_bytes(labels: LabelMap, scan: Volume, table: LabelTable) -> bytes:
    """With an outline in each slice, for each structure that occurs."""
    from rt_utils import RTStruct, ds_helper, image_helper

    frames, sources = source_headers(scan)
    with held_warnings():
        is_resampled = grid_of(frames, scan.path).places is not None
    if is_resampled or len(sources) != len(frames):
        raise InputError(
            f"{scan.path}: --format rtstruct needs upright, evenly spaced slices in a file each; dicom_seg takes any"
        )
    order = np.argsort(list(map(image_helper.get_slice_position, sources)))
    series = [sources[each] for each in order]
    structures = RTStruct(series, ds_helper.create_rtstruct_dataset(series))
    present = labels.structures()
    for label, colour in zip(table.labels[1:], table.colours[1:], strict=True):
        if label.id in present:
            mask = labels.mask(label.id).transpose(1, 0, 2)[..., order]
            structures.add_roi(mask, list(colour), short_text(label.name), roi_generation_algorithm="AUTOMATIC")
    structures.ds.SeriesDescription = "compactseg, for research"
    structures.ds.SeriesNumber = SERIES_NUMBER
    structures.ds.SpecificCharacterSet = "ISO_IR 192"
    content = io.BytesIO()
    structures.ds.save_as(content)
    return content.getvalue()
