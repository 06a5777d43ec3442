import csv
import json
import subprocess

import numpy as np
import pytest
import surface_distance
from scipy import ndimage

from compactseg.cli import main
from compactseg.evaluation.metrics import score_case
from compactseg.imaging.labels import Region
from compactseg.workflows.compare import trained_as
from tests.helpers import IDS, dice, make_dataset, run, save, voxels


def line(*ids):
    return np.array(ids, np.uint16).reshape(-1, 1, 1)


def test_dice_volumes_and_errors_follow_their_definitions():
    reference = line(0, 5, 5, 5, 5, 9, 9, 9, 300)
    prediction = line(0, 5, 7, 5, 9, 9, 9, 9, 5)
    score = score_case("a", reference, prediction, np.diag([2, 5, 10, 1]))
    expected = [(5, 4 / 7, 0.4, 0.3), (7, 0, 0, 0.1), (9, 6 / 7, 0.3, 0.4), (300, 0, 0.1, 0)]
    np.testing.assert_allclose([each[:4] for each in score.structures], expected)
    assert score.errors == (3, 2, 2)  # 5 -> 7 lies inside; 5 -> 9 names a neighbour; 300 -> 5 doesn't


def test_absent_and_ignored_structures_are_left_out():
    score = score_case("a", line(1, 1, 3, 3, 2), line(1, 0, 1, 4, 2), np.eye(4), only=[1, 4, 8], ignore=3)
    assert [(each.id, each.dice) for each in score.structures] == [(1, pytest.approx(2 / 3))]


def test_hausdorff_distance_is_in_millimetres():
    reference = np.zeros((12, 9, 9), np.uint8)
    reference[2, 1:8, 1:8] = 1
    reference[11, 0, 0] = 2
    prediction = np.roll(reference == 1, 3, 0).astype(np.uint8)
    score = score_case("a", reference, prediction, np.diag([2.5, 1, 1, 1]), hausdorff=True)
    assert [each.hd95_mm for each in score.structures] == [7.5, None]


def test_score_averages_structures_first_and_names_what_it_cannot_score(tmp_path):
    pairs = {"a": (line(1, 2, 2), line(1, 2, 0)), "=b": (line(1, 1, 0), line(0, 0, 1)), "c": (line(1), line(0, 0, 1))}
    for name, (reference, prediction) in pairs.items():
        save(tmp_path / "true" / f"{name}.nii.gz", reference)
        save(tmp_path / "made" / f"{name}_seg.nii.gz", prediction)
    save(
        tmp_path / "made" / "c_seg.nii.gz",
        line(1, 1),
        np.array([[1, 0, 0, 9], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]),
    )
    save(tmp_path / "true" / "forgotten.nii", line(1))
    with pytest.raises(SystemExit, match="(?s)c.nii.gz and .*different grids.*forgotten.nii"):
        main(["score", str(tmp_path / "made"), str(tmp_path / "true"), "--output_dir", str(tmp_path)])
    summary = json.loads((tmp_path / "scores.json").read_text())
    assert (summary["mean_dice"], summary["std_dice"]) == pytest.approx((5 / 12, 5 / 12))  # the cases: 5/6 and 0
    rows = list(csv.reader((tmp_path / "scores.csv").read_text().splitlines()))
    assert [row[:2] for row in rows] == [["case", "id"], ["'=b", "1"], ["a", "1"], ["a", "2"]]


def test_evaluate_and_score_agree_and_the_report_stands_alone(trained, dataset, tmp_path):
    out = run(trained("onehot"), "evaluate", dataset, tmp_path / "evaluate", hausdorff=True)
    summary = json.loads((out / "scores.json").read_text())
    report = (out / "report.html").read_text()
    assert summary["mean_dice"] == pytest.approx(
        dice(voxels(out / "new_seg.nii.gz"), voxels(dataset / "labelsTs" / "new.nii.gz"))
    )
    main(["score", str(out), str(dataset), "--output_dir", str(tmp_path / "score"), "--hausdorff"])
    assert json.loads((tmp_path / "score" / "scores.json").read_text()) == summary
    assert report.count('src="data:image/png') == report.count("src=") == 2
    assert "&lt;b&gt;bold" in report
    assert "<b>" not in report
    some = run(trained("onehot"), "evaluate", dataset, tmp_path / "some", labels=IDS[1:3]) / "scores.json"
    assert [each["id"] for each in json.loads(some.read_text())["structures"]] == IDS[1:3]


@pytest.mark.slow
def test_compare_shares_a_training_and_resumes(dataset, tmp_path, capfd):
    words = ["compare", str(dataset), "--output_dir", str(tmp_path), "--bundles", "hamming_weighted,hamming_soft"]
    words += "--preset fast --epochs 1 --iterations_per_epoch 9 --patch_size 16 --filters 8,8,8 --channels 3".split()
    main(words)
    rows = json.loads((tmp_path / "comparison.json").read_text())
    assert [(row["bundle"], row["channels"]) for row in rows] == [("hamming_weighted", 7), ("hamming_soft", 7)]
    assert rows[0]["mean_dice"] != rows[1]["mean_dice"]
    assert rows[0]["seconds"] == rows[1]["seconds"] > 0
    assert [path.name for path in (tmp_path / "trained").iterdir()] == ["hamming_weighted"]
    assert (tmp_path / "comparison.html").read_text().count("<img") == 4
    capfd.readouterr()
    main(words)
    assert capfd.readouterr().out.count("were not segmented again") == 2
    assert json.loads((tmp_path / "comparison.json").read_text()) == rows
    assert [trained_as(name) for name in ("hamming", "hamming_graph")] == ["hamming", "hamming_graph"]


def test_a_region_is_scored_as_the_union_of_its_ids():
    score = score_case(
        "a", line(1, 2, 3, 0, 9), line(2, 1, 0, 0, 1), np.eye(4), ignore=9, regions=[Region("all", (1, 2, 3))]
    )
    assert (score.regions, score.dice) == ((("all", 0.8),), 0)


@pytest.mark.slow
def test_crossvalidation_scores_each_case_once_and_its_folds_form_an_ensemble(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("a process was started"))
    data = make_dataset(tmp_path / "data", 5)
    out = tmp_path / "folds"
    brief = "--preset fast --epochs 1 --iterations_per_epoch 12 --patch_size 16 --filters 8,8,8".split()
    main(["crossvalidate", str(data), "--output_dir", str(out), *brief])
    summary = json.loads((out / "crossvalidation.json").read_text())
    assert [case["name"] for case in summary["cases"]] == [f"case{index}" for index in range(5)]
    assert sorted(case["fold"] for case in summary["cases"]) == list(range(5))
    assert summary["mean_dice"] == pytest.approx(np.mean([case["dice"] for case in summary["cases"]]))
    for case in summary["cases"]:
        assert json.loads((out / f"fold_{case['fold']}/training/split.json").read_text())["val"] == [case["name"]]
    models = capsys.readouterr().out.split("--model ")[-1].strip()
    main(["segment", str(data / "imagesTs"), "--model", models, "--output_dir", str(tmp_path)])
    assert (
        dice(voxels(tmp_path / "new_seg.nii.gz"), voxels(data / "labelsTs" / "new.nii.gz")) > summary["mean_dice"] - 0.1
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_surface_dice_is_that_of_deepminds_package(seed, monkeypatch):
    monkeypatch.setattr(np, "Inf", np.inf, raising=False)  # which that package still uses
    rng = np.random.default_rng(seed)
    spacing = rng.uniform(0.5, 3, 3)
    tolerance = rng.uniform(0.6, 4)
    reference, prediction = (ndimage.gaussian_filter(rng.random((3, 14, 12, 10)), (0, 2, 2, 2)).argmax(0) for _ in "ab")
    score = score_case("a", reference, prediction, np.diag([*spacing, 1]), surface_tolerance=tolerance)
    assert len(score.structures) == 2
    for each in score.structures:
        distances = surface_distance.compute_surface_distances(reference == each.id, prediction == each.id, spacing)
        expected = surface_distance.compute_surface_dice_at_tolerance(distances, tolerance)
        assert each.surface_dice == pytest.approx(expected, abs=1e-5)
