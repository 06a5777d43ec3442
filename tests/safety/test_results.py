"""No result is replaced by another scan's or model's, and a folder's table lists all that it holds."""

import csv
import json
import random

import numpy as np
import pytest

from compactseg import ledger
from tests.helpers import contents, save, voxels
from tests.safety.balls import AFFINE, ball, save_ball


def table_in(folder):
    return {row["scan"]: row for row in csv.DictReader((folder / "volumes.csv").read_text().splitlines())}


@pytest.mark.parametrize("kind", ["nifti", "masks", "seg.nrrd"])
@pytest.mark.parametrize(("seed", "second"), [(41, "first"), (40, "second")], ids=["another scan", "another model"])
def test_a_result_of_the_same_name_is_refused_until_the_user_asks(seed, second, kind, model, compactseg, tmp_path):
    out = tmp_path / "out"
    compactseg("segment", save_ball(tmp_path / "one" / "T1.nii.gz", 40), "--model", model(), "--output_dir", out)
    before = contents(out)
    again = ["segment", save_ball(tmp_path / "two" / "T1.nii.gz", seed), "--model", model(second), "--output_dir", out]
    with pytest.raises(SystemExit, match="T1_seg.nii.gz: it holds the result of another scan or model.*--overwrite"):
        compactseg(*again, "--format", kind)
    assert contents(out) == before
    compactseg(*again, "--format", kind, "--overwrite")
    assert contents(out).get("T1_seg.nii.gz") != before["T1_seg.nii.gz"]


def test_a_result_whose_record_has_no_source_is_replaced_only_by_the_same_labels(model, compactseg, tmp_path):
    words = ["--model", model(), "--output_dir", tmp_path / "out"]
    ledger.write_result(
        tmp_path / "out" / "a_seg.nii.gz", save(tmp_path / "old.nii.gz", ball(1)[1], AFFINE).read_bytes()
    )
    with pytest.raises(SystemExit, match="a result with other labels"):
        compactseg("segment", save_ball(tmp_path / "a.nii", 2), *words)
    assert np.array_equal(voxels(tmp_path / "out" / "a_seg.nii.gz"), ball(1)[1])


def test_the_table_and_the_page_cover_every_site_and_model_and_count_corrections(model, compactseg, tmp_path):
    for seed, name in enumerate(("site_a/a1", "site_a/deep/a2", "site_b/b1", "c1")):
        save_ball(tmp_path / f"{name}.nii.gz", seed)
    out = tmp_path / "out"
    compactseg("segment", tmp_path / "site_a", "--model", model(), "--output_dir", out)
    first = table_in(out)
    save(out / "a1_seg.nii.gz", np.ones((32, 32, 32), "u1"), AFFINE)
    compactseg("segment", tmp_path / "site_b", "--model", model(), "--output_dir", out)
    compactseg("segment", tmp_path / "c1.nii.gz", "--model", model("second"), "--output_dir", out)
    table = table_in(out)
    assert list(table) == ["a1", "b1", "c1", "deep/a2"]
    assert all(f"<h2>{name}</h2>" in (out / "check.html").read_text() for name in table)
    assert float(table["a1"]["Left lower"]) == pytest.approx(32**3 * 0.008)
    assert (table["deep/a2"]["Left upper"], table["deep/a2"]["Left top"]) == (first["deep/a2"]["Left upper"], "")
    assert table["c1"]["model"] != table["b1"]["model"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_no_sequence_of_commands_loses_a_result_or_leaves_one_out_of_the_table(seed, model, compactseg, tmp_path):
    chance = random.Random(seed)
    scans = {
        (site, name): save_ball(tmp_path / site / f"{name}.nii", 3 * len(site) + ord(name))
        for site, names in {"x": "abc", "yy": "cd", "zzz": "ef"}.items()
        for name in names
    }
    out = tmp_path / "out"
    sources = {}  # what each result must be of
    for _ in range(14):
        site = chance.choice(["x", "yy", "zzz"])
        own = {name: path for (there, name), path in scans.items() if there == site}
        chosen = chance.choice([own, dict([chance.choice(list(own.items()))])])
        kind = chance.choice(["first", "second"])
        options = chance.choice(
            [[], ["--overlap", 0.25], ["--format", "seg.nrrd"], ["--report", "false"], ["--overwrite"]]
        )
        refused = {
            name for name in chosen if sources.get(name, (site, kind)) != (site, kind) and "--overwrite" not in options
        }
        before = contents(out) if out.exists() else {}
        try:
            compactseg("segment", *chosen.values(), "--model", model(kind), "--output_dir", out, *options)
            assert not refused
        except SystemExit as error:
            assert str(error).count("another scan or model") == len(refused) > 0
        written = chosen.keys() - refused
        sources |= dict.fromkeys(written, (site, kind))
        after = contents(out)
        assert all(after[name] == each for name, each in before.items() if name[1] == "_" and name[0] not in written)
        assert {name[0] for name in after if name.endswith(("_seg.nii.gz", "_seg.seg.nrrd"))} == sources.keys()
        if "volumes.csv" in before or (len(chosen) > 1 and "--report" not in options):
            assert table_in(out).keys() == sources.keys()


def test_scores_are_replaced_only_by_scores_that_cover_them(balls, compactseg, tmp_path):
    def score(kind, *options):
        compactseg("score", balls(kind) / "labelsTr", balls(), "--output_dir", tmp_path, *options)
        return json.loads((tmp_path / "scores.json").read_text())

    score("first")
    assert score("first", "--hausdorff")["structures"][0]["hd95_mm"] == 0
    before = contents(tmp_path)
    for words in (["second"], ["first", "--labels", "1,2"]):
        with pytest.raises(SystemExit, match="scores.csv: it holds the scores of other"):
            score(*words)
    assert contents(tmp_path) == before
    assert score("second", "--overwrite")["mean_dice"] < 1
