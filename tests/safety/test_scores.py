"""No score is flattered by a leak, or spoiled by matching things by their place."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import compactseg as cs
from compactseg.datasets.reading import read_case_structures
from compactseg.migration.runs import options_as_begun
from tests.helpers import built, dice, surveyed, voxels
from tests.safety.balls import BRIEF, NAMES, ball, make_balls, make_sessions


def held_out(data, **options):
    return [case.name for case in surveyed(data, **options).validation]


def scores_in(folder):
    return json.loads((folder / "scores.json").read_text())


def test_a_persons_sessions_stay_on_one_side(tmp_path):
    data = make_sessions(tmp_path)
    folds = [held_out(data, fold=fold) for fold in range(surveyed(data).folds)]
    assert sorted([name[:5] for name in fold] for fold in folds) == [[f"sub-{each}"] * 2 for each in range(1, 6)]
    (tmp_path / "split.json").write_text(json.dumps({"train": [folds[0][0], *folds[1]], "val": [folds[0][1]]}))
    with pytest.raises(cs.InputError, match="split.json: sub-.* is for training and sub-.* for validation"):
        surveyed(data, split=tmp_path / "split.json")
    resumed = options_as_begun({"begun_in_format": 3}, tmp_path / "split.json", {})
    assert [case.name for case in built("survey", data, **resumed).validation] == [folds[0][1]]


def test_copies_of_a_scan_are_named_and_stay_on_one_side_in_any_voxel_order(tmp_path):
    data = make_balls(tmp_path, [0, 0, 1, 1, 2, 2])
    path = data / "imagesTr" / "case1_0000.nii.gz"
    nib.save(nib.load(path).as_reoriented([[2, -1], [0, 1], [1, -1]]), path)
    with pytest.warns(cs.InputWarning, match="copies of one scan.*case0 and case1, case2 and case3, case4 and case5"):
        count = surveyed(data).folds
    folds = sorted(held_out(data, fold=fold) for fold in range(count))
    assert folds == [[f"case{first}", f"case{first + 1}"] for first in (0, 2, 4)]
    (data / "splits_final.json").write_text('[{"train": ["case0", "case2"], "val": ["case3"]}]')
    with pytest.raises(cs.InputError, match="case2 is for training and case3 for validation"):
        surveyed(data)


def test_joined_data_sets_keep_their_own_splits(tmp_path):
    for first, name in ((60, "a"), (70, "b"), (80, "c")):
        make_balls(tmp_path / name, range(first, first + 4))
    for name in "ab":
        (tmp_path / name / "splits_final.json").write_text('[{"train": ["case0", "case1"], "val": ["case2"]}]')
    (tmp_path / "all.json").write_text('{"datasets": ["a", "b", "c"]}')
    found = surveyed(tmp_path / "all.json")
    assert [case.name[:6] + case.name[6] * (case.name[0] != "c") for case in found.validation] == [
        "a/case2",
        "b/case2",
        "c/case",
    ]
    assert len(found.training) == 2 + 2 + 3


@pytest.mark.parametrize("fold", [0.0, "0", "0.0"])
def test_a_fold_is_a_whole_number_however_it_is_written(fold, balls, tmp_path):
    files = [
        {"image": f"{balls()}/imagesTr/case{n}_0000.nii.gz", "label": f"{balls()}/labelsTr/case{n}.nii.gz"}
        for n in range(2)
    ]
    (tmp_path / "list.json").write_text(json.dumps([files[0] | {"fold": 1.0}, files[1] | {"fold": fold}]))
    assert held_out(tmp_path / "list.json") == ["case1"]


def test_a_shared_model_is_scored_only_on_unseen_scans_whatever_their_names(model, balls, compactseg, tmp_path):
    split = json.loads((model() / "training" / "split.json").read_text())
    shared = shutil.copytree(model(), tmp_path / "shared", ignore=shutil.ignore_patterns("training"))
    compactseg("evaluate", balls(), "--model", shared, "--output_dir", tmp_path / "unseen")
    scores = scores_in(tmp_path / "unseen")
    assert ([case["name"] for case in scores["cases"]], scores["left_out"]) == (split["val"], split["train"])
    compactseg("evaluate", balls(), "--model", shared, "--output_dir", tmp_path / "all", "--cases", "all")
    assert scores_in(tmp_path / "all")["trained_on"] == split["train"]
    assert (tmp_path / "all" / "scores.csv").read_text().count(",yes") == 4 * len(split["train"])
    assert "flatter" in (tmp_path / "all" / "report.html").read_text()
    renamed = make_balls(tmp_path / "renamed", [99, int(split["train"][-1][-1])])
    compactseg("evaluate", renamed, "--model", shared, "--output_dir", tmp_path / "renamed scores")
    assert scores_in(tmp_path / "renamed scores")["left_out"] == ["case1"]


def test_channels_are_matched_by_name(model, balls, compactseg, tmp_path):
    in_order = make_balls(tmp_path / "in order", range(80, 86), ("T1", "T2"))
    for data, name in ((in_order, "expected"), (balls("t2_t1"), "found")):
        compactseg("evaluate", data, "--model", model("t1_t2"), "--output_dir", tmp_path / name)
    assert scores_in(tmp_path / "found") == scores_in(tmp_path / "expected")
    compactseg("segment", balls("t2_t1") / "imagesTr", "--model", model("t1_t2"), "--output_dir", tmp_path / "labels")
    assert np.array_equal(*(voxels(tmp_path / each / "case0_seg.nii.gz") for each in ("labels", "expected")))
    with pytest.raises(SystemExit, match="its modalities are PD, T1, and the model's T1, T2"):
        compactseg("evaluate", make_balls(tmp_path / "pd", [1], ("PD", "T1")), "--model", model("t1_t2"))
    with pytest.raises(cs.InputError, match="list them in the model's order"):
        cs.train(balls("t2_t1"), tmp_path / "tuned", finetune_from=model("t1_t2"), preset="fast")


def test_an_ensembles_members_each_get_their_own_order_of_channels(model, balls):
    files = sorted((balls("t1_t2") / "imagesTr").glob("case0_*"))
    pair = [model("t1_t2"), model("t2_t1")]
    one, other = (np.asarray(cs.segment(files[::step], pair[::step]).dataobj) for step in (1, -1))
    assert (one == other).mean() > 0.999
    alone = [np.asarray(cs.segment(files[::step], pair[::step][0]).dataobj) for step in (1, -1)]
    agreed = alone[0] == alone[1]
    assert (one == alone[0])[agreed].mean() > 0.999


@pytest.mark.parametrize("extra", [{}, {"Unknown": 5}])
def test_classes_are_matched_by_name(extra, model, compactseg, tmp_path):
    swapped = np.array([0, 2, 1, 3, 4], "u1")
    data = make_balls(
        tmp_path / "data",
        [90],
        names=NAMES | {"Left lower": 2, "Right lower": 1} | extra,
        change=lambda _, images, labels, affine: (images, swapped[labels], affine),
    )
    compactseg("evaluate", data, "--model", model(), "--output_dir", tmp_path / "evaluated")
    compactseg("score", tmp_path / "evaluated", data, "--output_dir", tmp_path / "scored")
    expected = dice(voxels(tmp_path / "evaluated" / "case0_seg.nii.gz"), ball(90)[1])
    assert expected > 0.8
    assert [scores_in(tmp_path / each)["mean_dice"] for each in ("evaluated", "scored")] == pytest.approx(
        [expected] * 2
    )


def test_a_subjects_own_table_is_mapped_by_name(tmp_path):
    def table(person):
        return ("1\tliver\n2\tspleen\n" if person < 5 else "1\tspleen\n2\tliver\n") + "3\tlung\n4\theart\n"

    found = surveyed(make_sessions(tmp_path, table), val_fraction=0)
    assert found.table.names == ["background", "liver", "spleen", "lung", "heart"]
    first, *_, last = (read_case_structures(case, None, found.table).ids for case in found.training)
    assert np.array_equal(first, ball(11)[1])
    assert np.array_equal(last, np.array([0, 2, 1, 3, 4])[ball(52)[1]])


def test_entities_are_refused_where_they_pick_nothing(balls, compactseg, tmp_path):
    labels = balls() / "labelsTr"
    for words in (["check", balls()], ["score", labels, labels, "--output_dir", tmp_path]):
        with pytest.raises(SystemExit, match="--entities picks among the files of BIDS"):
            compactseg(*words, "--entities", "desc-aseg")


def test_a_loss_name_keeps_the_batch_dice(balls, tmp_path):
    options = BRIEF | {"iterations_per_epoch": 2, "batch_size": 2, "loss_name": "tversky"}
    models = [cs.train(balls(), tmp_path / str(each), **options, **{"loss#batch": each}) for each in (False, True)]
    assert len({(each / "models" / "model.pt").read_bytes() for each in models}) == 2
