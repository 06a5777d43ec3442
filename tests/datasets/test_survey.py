import json

import numpy as np
import pytest
import yaml

from compactseg import InputError
from compactseg.cli import main
from compactseg.datasets import figure_cache
from compactseg.datasets.splits import seeded_folds
from tests.helpers import IDS, NAMES, blocks, make_dataset, save, surveyed, voxels

FAR = np.array([[1, 0, 0, 500], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def names(cases):
    return [case.name for case in cases]


def entries(numbers, suffix=""):
    return [{"image": f"./imagesTr/case{i}{suffix}.nii.gz", "label": f"./labelsTr/case{i}.nii.gz"} for i in numbers]


def test_an_nnunet_folder_gives_ids_volumes_and_a_seeded_split(dataset):
    found = surveyed(dataset)
    assert (found.table.ids, found.table.names, found.modalities) == (IDS, NAMES, ["T1"])
    assert (len(found.training), len(found.validation), found.extent.tolist()) == (3, 1, [20, 18, 16])
    assert found.volumes.tolist() == [sum((voxels(case.label) == i).sum() for case in found.training) for i in IDS]
    assert (found.adjacency[0, 1] > 0, found.adjacency[0, 7]) == (True, 0)
    held_out = [names(surveyed(dataset, seed=seed).validation)[0] for seed in range(5)]
    assert held_out[0] == found.validation[0].name
    assert len(set(held_out)) > 1


@pytest.mark.parametrize("layout", ["v1", "decathlon"])
def test_lists_of_cases_in_dataset_json(tmp_path, layout):
    make_dataset(tmp_path, 2, ("T1", "T2"))
    content = {"modality": {"0": "T1", "1": "T2"}, "labels": dict(zip(IDS, NAMES, strict=True)), "test": ["./x.nii"]}
    (tmp_path / "dataset.json").write_text(json.dumps(content | {"training": entries(range(2))}))
    for index in range(2 * (layout == "decathlon")):
        save(tmp_path / "imagesTr" / f"case{index}.nii.gz", np.stack([blocks(index)[0]] * 2, 3))
    found = surveyed(tmp_path)
    assert (found.table.names, found.modalities) == (NAMES, ["T1", "T2"])
    assert len(found.training[0].images) == (2 if layout == "v1" else 1)


@pytest.mark.parametrize(("file", "dump"), [("list.json", json.dumps), ("list.yaml", yaml.dump)])
@pytest.mark.parametrize("by_fold", [False, True])
def test_a_datalist_keeps_its_split(tmp_path, file, dump, by_fold):
    make_dataset(tmp_path)
    content = {"training": entries([0, 2], "_0000"), "validation": entries([1, 3], "_0000")}
    if by_fold:
        content = {"training": [entry | {"fold": i % 2} for i, entry in enumerate(entries(range(4), "_0000"))]}
    (tmp_path / file).write_text(dump(content))
    found = surveyed(tmp_path / file, fold=int(by_fold))
    assert (names(found.training), names(found.validation), found.table.ids) == (
        ["case0", "case2"],
        ["case1", "case3"],
        IDS,
    )
    with pytest.raises(InputError, match="fold 2"):
        surveyed(tmp_path / file, fold=2)


def test_nnunets_splits_are_kept(tmp_path):
    make_dataset(tmp_path)
    folds = [{"train": ["case0"], "val": ["gone"]}, {"train": ["case3"], "val": ["case0", "case1"]}]
    (tmp_path / "splits_final.json").write_text(json.dumps(folds))
    found = surveyed(tmp_path, fold=1)
    assert (names(found.training), names(found.validation)) == (["case3"], ["case0", "case1"])
    with pytest.raises(InputError, match="splits_final.json: the data set has no case gone"):
        surveyed(tmp_path)


def test_plain_folders_have_their_ids_found_by_reading(tmp_path):
    for seed, (name, label) in enumerate([("a_0001", "a_0001"), ("a_0002", "a_0002"), ("é b", "é b_seg")]):
        image, classes = blocks(seed)
        save(tmp_path / "images" / f"{name}.nii", image)
        save(tmp_path / "labels" / f"{label}.nii.gz", np.array(IDS, np.int32)[classes])
    (tmp_path / "labels" / "._a_0001.nii.gz").write_text("stray")
    found = surveyed(tmp_path, val_fraction=0)
    assert (found.table.ids, names(found.training), found.windows) == (IDS, ["a_0001", "a_0002", "é b"], [None])


def test_ct_is_normalised_by_its_foreground(tmp_path):
    (window,) = surveyed(make_dataset(tmp_path, 1, ("CT",))).windows
    inside = blocks(0)[0][blocks(0)[1] > 0]
    assert window == pytest.approx((*np.percentile(inside, [0.5, 99.5]), inside.mean(), inside.std()), rel=0.01)


def test_check_lists_all_faults_in_one_pass(tmp_path):
    data = make_dataset(tmp_path, 6, ("T1", "T2"))
    (data / "imagesTr" / "case0_0001.nii.gz").unlink()
    save(data / "imagesTr" / "case1_0001.nii.gz", blocks(1)[0], FAR)
    save(data / "labelsTr" / "case2.nii.gz", voxels(data / "labelsTr" / "case2.nii.gz"), np.diag([-1, 1, 1, 1]))
    save(data / "labelsTr" / "case3.nii.gz", np.full((20, 18, 16), 2.5))
    (data / "labelsTr" / "case4.nii.gz").rename(data / "labelsTr" / "other.nii.gz")
    save(data / "labelsTr" / "case5.nii.gz", np.full((20, 18, 16), 77, np.uint8))
    with pytest.raises(SystemExit) as stop:
        main(["check", str(data)])
    lines = str(stop.value).splitlines()
    for words in [
        ("case0_0000", "case0_0001", "missing"),
        ("case1_0000", "case1_0001", "different grids"),
        ("case2_0000", "case2.nii.gz", "different grids"),
        ("case3", "interpolated"),
        ("case4_0000", "no label map"),
        ("other.nii.gz", "no image"),
        ("case5", "77"),
    ]:
        assert any(all(word in line for word in words) for line in lines), words
    assert "(7 faults)" in lines[0]


def test_check_prints_the_plan(dataset, capsys):
    main(["check", str(dataset), "--spacing", "1,2,2", "--preset", "fast"])
    said = capsys.readouterr().out
    assert "1 x 2 x 2 mm" in said
    assert "8, with ids from 0 to 614454277" in said


@pytest.mark.parametrize("size", [2, 4, 5, 7, 13, 101])
def test_the_folds_hold_out_each_case_once_and_the_first_is_format_1s_split(size):
    folds = seeded_folds(size, 0.2, 3)
    assert (len(folds), sorted(np.concatenate(folds))) == (min(size, 5), list(range(size)))
    assert max(map(len, folds)) - min(map(len, folds)) <= 1
    assert folds[0].tolist() == np.random.default_rng(3).permutation(size)[: max(round(size / 5), 1)].tolist()


def test_a_fold_that_does_not_exist_is_refused(dataset):
    with pytest.raises(InputError, match="no fold 4; its cases make 4"):
        surveyed(dataset, fold=4)


def test_only_changed_cases_are_read_again_and_their_warnings_repeat(tmp_path, monkeypatch, terminal):
    data = make_dataset(tmp_path)
    read = []
    measure = figure_cache.measure
    save(data / "labelsTr" / "case1.nii.gz", np.zeros((20, 18, 16), np.uint8))
    first = surveyed(data)
    monkeypatch.setattr(figure_cache, "measure", lambda case, rules: read.append(case.name) or measure(case, rules))
    again = surveyed(data)
    assert (read, again.digest, again.volumes.tolist()) == ([], first.digest, first.volumes.tolist())
    assert terminal.readouterr().err.count("case1 is all background") == 2
    save(data / "imagesTr" / "case2_0000.nii.gz", blocks(7)[0])
    assert surveyed(data, fold=0).digest != first.digest
    surveyed(data, fold=1)
    assert read == ["case2"]
