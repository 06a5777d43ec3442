"""Our DICOM SEG, as highdicom and dcmqi read it."""

import json
import sys
from pathlib import Path

import highdicom
import nibabel as nib
import numpy as np
import pydicom
import pytest
import rt_utils

import compactseg as cs
from compactseg.formats.dicom.writing import dicom_seg_bytes
from compactseg.formats.tables import read_label_table
from compactseg.formats.volumes import open_volume
from compactseg.imaging.grids import onto_grid
from tests.dicom_files import STEP, save_multi_frame, save_series, save_slice
from tests.helpers import (
    CT_AFFINE,
    CT_LABELS,
    SHARED,
    ct_phantom,
    dice,
    needs_shared,
    refusal,
    run,
    save,
    shell,
    voxels,
)

TO_RAS = np.diag([-1, -1, 1, 1])


def assert_same_voxels(ids, affine, result):
    """In the same places in the world."""
    expected = np.asanyarray(result.dataobj)
    steps = np.linalg.solve(result.affine, affine)
    assert len(np.unique(expected)) > 1
    np.testing.assert_allclose(steps, steps.round(), atol=2e-3)
    assert np.array_equal(onto_grid(ids, affine, expected.shape, result.affine), expected)


def by_name(numbers, names):
    """The label ids for a map of segment numbers."""
    ids = np.zeros(max(names) + 1, int)
    ids[list(names)] = [CT_LABELS[each] for each in names.values()]
    return ids[numbers]


def assert_read_back(path, result):
    seg = highdicom.seg.segread(path)
    volume = seg.get_volume(combine_segments=True)
    names = {number: seg.get_segment_description(number).segment_label for number in seg.segment_numbers}
    assert_same_voxels(by_name(volume.array, names), TO_RAS @ volume.affine, result)


def tilted(folder, image):
    for z in range(image.shape[2]):
        save_slice(folder / f"{z}.dcm", image[..., z], (0, 0.5 * STEP * z, STEP * z))
    return folder


SOURCES = {
    "series": save_series,
    "frames": lambda folder, image: save_multi_frame(
        folder.with_suffix(".dcm"), image, [*range(1, 16, 2), *range(0, 16, 2)]
    ),
    "tilted": tilted,
}


@pytest.mark.parametrize(("format", "type_"), [("dicom_seg", "BINARY"), ("dicom_labelmap", "LABELMAP")])
@pytest.mark.parametrize("kind", SOURCES)
def test_a_seg_has_the_results_voxels_and_refers_to_its_series(kind, format, type_, ct_model, tmp_path):
    scan = SOURCES[kind](tmp_path / "scan", ct_phantom(9)[0])
    (path,) = run(ct_model, "inference", scan, tmp_path / "out", format=format).glob("scan_seg*.dcm")
    assert_read_back(path, cs.segment(scan, ct_model))
    seg = highdicom.seg.segread(path)
    assert (seg.StudyInstanceUID, seg.FrameOfReferenceUID) == ("1.2.826.0.1", "1.2.826.0.2")
    assert seg.ReferencedSeriesSequence[0].SeriesInstanceUID == "1.2.826.0.1.1"
    assert seg.SegmentationType == type_
    assert seg.get_segment_description(2 if type_ == "BINARY" else 17).segment_label == "kidney_left"


@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=[needs_shared, pytest.mark.slow])])
def test_a_structure_set_reads_back_to_the_results_masks(is_real, ct_model, tmp_path):
    real = SHARED / "volumes" / "totalsegmentator" / "example_ct_dicom"
    scan = real if is_real else save_series(tmp_path / "scan", ct_phantom(9)[0][1:])
    (path,) = run(ct_model, "inference", scan, tmp_path / "out", format="rtstruct").glob("*.rtstruct.dcm")
    series = rt_utils.image_helper.load_sorted_image_series(str(scan))
    structures = rt_utils.RTStruct(series, pydicom.dcmread(path))
    study = structures.ds.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0]
    for header, image in zip(series, study.RTReferencedSeriesSequence[0].ContourImageSequence, strict=True):
        header.SOPInstanceUID = header.SOPInstanceUID or image.ReferencedSOPInstanceUID  # the real scan's are blank
    to_patient = rt_utils.image_helper.get_pixel_to_patient_transformation_matrix(series)[:, [1, 0, 2, 3]]
    result = cs.segment(scan, ct_model)
    ids = np.asarray(result.dataobj)
    assert sorted(CT_LABELS[name] for name in structures.get_roi_names()) == np.unique(ids)[1:].tolist()
    for name in structures.get_roi_names():
        mask = structures.get_roi_mask_by_name(name).astype("u1")
        assert dice(onto_grid(mask, TO_RAS @ to_patient, ids.shape, result.affine), ids == CT_LABELS[name]) > 0.98


@needs_shared
@pytest.mark.slow
def test_highdicom_and_dcmqi_read_the_seg_of_a_real_ct(ct_model, tmp_path):
    scan = SHARED / "volumes" / "totalsegmentator" / "example_ct_dicom"
    (path,) = run(ct_model, "inference", scan, tmp_path / "out", format="dicom_seg").glob("*.dcm")
    result = cs.segment(scan, ct_model)
    assert_read_back(path, result)
    program = Path(sys.executable).with_name("segimage2itkimage")
    shell([program, "--inputDICOM", path, "--outputDirectory", tmp_path, "--outputType", "nii", "--mergeSegments"])
    (converted,) = map(nib.load, tmp_path.glob("*.nii.gz"))
    segments = json.loads((tmp_path / "meta.json").read_text())["segmentAttributes"][0]
    names = {each["labelID"]: each["SegmentLabel"] for each in segments}
    assert_same_voxels(by_name(np.asanyarray(converted.dataobj), names), converted.affine, result)


@pytest.mark.slow
@needs_shared
def test_the_seg_of_a_brain_in_145_structures_is_small(tmp_path):
    ids = voxels(SHARED / "miccai2012" / "labelsTr" / "oasis1000.nii.gz").astype(np.uint8)
    ids = np.pad(ids, [(0, 256 - size) for size in ids.shape])
    scan = open_volume(save_series(tmp_path / "brain", ids.astype(np.int16)))
    size = len(dicom_seg_bytes(ids, scan, read_label_table(SHARED / "miccai2012" / "dataset.json"), binary=False))
    print(f"{size / 1e6:.1f} MB")
    assert size < 20e6


def test_a_segment_has_the_tables_name_colour_and_codes(tmp_path):
    rows = [
        "LabelValue,Name,Color_R,Color_G,Color_B,Type_CodingScheme,Type_CodeValue,Type_CodeMeaning,"
        "TypeModifier_CodingScheme,TypeModifier_CodeValue,TypeModifier_CodeMeaning",
        "17,Niere für links,185,102,83,SCT,64033007,Kidney,SCT,7771000,Left",
        f"614454277,a\\b {'long ' * 20},,,,,,,,,",
    ]
    (tmp_path / "table.csv").write_text("\n".join(rows))
    image, ids = ct_phantom(0)
    scan = open_volume(
        save_series(tmp_path / "scan", image, PatientName="Müller^Jö", SpecificCharacterSet="ISO_IR 100")
    )
    ids = np.select([ids == 17, ids == 53], [17, 614454277]).astype(np.uint32)
    (tmp_path / "seg.dcm").write_bytes(
        dicom_seg_bytes(ids, scan, read_label_table(tmp_path / "table.csv"), binary=False)
    )
    seg = highdicom.seg.segread(tmp_path / "seg.dcm")
    kidney, other = map(seg.get_segment_description, seg.segment_numbers)
    assert (seg.PatientName, kidney.segment_label, other.segment_label[:8]) == (
        "Müller^Jö",
        "Niere für links",
        "a b long",
    )
    assert kidney.segmented_property_type.value == "64033007"
    assert (
        kidney.SegmentedPropertyTypeCodeSequence[0].SegmentedPropertyTypeModifierCodeSequence[0].CodeValue == "7771000"
    )
    assert highdicom.color.CIELabColor.from_dicom_value(kidney.RecommendedDisplayCIELabValue).to_rgb() == (185, 102, 83)


def test_a_scan_that_is_no_dicom_is_refused_by_name(ct_model, tmp_path):
    scan = save(tmp_path / "a.nii.gz", ct_phantom(0)[0], CT_AFFINE)
    assert "a.nii.gz: it is no DICOM series" in refusal(
        ct_model, "inference", scan, tmp_path / "out", format="dicom_seg"
    )
