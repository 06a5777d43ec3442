"""Volumes that are segmented block by block get the labels that they would get in memory."""

import csv
import os
import re
import shutil
import sys
from unittest import mock

import nibabel as nib
import numpy as np
import pytest
import zarr
from scipy import ndimage

import compactseg as cs
from compactseg.cli import main
from compactseg.formats.volumes import open_volume
from compactseg.imaging import lazy_padding, padding
from compactseg.imaging.geometry import resample_image
from compactseg.imaging.intensity import SCHEMES, Window, normalise
from compactseg.imaging.lazy import LazyImage, Turn
from compactseg.imaging.lazy_intensity import normalised, percentiles
from compactseg.inference.large import blocks
from tests.helpers import ROOT, ct_phantom, edited, flags, shell, torchrun
from tests.helpers import blocks as phantom
from tests.inference.small_blocks import use_small_blocks
from tests.microscopy_files import save_imagej, save_ome_tiff, save_slices, save_zarr

SMALL_BLOCKS = ["-m", "tests.inference.small_blocks"]
MILLIMETRE = [1000] * 3


def lazily(values, affine=None):
    return LazyImage(
        len(values), values.shape[1:], np.eye(4) if affine is None else affine, lambda box: values[:, *box].copy()
    )


def whole(image):
    return image.read(tuple(slice(0, side) for side in image.shape))


@pytest.mark.parametrize("seed", range(12))
def test_a_lazy_image_is_turned_normalised_and_resampled_as_an_array_is(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    use_small_blocks(monkeypatch.setattr, tuple(rng.integers(3, 9, 3).tolist()))
    shape = rng.integers(5, 16, 3)
    values = rng.integers(-3 * (seed % 2), 4, (2, *shape)) * (rng.random(shape) < 0.8)  # with zeros that are enclosed
    values = (values * (rng.lognormal(0, 2, shape) if seed % 3 else 1)).astype(np.float32)
    affine = np.eye(4)[:, [*rng.permutation(3), 3]] * [*rng.choice([-2, 1], 3), 1]
    expected = nib.as_closest_canonical(nib.Nifti1Image(np.moveaxis(values, 0, 3), affine))
    turned = lazily(values, affine).turned()
    box = tuple(slice(1, side - 2) for side in turned.shape)
    np.testing.assert_array_equal(np.moveaxis(turned.read(box), 0, 3), expected.get_fdata()[box])
    np.testing.assert_array_equal(turned.affine, expected.affine)
    np.testing.assert_array_equal(Turn(affine, shape).back(whole(turned)[0]), values[0])
    for scheme in SCHEMES:
        rules = ([scheme] * 2, [Window(-1, 2, 0.5, 2) if scheme == "ct" else None] * 2)
        np.testing.assert_allclose(whole(normalised(lazily(values), *rules)), normalise(values, *rules), 1e-4, 1e-5)
    new = tuple(rng.integers(2, 25, 3).tolist())
    np.testing.assert_allclose(
        whole(lazily(values).resampled(new)), resample_image(values, new), atol=1e-5 * values.max()
    )
    shares = [0, 0.5, 37, 99.5, 100]
    np.testing.assert_allclose(
        percentiles(lambda: iter(values.reshape(2, -1)), shares), np.percentile(values, shares), 1e-5
    )
    framed = np.pad(np.pad(values[0], 2 * (seed % 2), constant_values=7), [(0, 3), (1, 0), (2, 2)])
    assert lazy_padding.padding_inside_zeros(lazily(framed[None])) == padding.padding_inside_zeros(framed)


def segment(scan, model, folder, **options):
    main(["segment", str(scan), *flags({"model": model, "output_dir": folder, "amp": False, **options}), "--quiet"])
    (result,) = (each for each in folder.glob("*_seg.*") if each.suffix in (".zarr", ".gz"))
    return open_volume(result).read_labels()


def assert_same_but_for_ties(found, expected):
    assert len(np.unique(expected)) > 3
    assert np.count_nonzero(found != expected) <= 1e-4 * expected.size


@pytest.mark.parametrize("seed", range(10))
def test_blocks_give_the_labels_of_the_volume_in_memory(seed, trained, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    size = rng.choice([1000, 500, 430, 1300], 3) if seed else MILLIMETRE
    extent = [31, 27, 11 if seed % 4 == 3 else 25]  # some are thinner than a window
    image = phantom(seed, tuple((np.multiply(extent, 1000) // size + rng.integers(3, size=3)).tolist()))[0]
    image = np.pad(image, rng.integers(0, 6, (3, 2)), constant_values=[0, 40][seed % 5 == 4]).astype(
        [np.uint16, np.float32][seed % 2]
    )
    scan = [
        lambda: save_zarr(tmp_path / "a.ome.zarr", image, size, levels=1, chunks=rng.integers(9, 40, 3).tolist()),
        lambda: save_imagej(tmp_path / "a.tif", image, size),
        lambda: save_ome_tiff(tmp_path / "a.ome.tif", image, size, levels=1, tile=(32, 16), compression="zlib"),
        lambda: save_slices(tmp_path / "a", image, size),
    ][seed % 4]()
    model = trained(["onehot", "adjacency_tree"][seed % 3 == 2])
    options = {"overlap": rng.choice([0, 0.25, 0.5]), "mirror_average": seed % 3 == 1, "volumes": True}
    expected = segment(scan, model, tmp_path / "whole", format="nifti", **options)
    use_small_blocks(monkeypatch.setattr, chunk=int(rng.choice([7, 16])), side=int(rng.integers(12, 24)))
    found = segment(scan, model, tmp_path / "blocks", **options)
    assert_same_but_for_ties(found, expected)
    rows = csv.DictReader((tmp_path / "blocks" / "a_volumes.csv").read_text().splitlines())
    assert all(int(row["voxels"]) == np.count_nonzero(found == int(row["id"])) for row in rows)
    assert not list((tmp_path / "blocks").glob("*partial"))


@pytest.mark.parametrize("shape", [(40, 36, 32), (41, 35, 33)])
def test_the_pyramids_level_is_read_and_the_labels_are_on_the_finest_grid(shape, trained, tmp_path, monkeypatch):
    scan = save_zarr(tmp_path / "a.zarr", np.pad(phantom(0, shape)[0], [(4, 0), (0, 4), (0, 0)]), [500] * 3, levels=2)
    plain = segment(
        save_imagej(tmp_path / "a.tif", open_volume(scan).voxels()[..., 0], [500] * 3),
        trained("onehot"),
        tmp_path / "plain",
    )
    zarr.open_array(scan / "0")[...] = 1
    expected = segment(scan, trained("onehot"), tmp_path / "whole")
    assert np.mean(expected == plain) > 0.85
    use_small_blocks(monkeypatch.setattr)
    assert_same_but_for_ties(segment(scan, trained("onehot"), tmp_path / "blocks"), expected)


def test_a_turned_ct_is_cropped_to_its_body_and_written_in_its_own_order(ct_model, tmp_path, monkeypatch):
    image = np.pad(
        ndimage.zoom(ct_phantom(9)[0], (1.4, 1.1, 1), order=1), [(9, 2), (0, 7), (3, 3)], constant_values=-1000
    )
    scan = save_zarr(tmp_path / "a.zarr", image, [1] * 3, unit="millimeter")
    affine = np.array([[0, 0, -4, 9], [4 / 1.4, 0, 0, 1], [0, -4 / 1.1, 0, 2], [0, 0, 0, 1]])
    zarr.open_group(scan).attrs["compactseg_affine"] = affine.tolist()
    expected = np.asarray(cs.segment(image, ct_model, affine=affine, amp=False).dataobj)
    use_small_blocks(monkeypatch.setattr, side=8)
    found = segment(scan, ct_model, tmp_path / "blocks")
    assert expected.any()
    assert np.count_nonzero(found != expected) <= 1


@pytest.fixture
def scan(tmp_path):
    return save_imagej(tmp_path / "a.tif", phantom(3, (41, 35, 20))[0], MILLIMETRE)


def taken(said):
    return re.findall(r"rank (\d) takes (.*)", said)


@pytest.mark.slow
def test_after_a_kill_two_ranks_share_the_blocks_that_are_left(scan, trained, tmp_path):
    words = ["segment", scan, *flags({"model": trained("onehot"), "output_dir": tmp_path / "out", "amp": False})]
    first = taken(shell([sys.executable, *SMALL_BLOCKS, *words], status=9, env=os.environ | {"SPARED": "5"}, cwd=ROOT))
    assert not (tmp_path / "out" / "a_seg.ome.zarr").exists()
    later = taken(shell([sys.executable, *torchrun(), *SMALL_BLOCKS, *words], cwd=ROOT))
    assert {rank for rank, _ in later} == {"0", "1"}
    done = [box for _, box in first[:5] + later]
    assert len(done) == len(set(done)) == 3 * 3 * 2
    expected = segment(scan, trained("onehot"), tmp_path / "whole", format="nifti")
    assert_same_but_for_ties(open_volume(tmp_path / "out" / "a_seg.ome.zarr").read_labels(), expected)


@pytest.mark.parametrize("where", ["compactseg.formats.ome_zarr.LabelImage._attributes", "compactseg.ledger._remove"])
def test_an_end_after_the_last_block_loses_none(where, scan, trained, tmp_path, monkeypatch):
    use_small_blocks(monkeypatch.setattr)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(where, mock.Mock(side_effect=KeyboardInterrupt))
        segment(scan, trained("onehot"), tmp_path / "out")
    assert not (tmp_path / "out" / "a_seg.ome.zarr").exists()
    monkeypatch.delattr(blocks.Blocks, "labels")
    found = segment(scan, trained("onehot"), tmp_path / "out")
    assert_same_but_for_ties(found, segment(scan, trained("onehot"), tmp_path / "whole", format="nifti"))


def test_a_label_image_is_current_is_replaced_only_by_its_own_kind_and_keeps_corrections(
    scan, trained, tmp_path, monkeypatch
):
    use_small_blocks(monkeypatch.setattr, chunk=32)
    out = tmp_path / "out"
    first = segment(tmp_path, trained("onehot"), out)
    with monkeypatch.context() as patch:
        patch.delattr(blocks.Blocks, "labels")
        np.testing.assert_array_equal(segment(tmp_path, trained("onehot"), out), first)
    with pytest.raises(SystemExit, match="another scan or model"):
        segment(scan, trained("adjacency_tree"), out)
    assert (segment(scan, trained("onehot"), out, overlap=0) != first).any()
    zarr.open_array(out / "a_seg.ome.zarr" / "0")[...] = 41
    assert (segment(scan, trained("onehot"), out, overwrite=True) == 41).all()
    (row,) = csv.DictReader((out / "volumes.csv").read_text().splitlines())
    assert (float(row["right eye"]), "corrected since" in row["warnings"]) == (first.size / 1000, True)


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ("remove_islands", "--remove_islands"),
        ("confidence", "a map of probabilities"),
        ("volumes", "preprocessing's GaussianSmoothd"),
    ],
)
def test_a_step_that_needs_the_whole_volume_is_refused_by_name(option, named, scan, trained, tmp_path, monkeypatch):
    use_small_blocks(monkeypatch.setattr)
    model = shutil.copytree(trained("onehot"), tmp_path / "model")
    with edited(model, "inference") as config:
        config["preprocessing"]["transforms"] += [{"_target_": "GaussianSmoothd", "keys": "image", "sigma": 1}] * (
            option == "volumes"
        )
    with pytest.raises(SystemExit, match=f"a.tif.*block by block.*{named}"):
        segment(scan, model, tmp_path / "out", **{option: True})
