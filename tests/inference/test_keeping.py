"""Nothing of a user's is lost, and a folder is taken up where it was left."""

import csv
import os
import shutil

import numpy as np
import pytest

from compactseg import ledger
from compactseg.cli import main
from compactseg.inference.evaluator import ScanEvaluator
from tests.helpers import CT_AFFINE, contents, ct_phantom, make_ct_dataset, refusal, run, save, voxels

IMAGE, TRUTH = ct_phantom(9)


@pytest.fixture
def segmented(ct_model, tmp_path, monkeypatch):
    """Runs the folder `in`, and gives the names of the scans that the network saw."""
    for seed, name in enumerate("ab"):
        save(tmp_path / "in" / f"{name}.nii", ct_phantom(seed)[0], CT_AFFINE)
    seen = []
    segment = ScanEvaluator._segment
    monkeypatch.setattr(ScanEvaluator, "_segment", lambda s, n: seen.append(s.dataset.data[n]["name"]) or segment(s, n))

    def again(model=ct_model, **options):
        seen.clear()
        run(model, "inference", tmp_path / "in", tmp_path / "out", **{"report": False} | options)
        return "".join(seen)

    return again


@pytest.mark.parametrize("kind", ["nifti", "masks"])
def test_only_scans_without_a_current_result_are_segmented(kind, segmented, tmp_path):
    assert (segmented(format=kind), segmented(format=kind)) == ("ab", "")
    next((tmp_path / "out").glob("a_seg.nii.gz" if kind == "nifti" else "a_seg/bone*")).unlink()
    assert segmented(format=kind) == "a"
    save(tmp_path / "in" / "b.nii", IMAGE, CT_AFFINE)
    for path in (tmp_path / "out").glob("b_seg.nii.gz" if kind == "nifti" else "b_seg/[!.]*"):
        path.unlink()
    assert (segmented(format=kind), segmented(format=kind, overwrite=True)) == ("b", "ab")


@pytest.mark.slow
def test_another_option_makes_a_result_stale_and_the_same_model_elsewhere_does_not(segmented, ct_model, tmp_path):
    assert (segmented(), segmented(shutil.copytree(ct_model, tmp_path / "moved"))) == ("ab", "")
    for options in ({"overlap": 0.25}, {"mirror_average": True}, {"remove_islands": True}, {"volumes": True}):
        assert (segmented(**options), segmented(**options)) == ("ab", "")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_corrected_result_is_kept_and_counts_in_the_table(overwrite, segmented, tmp_path, terminal):
    segmented()
    corrected = save(tmp_path / "out" / "a_seg.nii.gz", (TRUTH == 17).astype(np.uint8), CT_AFFINE).read_bytes()
    (tmp_path / "out" / "b_seg.ctbl").write_text("my colours")
    assert segmented(overwrite=overwrite, report=True) == "b" * overwrite
    assert (tmp_path / "out" / "a_seg.nii.gz").read_bytes() == corrected
    assert (tmp_path / "out" / "b_seg.ctbl").read_text() == "my colours"
    assert "a_seg.nii.gz: it has been corrected" in terminal.readouterr().err
    first, _ = csv.DictReader((tmp_path / "out" / "volumes.csv").read_text().splitlines())
    assert float(first["body"]) == pytest.approx((TRUTH == 17).sum() * 0.064)


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_a_users_own_labels_are_kept_and_not_taken_for_a_scan(link, ct_model, tmp_path, terminal):
    save(tmp_path / "in" / "p.nii.gz", IMAGE, CT_AFFINE)
    own = save(tmp_path / ("elsewhere" if link else "in") / "p_seg.nii.gz", TRUTH, CT_AFFINE)
    if link:
        link(own, tmp_path / "in" / own.name)
    message = refusal(ct_model, "inference", tmp_path / "in", tmp_path / "in", overwrite=True)
    assert all(text in message for text in ("0 of 1 scans", "p_seg.nii.gz: this file is kept"))
    assert np.array_equal(voxels(own), TRUTH)
    assert os.path.samefile(own, tmp_path / "in" / own.name)
    assert "not taken for a scan" in terminal.readouterr().err


@pytest.mark.parametrize("linked", [False, True])
def test_references_are_never_written_to_even_if_they_were_results(linked, ct_model, tmp_path):
    save(tmp_path / "images" / "k.nii", IMAGE, CT_AFFINE)
    run(ct_model, "inference", tmp_path / "images" / "k.nii", tmp_path / "labels")
    (tmp_path / "link").symlink_to(tmp_path / "labels")
    before = contents(tmp_path / "labels")
    assert "another --output_dir" in refusal(
        ct_model, "evaluate", tmp_path, tmp_path / ("link" if linked else "labels")
    )
    assert contents(tmp_path / "labels") == before


def test_a_corrected_result_is_not_scored_as_the_models(ct_model, tmp_path):
    data = make_ct_dataset(tmp_path / "data", 1)
    shutil.copy(
        data / "labels" / "c0.nii.gz", run(ct_model, "evaluate", data, tmp_path / "out", cases="all") / "c0_seg.nii.gz"
    )
    assert "c0_seg.nii.gz: this file is kept" in refusal(ct_model, "evaluate", data, tmp_path / "out", cases="all")


def test_a_result_of_format_1_is_left_in_place_while_it_is_right(segmented, ct_model, tmp_path):
    segmented()
    shutil.rmtree(tmp_path / "out" / ledger.LEDGER)
    assert segmented() == "ab"
    save(tmp_path / "out" / "a_seg.nii.gz", TRUTH, CT_AFFINE)
    assert "a_seg.nii.gz: this file is kept" in refusal(ct_model, "inference", tmp_path / "in", tmp_path / "out")


def test_the_other_commands_keep_a_users_files_too(ct_model, tmp_path):
    bundle = shutil.copytree(ct_model, tmp_path / "m")
    data = make_ct_dataset(tmp_path / "data", 1)
    commands = {
        "scores.csv": ["score", data / "labels", data, "--output_dir", tmp_path],
        "m_v0.1.0.zip": ["pack", bundle, "--output_dir", tmp_path],
        "m/models/model.ts": ["export", bundle],
        "phantoms/imagesTr/phantom01_0000.nii.gz": ["demo", tmp_path],
    }
    for name, words in commands.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("mine")
        with pytest.raises(SystemExit, match=f"{name}: this file is kept"):
            main(list(map(str, words)))
        assert (tmp_path / name).read_text() == "mine"


def test_a_crash_while_replacing_a_result_leaves_it_known(tmp_path, monkeypatch):
    ledger.write_result(tmp_path / "a.csv", "old", "first")
    monkeypatch.setattr(ledger, "write_bytes", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ledger.write_result(tmp_path / "a.csv", "new", "second")
    assert ledger.look_up(tmp_path / "a.csv") == (ledger.Owner.US, "first")
