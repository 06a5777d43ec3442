"""TIFF, OME-Zarr, and the units of all formats."""

import os
import sys

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from ome_zarr_models.v05 import ImageLabel
from PIL import Image

from compactseg import InputError
from compactseg.datasets.scans import find_scans
from compactseg.errors import held_warnings
from compactseg.formats.nifti import label_map_bytes
from compactseg.formats.ome_zarr import write_label_image
from compactseg.formats.slicer_segmentation import segmentation_bytes
from compactseg.formats.units import assumed
from compactseg.formats.volumes import open_volume
from compactseg.imaging.labels import Label, LabelTable
from compactseg.imaging.overlaps import LabelMap
from compactseg.options.units import UnitOptions
from tests.dicom_files import save_series
from tests.helpers import save, surveyed
from tests.microscopy_files import save_imagej, save_ome_tiff, save_slices, save_zarr

VALUES = np.random.default_rng(0).integers(0, 999, (37, 34, 12)).astype(np.uint16)
SIZE = (10, 20, 25)
WORLD = np.diag([0.01, 0.02, 0.025, 1])
KINDS = {
    "a.tif": save_imagej,
    "a.TIFF": lambda *given: save_imagej(*given, compression="lzw", byteorder=">"),
    "a.tiff": lambda *given: save_imagej(*given, truncate=True),
    "a.ome.tif": lambda *given: save_ome_tiff(*given, levels=1, tile=(16, 16), compression="zlib"),
    "a": save_slices,
    "a.ome.zarr": lambda *given: save_zarr(*given, levels=2),
    "a.zarr": lambda *given: save_zarr(*given, version="0.4"),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_is_one_scan_with_its_voxels_and_their_size(name, tmp_path):
    path = KINDS[name](tmp_path / name, VALUES, SIZE)
    volume = open_volume(path)
    np.testing.assert_allclose(volume.world, WORLD)
    np.testing.assert_array_equal(volume.voxels()[..., 0], VALUES)
    np.testing.assert_array_equal(volume.read_box(np.s_[3:30, 17:34, 2:11])[..., 0], VALUES[3:30, 17:34, 2:11])
    for given in (path, tmp_path):
        assert [(case.name, case.images) for case in find_scans(given, ["one"])] == [("a", (path,))]


def test_the_level_is_the_coarsest_that_loses_nothing(tmp_path):
    volume = open_volume(save_zarr(tmp_path / "a.zarr", VALUES, SIZE, levels=2))
    spacings = [(0.01, 0.1, 0.1), (0.03, 0.04, 0.05), (1, 1, 1)]
    assert [volume.level_for(each).shape for each in spacings] == [(37, 34, 12), (19, 17, 6), (10, 9, 3)]
    flat = open_volume(save_ome_tiff(tmp_path / "a.ome.tif", VALUES[1:], SIZE, levels=1)).level_for((0.02, 0.04, 0.01))
    np.testing.assert_array_equal(flat.read_box(np.s_[0:9, 0:17, 0:12])[..., 0], VALUES[1:19:2, ::2])
    np.testing.assert_allclose(flat.world[:3], [[0.02, 0, 0, 0.005], [0, 0.04, 0, 0.01], [0, 0, 0.025, 0]])


def test_channels_are_read_from_their_axis(tmp_path):
    both = np.stack([VALUES.T, VALUES.T + 1], 1)
    tifffile.imwrite(tmp_path / "a.tif", both, imagej=True, metadata={"axes": "ZCYX", "unit": "um"})
    np.testing.assert_array_equal(open_volume(tmp_path / "a.tif").read_image(), [VALUES, VALUES + 1])


@pytest.mark.parametrize("name", ["a.tif", "a.TIFF", "a.tiff", "a.ome.tif"])
@pytest.mark.parametrize("kept", [0.001, 0.5, 0.85])
def test_a_tiff_that_was_cut_short_is_refused(name, kept, tmp_path):
    path = (
        KINDS[name](tmp_path / name, VALUES, SIZE)
        if "ome" not in name
        else save_ome_tiff(tmp_path / name, VALUES, SIZE)
    )
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        open_volume(path).voxels()


def test_a_damaged_chunk_is_refused(tmp_path):
    path = save_zarr(tmp_path / "a.zarr", VALUES, SIZE)
    os.truncate(path / "0" / "c" / "0" / "0" / "0" / "1" / "1", 20)
    with pytest.raises(InputError, match="a.zarr.*damaged"):
        open_volume(path).voxels()


def test_slices_must_be_one_whole_series(tmp_path):
    folder = save_slices(tmp_path / "a", VALUES, SIZE)
    (folder / "z7_c1.tif").rename(tmp_path / "z7_c2.tif")
    with pytest.raises(InputError, match="slices are missing after the number 6"):
        open_volume(folder)
    (tmp_path / "z7_c2.tif").rename(folder / "z7_c2.tif")
    with pytest.raises(InputError, match="differ in one number"):
        open_volume(folder)


def test_screenshots_beside_a_dicom_series_or_a_stack_are_passed_over(tmp_path):
    series = save_series(tmp_path / "series", VALUES)
    stack = save_imagej(tmp_path / "stack.tif", VALUES, SIZE)
    for path in (series / "shot1.tif", series / "shot2.tif", tmp_path / "shot.tif"):
        tifffile.imwrite(path, VALUES[..., 0])
    with held_warnings() as said:
        assert [case.images for case in find_scans(tmp_path, ["one"])] == [(series,), (stack,)]
    assert sum("2D picture" in each for each in said) == 3
    assert open_volume(series).shape == VALUES.shape


def test_a_voxel_size_that_is_not_stated_is_not_guessed(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VALUES.T)
    with pytest.raises(InputError, match="a.tif: it states no voxel size; pass --voxel_size"):
        open_volume(tmp_path / "a.tif")
    with assumed(UnitOptions(unit="µm", voxel_size="10,20,25")):
        np.testing.assert_allclose(open_volume(tmp_path / "a.tif").world, WORLD)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha", "a.zarr"])
def test_a_file_without_a_unit_that_would_be_metres_wide_needs_one_and_its_results_state_it(name, tmp_path):
    values = np.ones((200, 4, 4), np.uint8)
    if name == "a.nii":
        save(tmp_path / name, values, np.diag([25, 25, 25, 1]))
    elif name == "a.zarr":
        save_zarr(tmp_path / name, values, [25] * 3, unit=None)
    else:
        image = sitk.GetImageFromArray(values.T)
        image.SetSpacing([25] * 3)
        sitk.WriteImage(image, tmp_path / name)
    with pytest.raises(InputError, match=f"{name}.*5 metres wide.*--unit"):
        open_volume(tmp_path / name)
    with assumed(UnitOptions(unit="um")):
        scan = open_volume(tmp_path / name)
    np.testing.assert_allclose(nib.affines.voxel_sizes(scan.world), 0.025)
    table = LabelTable.unnamed([1], "")
    (tmp_path / "b.nii.gz").write_bytes(label_map_bytes(values, scan))
    (tmp_path / "b.seg.nrrd").write_bytes(segmentation_bytes(LabelMap(values), scan, table))
    write_label_image(values, scan, table, tmp_path / "b.ome.zarr")
    for path in tmp_path.glob("b.*"):
        np.testing.assert_allclose(open_volume(path).world, scan.world, atol=1e-7)


def test_a_files_own_unit_counts_with_a_warning(tmp_path):
    path = save_imagej(tmp_path / "a.tif", VALUES, SIZE)
    with assumed(UnitOptions(unit="mm")), held_warnings() as said:
        np.testing.assert_allclose(open_volume(path).world, WORLD)
    assert "a unit of its own" in said[0]


@pytest.mark.parametrize("ending", ["png", "tif", "nii.gz"])
def test_a_data_set_of_pictures_is_pointed_to_convert(ending, tmp_path):
    for kind in ("imagesTr", "labelsTr"):
        (tmp_path / kind).mkdir()
        for number in range(3):
            path = tmp_path / kind / f"cell_{number}.{ending}"
            picture = (VALUES[..., number] % 2).astype(np.uint8)
            save(path, picture) if ending == "nii.gz" else Image.fromarray(picture).save(path)
    with pytest.raises(InputError, match="bundles are 3D.*compactseg.convert"):
        surveyed(tmp_path)


def test_a_label_image_is_valid_and_has_its_pyramid_colours_and_names(tmp_path):
    ids = np.array([0, 7, 614454277])[np.random.default_rng(0).integers(3, size=(150, 70, 5))]
    table = LabelTable.of([Label(7, "海馬", (1, 2, 3)), Label(614454277, "=large", (4, 5, 6))], "")
    scan = open_volume(save_imagej(tmp_path / "a.tif", np.zeros(ids.shape, np.uint8), SIZE))
    write_label_image(ids, scan, table, tmp_path / "a.ome.zarr")
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="r")
    described = ImageLabel.from_zarr(group).attributes.ome
    assert [(each.label_value, each.rgba) for each in described.image_label.colors] == [
        (7, (1, 2, 3, 255)),
        (614454277, (4, 5, 6, 255)),
    ]
    assert [each.name for each in described.image_label.properties] == ["海馬", "=large"]
    assert len(described.multiscales[0].datasets) == 3
    for step, level in zip((1, 2, 4), described.multiscales[0].datasets, strict=True):
        np.testing.assert_array_equal(group[level.path][...].T, ids[::step, ::step, ::step])
        assert level.coordinateTransformations[0].scale == [25 * step, 20 * step, 10 * step]


def test_without_zarr_the_error_names_the_extra(tmp_path, monkeypatch):
    path = save_zarr(tmp_path / "a.zarr", VALUES, SIZE)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match=r"a.zarr.*extra \[ome\]"):
        open_volume(path)
