"""One flipped bit never changes a result without an error."""

import bz2
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import torch

import compactseg as cs
from compactseg import ledger
from compactseg.bundle.metadata import read_plan
from compactseg.datasets.figure_cache import FigureCache
from compactseg.datasets.measure import Rules
from compactseg.errors import held_warnings
from compactseg.evaluation.cases import evaluation_items
from compactseg.foreign.checkpoints import read_checkpoint
from compactseg.formats.tensors import read_tensors, tensor_bytes
from compactseg.formats.volumes import open_volume
from compactseg.training.folder import RunFolder
from tests.dicom_files import save_series
from tests.files import save_itk
from tests.formats.test_headers import nrrd
from tests.helpers import CT_AFFINE, TINY, ct_phantom, make_dataset, run, save, surveyed, voxels
from tests.training.test_patches import patches

pytestmark = pytest.mark.slow

IMAGE = ct_phantom(9)[0][4:12, 4:12, 4:12]


def flipped(path, start=0, count=200):
    """Yields with one bit of the file flipped, for each of some bits from the byte `start` on."""
    whole = path.read_bytes()
    for bit in np.random.default_rng(0).integers(8 * start, 8 * len(whole), count):
        content = bytearray(whole)
        content[bit // 8] ^= 1 << bit % 8
        path.write_bytes(content)
        yield
    path.write_bytes(whole)


def assert_refused_or_unchanged(read, path, start=0):
    expected = read()
    refused = 0
    for _ in flipped(path, start):
        try:
            found = read()
        except cs.InputError as error:
            assert str(path.parent) in str(error)
            refused += 1
        else:
            np.testing.assert_equal(found, expected)
    assert refused > 20


def save_bzip2(path):
    path.write_bytes(nrrd(encoding="bzip2", sizes="8 8 8") + bz2.compress(IMAGE.tobytes()))


def save_zip(path):
    shutil.make_archive(path.with_suffix(""), "zip", save_series(path.parent / "series", IMAGE[..., :3]))


def by_nibabel(kind):
    noise = np.random.default_rng(0).integers(0, 256, (8, 8, 8), np.uint8)  # which gzip can't make any shorter
    return lambda path: nib.save(kind(noise, CT_AFFINE), path)


def by_itk(path):
    save_itk(path, IMAGE, CT_AFFINE)


# How each is written, which file is damaged, and where its header ends, if that is text without a checksum.
COMPRESSED = {
    "a.nii.gz": (by_nibabel(nib.Nifti1Image), "a.nii.gz", None),
    "a.mgz": (by_nibabel(nib.MGHImage), "a.mgz", None),
    "a.hdr.gz": (by_nibabel(nib.Nifti1Pair), "a.hdr.gz", None),
    "a.img.gz": (by_nibabel(nib.Nifti1Pair), "a.img.gz", None),
    "a.nrrd": (by_itk, "a.nrrd", b"\n\n"),
    "a.nhdr": (by_itk, "a.raw.gz", None),
    "bzip2.nrrd": (save_bzip2, "bzip2.nrrd", b"\n\n"),
    "a.mha": (by_itk, "a.mha", b"LOCAL\n"),
    "a.mhd": (by_itk, "a.zraw", None),
    "a.zip": (save_zip, "a.zip", None),
}


@pytest.mark.parametrize("name", COMPRESSED)
def test_in_a_compressed_scan(name, tmp_path):
    write, damaged, header_end = COMPRESSED[name]
    write(tmp_path / name)
    start = (tmp_path / damaged).read_bytes().index(header_end) + len(header_end) if header_end else 0

    def read():
        volume = open_volume(tmp_path / name)
        return volume.world, volume.read_image()

    assert_refused_or_unchanged(read, tmp_path / damaged, start)


@pytest.mark.parametrize("read", [read_tensors, read_checkpoint])
def test_in_a_file_of_tensors(read, tmp_path):
    path = tmp_path / "model.pt"
    path.write_bytes(tensor_bytes({f"layer {n}": torch.randn(4) for n in range(12)}))  # mostly the zip's own fields
    assert_refused_or_unchanged(lambda: {key: each.numpy() for key, each in read(path).items()}, path)


def test_in_the_records_of_a_training(trained, dataset, tmp_path):
    bundle = shutil.copytree(trained("onehot"), tmp_path / "bundle")
    plan = read_plan(bundle)

    def run_record():
        record = RunFolder(bundle).begun()
        return [record[key] for key in ("format_version", "finished", "identity", "usage")]

    assert_refused_or_unchanged(lambda: read_plan(bundle), bundle / "configs" / "metadata.json")
    assert_refused_or_unchanged(run_record, bundle / "training" / "run.json")
    assert_refused_or_unchanged(
        lambda: evaluation_items(dataset, plan, cases="validation", bundle_root=bundle),
        bundle / "training" / "split.json",
    )


def test_a_plan_can_be_changed_on_purpose(trained, tmp_path):
    path = shutil.copytree(trained("onehot"), tmp_path / "bundle") / "configs" / "metadata.json"
    metadata = json.loads(path.read_text())
    metadata["compactseg"]["plan"]["temperature"] = 0.1
    path.write_text(json.dumps(metadata))
    with pytest.raises(cs.InputError, match='remove its "checksum"'):
        read_plan(tmp_path / "bundle")
    del metadata["compactseg"]["plan"]["checksum"]
    path.write_text(json.dumps(metadata))
    assert read_plan(tmp_path / "bundle").temperature == 0.1


def test_in_the_training_cache(tmp_path):
    stream = patches(make_dataset(tmp_path / "data", 1), tmp_path / "cache", preset="fast")
    files = {path: path.read_bytes() for path in sorted((tmp_path / "cache").iterdir())}
    for path in files:
        for number, _ in enumerate(flipped(path, count=30)):
            with held_warnings() as warnings:
                assert stream.stored._missing(0) == [0]
                if number == 0:
                    stream.fill_cache(tmp_path / "cache")
                    assert path.read_bytes() == files[path]
            assert "was damaged, and is made anew" in warnings[0]


def test_in_the_remembered_figures(tmp_path, monkeypatch):
    (case,) = surveyed(make_dataset(tmp_path / "data", 1)).training
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache = FigureCache(Rules(1, None, False, True, 64, {}))
    expected = cache.measure(case).figures
    (path,) = cache.folder.iterdir()
    for _ in flipped(path):
        found = cache.measure(case)
        np.testing.assert_equal(found.figures, expected)
        assert "damaged, and are made anew" in found.warnings[0]


def test_in_the_ledger(tmp_path):
    ledger.write_result(tmp_path / "a.csv", "content", {"basis": "b", "ml": [1.25, 3.5]})
    expected = ledger.look_up(tmp_path / "a.csv")
    for _ in flipped(next((tmp_path / ledger.LEDGER).glob("*.json"))):
        assert ledger.look_up(tmp_path / "a.csv") in (expected, (ledger.Owner.UNKNOWN, None))


@pytest.mark.parametrize("content", ["", "[]", '{"a": 1', json.dumps({"0" * 64: 7})])
def test_a_damaged_ledger_is_rebuilt_and_loses_no_correction(content, ct_model, tmp_path, terminal):
    for name in "ab":
        save(tmp_path / "in" / f"{name}.nii", ct_phantom(9)[0], CT_AFFINE)
    out = run(ct_model, "inference", tmp_path / "in", tmp_path / "out", report=False)
    expected = voxels(out / "a_seg.nii.gz")
    corrected = save(out / "b_seg.nii.gz", expected[::-1].copy(), CT_AFFINE).read_bytes()
    for path in (out / ledger.LEDGER).glob("*.json"):
        path.write_text(content)
    run(ct_model, "inference", tmp_path / "in", out, report=False)
    assert "was damaged, and is made anew" in terminal.readouterr().err
    assert all(np.array_equal(voxels(out / f"{name}_seg.nii.gz"), expected) for name in "ab")
    assert [path.read_bytes() for path in out.glob("*.kept*")] == [corrected]
    run(ct_model, "inference", tmp_path / "in", out, report=False)
    assert "2 scan(s) had a current result" in terminal.readouterr().out


@pytest.mark.parametrize("option", [{"overlap": 0.1}, {"remove_islands": True}, {"mirror_average": True}])
def test_a_training_that_is_repeated_with_other_defaults_for_its_bundle_is_refused(option, dataset, tmp_path):
    cs.train(dataset, tmp_path, **TINY)
    with pytest.raises(cs.InputError, match=f"{next(iter(option))} was"):
        cs.train(dataset, tmp_path, **TINY | option)
