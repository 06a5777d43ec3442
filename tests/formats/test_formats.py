"""Scans in every format, and results that lie on them."""

import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import slicerio

import compactseg as cs
from compactseg.cli import main
from compactseg.formats.volumes import open_volume
from tests.files import itk_image, save_dicom, save_itk
from tests.helpers import (
    CT_AFFINE,
    CT_LABELS,
    IDS,
    NAMES,
    SHARED,
    blocks,
    ct_phantom,
    dice,
    needs_shared,
    refusal,
    run,
    save,
    voxels,
)

IMAGE, TRUTH = ct_phantom(9)
OBLIQUE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1, -0.3) * [4, 4.2, 3.9], [5, -7, 9])


def assert_same_place(first, second):
    for get in ("GetSize", "GetOrigin", "GetSpacing", "GetDirection"):
        np.testing.assert_allclose(getattr(first, get)(), getattr(second, get)(), atol=1e-3)


def test_one_oblique_scan_in_every_format_gives_the_same_labels_in_world_space(ct_model, tmp_path):
    scans = tmp_path / "in"
    for name in ("a.nii.gz", "b.nrrd", "c.mha", "d.mhd", "e.nhdr", "f.hdr", "site/deep.nii", "G.NRRD"):
        save_itk(scans / name.lower(), IMAGE, OBLIQUE).rename(scans / name)
    save_dicom(scans / "site" / "plain", IMAGE, OBLIQUE)
    for series in (2, 7):
        save_dicom(scans / "two", IMAGE, OBLIQUE, series=series, compressed=True)
    out = run(ct_model, "inference", scans, tmp_path / "out", report=False)
    results = {path.relative_to(out).as_posix()[:-11]: path for path in out.rglob("*.nii.gz")}
    assert set(results) == {*"abcdefG", "site/deep", "site/plain", "two_2", "two_7"}
    assert dice(voxels(results["a"]), TRUTH) > 0.9
    for path in results.values():
        assert np.array_equal(voxels(path), voxels(results["a"]))
        np.testing.assert_allclose(nib.load(path).affine, OBLIQUE, atol=1e-3)
        assert_same_place(sitk.ReadImage(path), itk_image(IMAGE, OBLIQUE))
    assert np.array_equal(cs.segment(scans / "two" / "IM7003", ct_model).dataobj, voxels(results["a"]))


@pytest.mark.parametrize("kind", [nib.AnalyzeImage, nib.Spm2AnalyzeImage])
def test_the_result_of_an_analyze_file_lies_on_it_in_nibabel_and_in_itk(kind, ct_model, tmp_path):
    nib.save(kind(IMAGE, np.diag([-4, 4.5, 3.5, 1])), tmp_path / "a.hdr")
    result = run(ct_model, "inference", tmp_path / "a.hdr", tmp_path) / "a_seg.nii.gz"
    np.testing.assert_allclose(nib.load(result).affine, nib.load(tmp_path / "a.hdr").affine)
    assert_same_place(sitk.ReadImage(result), sitk.ReadImage(tmp_path / "a.hdr"))


def test_every_file_that_looks_like_a_volume_is_used_or_named(ct_model, tmp_path, terminal):
    save(tmp_path / "good.nii", IMAGE, CT_AFFINE)
    save_dicom(tmp_path / "scout", IMAGE[..., :1], CT_AFFINE)
    for name in ("old.mnc", "packed.nii.bz2", "stack.tif", "stack.h5", ".hidden.nii", "broken.dcm"):
        (tmp_path / name).write_bytes(b"0" * 200)
    message = refusal(ct_model, "inference", tmp_path, tmp_path / "out")
    said = terminal.readouterr().err
    assert all(name in message for name in ("1 of 4", "stack.tif", "old.mnc", "packed.nii.bz2"))
    assert all(name in said for name in ("stack.h5", ".hidden.nii", "broken.dcm", "IM1000"))


def test_a_seg_nrrd_result_has_its_names_and_colours_for_slicers_own_reader(trained, tmp_path):
    scan = save(tmp_path / "a.nii", blocks(99)[0], OBLIQUE / [4, 4, 4, 1])
    path = run(trained("onehot"), "inference", scan, tmp_path, format="seg.nrrd") / "a_seg.seg.nrrd"
    read = slicerio.read_segmentation(str(path))
    assert [(each["labelValue"], each["name"]) for each in read["segments"]][:-1] == list(zip(IDS, NAMES, strict=True))[
        1:-1
    ]
    assert all(len(each["color"]) == 3 for each in read["segments"])
    assert np.array_equal(read["voxels"], cs.segment(scan, trained("onehot")).dataobj)
    assert [each.name for each in open_volume(path).segments] == NAMES[1:]
    assert_same_place(sitk.ReadImage(path), sitk.ReadImage(scan))


@pytest.mark.parametrize("kind", ["masks", "seg.nrrd"])
def test_results_in_another_format_score_as_the_label_map_does(kind, ct_model, tmp_path, capsys):
    save(tmp_path / "images" / "a.nii", IMAGE, CT_AFFINE)
    expected = np.asarray(cs.segment(tmp_path / "images" / "a.nii", ct_model).dataobj)
    save(tmp_path / "labels" / "a.nii", expected, CT_AFFINE)
    shutil.copy(ct_model.parent / "ct" / "dataset.json", tmp_path)
    out = run(ct_model, "inference", tmp_path / "images", tmp_path / "out", format=kind)
    for name, id_ in list(CT_LABELS.items())[1:] if kind == "masks" else ():
        assert np.array_equal(voxels(out / "a_seg" / f"{name}.nii.gz"), expected == id_)
    main(["score", str(out), str(tmp_path), "--output_dir", str(tmp_path / "scores")])
    assert "Mean Dice 1.0000" in capsys.readouterr().out


@needs_shared
def test_a_real_compressed_series_without_endings_lies_where_its_labels_do(ct_model):
    folder = SHARED / "volumes" / "totalsegmentator"
    result = nib.as_closest_canonical(cs.segment(folder / "example_ct_dicom", ct_model, overlap=0))
    labels = nib.as_closest_canonical(nib.load(folder / "example_seg_dicom.nii.gz"))
    assert result.shape == labels.shape
    np.testing.assert_allclose(result.affine, labels.affine, atol=1e-2)
