"""Other ids on the way out, FreeSurfer's among them, and its subjects folder."""

import json
import warnings

import nibabel as nib
import numpy as np
import pytest

import compactseg as cs
from compactseg.bundle.metadata import read_plan
from compactseg.cli import main
from compactseg.datasets.layouts import read_layout
from compactseg.formats.relabel_tables import freesurfer_labels, read_relabelling
from compactseg.formats.tables import read_label_table
from tests.helpers import BUNDLES, TINY, blocks, run, save, tool, voxels


def command(*words):
    main(list(map(str, words)))


def test_the_names_ids_and_colours_are_those_of_freesurfers_own_table():
    (path,) = tool("tools").parents[1].glob("lib/*/site-packages/mne/data/FreeSurferColorLUT.txt")
    rows = [line.split() for line in path.read_text().splitlines() if line[:1].isdigit()]
    own = {int(row[0]): (int(row[0]), row[1], tuple(map(int, row[2:5]))) for row in rows}
    table = read_relabelling("freesurfer").table(read_plan(BUNDLES / "brain_parcellation").table)
    assert len(table) > 90
    for label in [*table.labels, *freesurfer_labels().values()]:
        assert label == own[label.id]


def test_each_structure_keeps_its_side_and_its_groups_under_freesurfers_ids():
    relabelling = read_relabelling("freesurfer")
    old = read_label_table(BUNDLES / "brain_parcellation" / "docs" / "labels.csv")
    for label in old.labels[1:]:
        new = relabelling.labels[relabelling.new_ids[label.id]].name
        assert label.name.startswith("Left") == new.startswith(("Left", "ctx-lh")), label
        assert label.name.startswith("Right") == new.startswith(("Right", "ctx-rh")), label
    assert [relabelling.new_ids[each] for each in (48, 47, 57, 183)] == [17, 53, 51, 1024]
    kept = {region.name for region in relabelling.table(old).regions}
    assert {"whole brain", "Left cerebral cortex", "ventricles"} <= kept
    assert "Left frontal lobe" not in kept  # the cortex that has no twin lies in several lobes


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv", "sep=,\nMy ids\nfrom,to,name\n2,7,eyes\n41,7,eyes\n255,0,\n"),
        ("t.tsv", "\ufeffOld ID\tNew ID\tName\r\n# a comment\r\n2\t7\teyes\r\n41\t7\r\n255\t0\r\n"),
        ("t.txt", "2 7 eyes\n41 7\n255 0\n"),
        ("t.json", '{"2": 7, "41": 7, "255": 0}'),
    ],
)
def test_a_table_maps_merges_and_drops_ids(name, content, trained, dataset, tmp_path):
    (tmp_path / name).write_text(content)
    scan = dataset / "imagesTs" / "new_0000.nii.gz"
    plain = voxels(run(trained("onehot"), "inference", scan, tmp_path / "out") / "new_seg.nii.gz")
    run(trained("onehot"), "inference", scan, tmp_path / "out", relabel=tmp_path / name, volumes=True)
    expected = np.select([np.isin(plain, [2, 41]), plain == 255], [7, 0], plain)
    assert np.array_equal(voxels(tmp_path / "out" / "new_seg.nii.gz"), expected)
    title = "left eye + right eye" if name == "t.json" else "eyes"
    assert f"7,{title},{np.sum(expected == 7)}," in (tmp_path / "out" / "new_volumes.csv").read_text()
    assert read_label_table(tmp_path / "out" / "new_seg.label").ids == [0, 7, 256, 1000, 2035]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("from,to\n2,41\n", "the ids 41, and doesn't list"),
        ("from,to\n2,5\n2,6\n", "line 3: id 2 is to become both 5 and 6"),
        ("from,to,name\n2,5,a\n41,5,b\n", "line 3: the new id 5 is both"),
        ("from,to\n0,5\n", "the background stays 0"),
        ("from,to\n2,x\n", "line 2: the id 'x'"),
        ("from,to\n2,5\n#N/A,5\n", "line 3: the id '#N/A'"),
        ("from,to\n3,5\n", "none of the model's ids"),
        ("id,name\n2,a\n", "columns titled 'from' and 'to'"),
    ],
)
def test_a_faulty_table_is_named(content, message, trained, tmp_path):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(cs.InputError, match=f"t.csv.*{message}"):
        cs.Model(trained("onehot"), relabel=tmp_path / "t.csv")


def test_freesurfers_ids_are_refused_for_another_model(ct_model):
    with pytest.raises(cs.InputError, match="--relabel freesurfer: it"):
        cs.Model(ct_model, relabel="freesurfer")


def test_an_evaluation_relabels_its_own_references_too(trained, dataset, tmp_path):
    (tmp_path / "t.csv").write_text("from,to,name\n2,7,eyes\n41,7,eyes\n")
    for _ in range(2):  # the second time from the files
        command(
            "evaluate",
            dataset,
            "--model",
            trained("onehot"),
            "--output_dir",
            tmp_path / "out",
            "--relabel",
            tmp_path / "t.csv",
        )
        first = json.loads((tmp_path / "out" / "scores.json").read_text())["structures"][0]
        assert (first["id"], first["name"]) == (7, "eyes")
        assert first["dice"] > 0.9


@pytest.mark.parametrize("cortex", [(3, 3, 42), (1024, 1025, 2024)], ids=["aseg", "aparc+aseg"])
@pytest.mark.parametrize("is_relabelled", [False, True])
def test_our_labels_score_against_freesurfers(cortex, is_relabelled, tmp_path):
    block = blocks(0)[1]
    ours = [0, 17, 53, 2, 12, 1024, 1025, 2024] if is_relabelled else [0, 48, 47, 45, 58, 183, 169, 182]
    save(tmp_path / "a_seg.nii.gz", np.array(ours, np.int16)[block])
    nib.save(nib.MGHImage(np.array([0, 17, 53, 2, 12, *cortex], np.int32)[block], np.eye(4)), tmp_path / "aseg.mgz")
    files = [tmp_path / "a_seg.nii.gz", tmp_path / "aseg.mgz"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", cs.InputWarning)
        command("score", *files, "--output_dir", tmp_path / "out", "--relabel", "freesurfer")
    scores = json.loads((tmp_path / "out" / "scores.json").read_text())
    assert scores["mean_dice"] == 1
    assert "Left-Hippocampus" in [each["name"] for each in scores["structures"]]


@pytest.mark.parametrize("ids", [[0, 48, 47, 45, 58, 183, 169, 182], [0, 2, 3, 4, 5, 6, 7, 1]])
def test_maps_that_are_numbered_by_different_tables_get_a_warning(ids, tmp_path, capsys):
    block = blocks(0)[1]
    files = [save(tmp_path / "a.nii", np.array(ids, np.int16)[block]), save(tmp_path / "b.nii", block.astype(np.int16))]
    command("score", *files, "--output_dir", tmp_path / "out")
    assert "share hardly an id" in capsys.readouterr().err


def test_a_subjects_folder_is_trained_on_and_segmented(tmp_path):
    for seed, subject in enumerate(["bert", "ernie", "fsaverage"]):
        image, block = blocks(seed, classes=3)
        (mri := tmp_path / "subjects" / subject / "mri").mkdir(parents=True)
        labels = {"aseg": [0, 17, 3], "aparc+aseg": [0, 17, 1024], "wmparc": [0, 17, 3024]}
        arrays = {"orig": image, "T1": image, **{name: np.array(ids, np.int32)[block] for name, ids in labels.items()}}
        for name, array in arrays.items():
            nib.save(nib.MGHImage(array, np.eye(4)), mri / f"{name}.mgz")
    model = cs.train(tmp_path / "subjects", tmp_path / "model", **TINY)
    assert cs.Model(model).labels == {0: "background", 17: "Left-Hippocampus", 1024: "ctx-lh-precentral"}
    assert read_layout(tmp_path / "subjects", entities=["desc-aseg"]).cases[0].label.name == "aseg.mgz"
    results = run(model, "inference", tmp_path / "subjects", tmp_path / "out")
    assert sorted(path.name for path in results.rglob("*.nii.gz")) == ["bert_seg.nii.gz", "ernie_seg.nii.gz"]
