"""The check of each result, a study's table and page, and the two stages."""

import csv
import shutil
import zipfile

import nibabel as nib
import numpy as np
import pytest

import compactseg as cs
from compactseg.bundle.metadata import read_plan
from compactseg.cli import main
from tests.helpers import CT_AFFINE, TINY, ct_phantom, dice, make_ct_dataset, refusal, run, save, voxels

IMAGE, TRUTH = ct_phantom(9)


def said_of(model, terminal, image, affine=CT_AFFINE):
    terminal.readouterr()
    labels = np.asarray(cs.segment(image, model, affine=affine).dataobj)
    return terminal.readouterr().err, labels


@pytest.mark.parametrize("seed", range(10, 14))
def test_an_ordinary_scan_gets_no_warning(seed, ct_model, terminal):
    assert said_of(ct_model, terminal, ct_phantom(seed)[0])[0] == ""


@pytest.mark.parametrize(
    "change", [lambda x: np.maximum(x + 1024, 0), lambda x: (x + 1000) / 2000, lambda x: (x - x.mean()) / x.std()]
)
def test_a_ct_that_is_not_in_hounsfield_units_is_warned_of(change, ct_model, terminal):
    assert "Hounsfield" in said_of(ct_model, terminal, change(IMAGE))[0]


@pytest.mark.parametrize("factor", [1e-3, 0.1])
def test_a_wrong_unit_is_warned_of(factor, ct_model, terminal):
    assert (
        f"the scan is {64 * factor:g} mm wide" in said_of(ct_model, terminal, IMAGE, CT_AFFINE * [*[factor] * 3, 1])[0]
    )


def test_missing_structures_are_warned_of(ct_model, terminal):
    assert (
        "missing or have odd volumes"
        in said_of(ct_model, terminal, np.where(np.indices(IMAGE.shape)[2] < 4, IMAGE, -1000))[0]
    )


@pytest.mark.parametrize("noise", [0, 8])
def test_added_air_is_not_labelled(noise, ct_model, terminal):
    longer = np.random.default_rng(0).normal(-1000, noise, (16, 16, 70))
    longer[..., 20:36] = IMAGE
    said, labels = said_of(ct_model, terminal, longer)
    assert (said, dice(labels, np.pad(TRUTH, [(0, 0), (0, 0), (20, 34)])) > 0.95) == ("", True)


def test_a_scan_gets_the_same_labels_with_any_scale_and_background(trained, dataset):
    model = cs.Model(trained("onehot"))
    image = np.pad(voxels(dataset / "imagesTs" / "new_0000.nii.gz"), 3)
    plain, scored = (
        model.segment(each, affine=np.eye(4)).dataobj for each in (image, (image - image.mean()) / image.std())
    )
    assert np.mean(plain == scored) > 0.999


def test_a_folder_gives_one_table_and_one_page_with_the_doubtful_first(ct_model, tmp_path):
    save(tmp_path / "in" / "=a<b>.nii", IMAGE, CT_AFFINE)
    save(tmp_path / "in" / "offset.nii", IMAGE + 1100, CT_AFFINE)
    (tmp_path / "in" / "zz.nii").write_text("broken")
    for _ in range(2):  # the second time, from the ledger
        refusal(ct_model, "inference", tmp_path / "in", tmp_path / "out")
        rows = list(csv.DictReader((tmp_path / "out" / "volumes.csv").read_text().splitlines()))
        assert [(row["scan"], bool(row["warnings"])) for row in rows] == [
            ("'=a<b>", False),
            ("offset", True),
            ("zz", True),
        ]
        assert float(rows[0]["bone"]) == pytest.approx(
            (voxels(tmp_path / "out" / "=a<b>_seg.nii.gz") == 2035).sum() * 0.064
        )
        page = (tmp_path / "out" / "check.html").read_text()
        assert (
            page.index("<h2>zz") < page.index("<h2>offset") < page.index("Hounsfield") < page.index("<h2>=a&lt;b&gt;")
        )
        assert (page.count("<img"), "<b>" in page) == (2, False)


def test_a_second_model_sees_only_the_region_of_the_first_and_keeps_it_in_its_folder(ct_model, tmp_path):
    first = shutil.copytree(ct_model, tmp_path / "first")
    data = make_ct_dataset(tmp_path / "data", 2)
    options = TINY | {"region_from": first, "region_ids": (17, 53), "region_margin": 4}
    bundle = run("onehot", "train", data, tmp_path / "second", **options)
    assert read_plan(bundle).first_stage == ([17, 53], 4)
    shutil.rmtree(first)
    main(["pack", str(bundle), "--output_dir", str(tmp_path / "far")])
    zipfile.ZipFile(tmp_path / "far" / "second_v0.1.0.zip").extractall(tmp_path / "far")
    model = cs.Model(tmp_path / "far" / "second")
    elsewhere = IMAGE.copy()
    elsewhere[TRUTH == 2035] += 50
    labels = [model.segment(nib.Nifti1Image(each, CT_AFFINE)).dataobj for each in (IMAGE, elsewhere)]
    assert np.array_equal(*labels)
    seen = model._pipeline.preprocessing({"image": str(save(tmp_path / "a.nii", IMAGE, CT_AFFINE))})["image"]
    assert (TRUTH == 17).sum() < (seen > seen.min()).sum() < (TRUTH > 0).sum() / 3
    assert "no label with the id 4" in refusal(
        "onehot", "train", data, tmp_path / "no", region_from=ct_model, region_ids=4
    )
