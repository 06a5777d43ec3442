"""From the files that people have to label maps."""

import csv
import gzip
import shutil

import nibabel as nib
import numpy as np
import pytest
from nibabel.orientations import axcodes2ornt, ornt_transform

from compactseg.formats.tables import read_label_table
from tests.helpers import (
    IDS,
    NAMES,
    SHARED,
    TINY,
    blocks,
    command,
    dice,
    make_dataset,
    needs_shared,
    refusal,
    run,
    save,
    shell,
    voxels,
)

IMAGE, CLASSES = blocks(99)
TRUTH = np.array(IDS)[CLASSES]


@pytest.fixture
def segment(trained, tmp_path):
    return lambda path, **options: run(trained("onehot"), "inference", path, tmp_path / "out", **options)


def test_any_voxel_order_or_padding_gives_the_same_labels_in_world_space(segment, tmp_path):
    ras = nib.Nifti1Image(IMAGE, np.diag([1.2, 0.9, 1.1, 1]))
    for codes in ("RAS", "LPS", "LIA", "SRP"):
        turned = ras.as_reoriented(ornt_transform(axcodes2ornt("RAS"), axcodes2ornt(codes)))
        save(tmp_path / f"{codes}.nii", turned.get_fdata(), turned.affine)
    save(tmp_path / "padded.nii", np.pad(IMAGE, [(3, 9), (0, 5), (7, 1)]), ras.affine)
    out = segment(tmp_path)
    expected = voxels(out / "RAS_seg.nii.gz")
    assert dice(expected, TRUTH) > 0.8
    for codes in ("LPS", "LIA", "SRP"):
        result = nib.load(out / f"{codes}_seg.nii.gz")
        assert np.array_equal(result.affine, nib.load(tmp_path / f"{codes}.nii").affine)
        assert np.array_equal(nib.as_closest_canonical(result).dataobj, expected)
    assert np.array_equal(voxels(out / "padded_seg.nii.gz"), np.pad(expected, [(3, 9), (0, 5), (7, 1)]))


def test_every_container_and_name_gives_the_same_labels(segment, tmp_path):
    image = np.round(IMAGE * 2) / 2
    eye = np.eye(4)
    plain = save(tmp_path / "plain.nii", image).read_bytes()
    scaled = nib.Nifti1Image((image * 2 - 20).astype(np.int16), eye)
    scaled.header.set_slope_inter(0.5, 10)
    big = nib.Nifti1Image(image, eye, nib.Nifti1Header(endianness=">"))
    made = {"two.nii": nib.Nifti2Image(image, eye), "pair.hdr": nib.Nifti1Pair(image, eye), "scaled.nii": scaled}
    made |= {"mgh.mgz": nib.MGHImage(image, eye), "big.nii": big, "axis.nii": nib.Nifti1Image(image[..., None], eye)}
    for name, content in made.items():
        nib.save(content, tmp_path / name)
    names = ["UPPER.NII.GZ", "a.b c é.Nii.gz", "not zipped.nii.gz", "$x.nii", "@x.nii", "%x.nii", "amos_0007.nii"]
    for name in names:
        (tmp_path / name).write_bytes(gzip.compress(plain) if name in names[:2] else plain)
    for stray in ("._plain.nii", ".DS_Store", "notes.txt", "plain.json"):
        (tmp_path / stray).write_text("not a scan")
    results = {path.name.removesuffix("_seg.nii.gz"): voxels(path) for path in segment(tmp_path).glob("*.nii.gz")}
    stems = {"plain", "UPPER", "a.b c é", "not zipped", "$x", "@x", "%x", "amos_0007"}
    assert set(results) == stems | {name.split(".")[0] for name in made}
    assert all(np.array_equal(result, results["plain"]) for result in results.values())


def test_an_oblique_thick_sliced_scan_keeps_its_grid(segment, tmp_path):
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1, -0.3) * [1, 1, 4], [5, -7, 9])
    result = nib.load(segment(save(tmp_path / "a.nii", IMAGE[..., 1::4], affine)) / "a_seg.nii.gz")
    assert np.allclose(result.affine, affine)
    assert result.get_data_dtype() == np.int32
    assert dice(np.asarray(result.dataobj), TRUTH[..., 1::4]) > 0.7


def test_the_sform_wins_over_a_different_qform_and_both_are_kept(segment, tmp_path, terminal):
    image = nib.Nifti1Image(IMAGE, None)
    image.set_qform(np.diag([-1, 1, 1, 1]), 1)
    image.set_sform(np.eye(4), 4)
    nib.save(image, tmp_path / "odd.nii")
    save(tmp_path / "plain.nii", IMAGE)
    out = segment(tmp_path)
    assert "odd.nii: its qform and sform differ" in terminal.readouterr().err
    assert np.array_equal(voxels(out / "odd_seg.nii.gz"), voxels(out / "plain_seg.nii.gz"))
    header = nib.load(out / "odd_seg.nii.gz").header
    np.testing.assert_equal(header.get_qform(coded=True), (np.diag([-1, 1, 1, 1]), 1))
    np.testing.assert_equal(header.get_sform(coded=True), (np.eye(4), 4))


def test_nan_is_read_as_zero_and_a_constant_image_is_warned_of(segment, tmp_path, terminal):
    save(tmp_path / "zeros.nii", np.pad(IMAGE, 1))
    save(tmp_path / "nan.nii", np.pad(IMAGE, 1, constant_values=(np.nan, np.inf)))
    save(tmp_path / "flat.nii", np.zeros_like(IMAGE))
    out = segment(tmp_path)
    said = terminal.readouterr().err
    assert "NaN or infinite" in said
    assert "flat.nii: the image is constant" in said
    assert np.array_equal(voxels(out / "nan_seg.nii.gz"), voxels(out / "zeros_seg.nii.gz"))
    assert (out / "flat_seg.nii.gz").exists()


@pytest.mark.slow
def test_one_truncated_file_among_twenty_is_named_last_and_the_rest_are_written(trained, tmp_path):
    for index in range(20):
        save(tmp_path / "in" / f"s{index:02d}.nii.gz", IMAGE)
    (bad := tmp_path / "in" / "s07.nii.gz").write_bytes(bad.read_bytes()[:5000])
    said = shell(command(trained("onehot"), "inference", tmp_path / "in", tmp_path / "out"), status=1)
    assert "s07.nii.gz: can't be read" in said.splitlines()[-1]
    assert "Traceback" not in said
    assert len(list((tmp_path / "out").glob("*_seg.nii.gz"))) == 19
    assert not list((tmp_path / "out").glob("*s07*"))


@pytest.mark.parametrize("other", ["a.nii", "a_0000.nii.gz", "A.mgz"])
def test_two_inputs_with_one_output_name_are_refused_before_any_work(trained, tmp_path, other):
    shutil.copy(save(tmp_path / "in" / "a.nii.gz", IMAGE), tmp_path / "in" / other)
    message = refusal(trained("onehot"), "inference", tmp_path / "in", tmp_path / "out")
    assert other in message
    assert "a.nii.gz" in message
    assert not (tmp_path / "out").exists()


def test_results_beside_their_scans_are_not_segmented_again(trained, tmp_path):
    save(tmp_path / "a.nii", IMAGE)
    for _ in range(2):
        run(trained("onehot"), "inference", tmp_path, tmp_path)
    assert [path.name for path in tmp_path.glob("*.nii.gz")] == ["a_seg.nii.gz"]


def test_tables_volumes_and_an_overlay_lie_beside_the_result(segment, tmp_path, terminal):
    out = segment(save(tmp_path / "a#1.nii", IMAGE, np.diag([1, 1, 1.25, 1])), volumes=True, overlay="true")
    snap, slicer = (read_label_table(out / f"a#1_seg.{ending}") for ending in ("label", "ctbl"))
    assert (snap.ids, snap.names) == (IDS[:-1], NAMES[:-1])  # both viewers reject a file with the last id
    assert (slicer.ids, slicer.names[1], slicer.colours) == (IDS[:-1], "left_eye", snap.colours)
    assert (out / "a#1_seg.label").read_text().splitlines()[1] == "# ITK-SnAP Label Description File"
    assert terminal.readouterr().err.count("leave out 614454277") == 2
    rows = {int(row["id"]): row for row in csv.DictReader((out / "a#1_volumes.csv").read_text().splitlines())}
    assert float(rows[41]["volume_ml"]) == pytest.approx((voxels(out / "a#1_seg.nii.gz") == 41).sum() * 1.25 / 1000)
    assert (rows[2035]["name"], rows[256]["name"]) == ("'=1+1", "'@x")
    assert (out / "a#1_overlay.png").read_bytes().startswith(b"\x89PNG")


def test_a_bundle_without_weights_says_how_to_get_them(dataset, tmp_path):
    message = refusal("onehot", "inference", dataset / "imagesTs", tmp_path / "out")
    assert "no weights" in message
    assert "train.json" in message
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="session")
def two_channels(once):
    data = once("two modalities", lambda folder: make_dataset(folder, 2, ("T1", "T2")))
    return once("two channels", lambda folder: run("onehot", "train", data, folder, **TINY | {"spacing": 3}))


def test_modalities_come_as_separate_files_or_as_one(two_channels, tmp_path):
    save(tmp_path / "in" / "apart_0000.nii", IMAGE)
    save(tmp_path / "in" / "apart_0001.nii.gz", -IMAGE)
    save(tmp_path / "in" / "joined.nii", np.stack([IMAGE, -IMAGE], 3))
    out = run(two_channels, "inference", tmp_path / "in", tmp_path / "out")
    one = run(two_channels, "inference", tmp_path / "in" / "apart_0000.nii", tmp_path / "one")
    assert np.array_equal(voxels(out / "apart_seg.nii.gz"), voxels(out / "joined_seg.nii.gz"))
    assert np.array_equal(voxels(out / "apart_seg.nii.gz"), voxels(one / "apart_seg.nii.gz"))


def test_a_missing_or_misplaced_modality_is_refused_naming_both_files(two_channels, tmp_path):
    for name in ("alone_0000", "second_0001", "moved_0000"):
        save(tmp_path / "in" / f"{name}.nii", IMAGE)
    save(tmp_path / "in" / "moved_0001.nii", IMAGE, np.diag([-1, -1, 2, 1]))
    message = refusal(two_channels, "inference", tmp_path / "in", tmp_path / "out")
    assert all(f"{name}_000{i}.nii" in message for name in ("alone", "second", "moved") for i in (0, 1))


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "nibabel/anatomical.nii",
        *(f"nifti-reader-js/{name}" for name in ("big.nii.gz", "little.nii.gz", "air2.hdr.gz", "air2.img.gz")),
        *(f"nifti-rs/{name}" for name in ("minimal.hdr", "minimal.img", "minimal.nii.gz", "int8.nii", "uint64.nii")),
    ],
)
def test_real_samples_are_segmented_on_their_own_grid(once, dataset, name, tmp_path, terminal):
    coarse = once("coarse", lambda folder: run("onehot", "train", dataset, folder, **TINY | {"spacing": 6}))
    (path,) = run(coarse, "inference", SHARED / "volumes" / name, tmp_path).glob("*.nii.gz")
    scan = nib.load(SHARED / "volumes" / name)
    result = nib.load(path)
    assert result.shape == scan.shape[:3]
    assert np.allclose(result.affine, scan.affine)
    assert all(result.header[code] == scan.header[code] for code in ("qform_code", "sform_code"))
    assert ("left and right are a guess" in terminal.readouterr().err) == ("minimal" in name)


@needs_shared
@pytest.mark.parametrize(
    ("name", "causes"),
    [
        ("nibabel/example4d.nii.gz", ["2 channels, 1 expected"]),
        ("nibabel/example_nifti2.nii.gz", ["2 channels, 1 expected"]),
        ("nibabel/functional.nii", ["20 channels"]),
        ("nibabel/test.mgz", ["2 channels"]),
        ("nifti-reader-js/5D_small.nii", ["3 channels"]),
        ("nifti-rs/rgb.nii", ["colours"]),
        ("nifti-rs/complex64.nii", ["complex numbers", "2D"]),
    ],
)
def test_real_samples_are_refused_with_the_cause(trained, name, causes, tmp_path):
    message = refusal(trained("onehot"), "inference", SHARED / "volumes" / name, tmp_path)
    assert all(text in message for text in [name, *causes])


@needs_shared
@pytest.mark.parametrize("name", ["example4d.nii.gz", "example_nifti2.nii.gz", "test.mgz"])
def test_a_two_channel_model_segments_the_real_4d_samples(two_channels, name, tmp_path):
    scan = nib.load(SHARED / "volumes" / "nibabel" / name)
    (path,) = run(two_channels, "inference", scan.get_filename(), tmp_path).glob("*.nii.gz")
    assert nib.load(path).shape == scan.shape[:3]
    assert np.allclose(nib.load(path).affine, scan.affine)
