"""Partly labelled cases, coarse labels, joined data sets and overlapping structures."""

import json

import nibabel as nib
import numpy as np
import pytest
import slicerio

import compactseg as cs
from compactseg.cli import main
from compactseg.datasets.annotation import Annotation, CoarseLabel
from compactseg.datasets.cases import Case
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.reading import read_case_structures
from compactseg.datasets.targets import Targets
from compactseg.imaging.labels import Label, LabelTable
from compactseg.imaging.overlaps import LabelMap, merge_masks, with_combinations
from compactseg.options.training import LOSS_NAMES, TrainingOptions
from compactseg.training.objective import LOSSES
from compactseg.workflows.train import check
from tests.helpers import LEARNS, TINY, blocks, dice, run, save, voxels

pytestmark = pytest.mark.slow

NAMES = {"background": 0, "liver": 1, "spleen": 2, "heart": 3}


def write_cases(folder, label_of, count=4, *, first=0, labels=NAMES, **description):
    """Blocks of four classes. `label_of` gives a case's label map and further keys, from its number and true map."""
    entries = []
    for number in range(first, first + count):
        image, true = blocks(number, classes=4)
        ids, more = label_of(number, true)
        save(folder / f"image{number}.nii.gz", image)
        save(folder / f"label{number}.nii.gz", ids.astype(np.uint16))
        entries.append({"image": f"image{number}.nii.gz", "label": f"label{number}.nii.gz", **more})
    (folder / "dataset.json").write_text(json.dumps({"labels": labels, "training": entries, **description}))
    return folder


def only_one_organ(number, true):
    return true * (true == 1 + number % 3), {"annotated": [1 + number % 3]}


def unseen_dice(model, tmp_path):
    image, true = blocks(50, classes=4)
    return dice(np.asanyarray(cs.segment(image, model, affine=np.eye(4)).dataobj), true)


def test_cases_that_each_annotate_one_organ_teach_all_three(tmp_path):
    data = write_cases(tmp_path / "data", only_one_organ, 7)
    model = cs.train(data, tmp_path / "model", **LEARNS, val_fraction=0.1)
    assert unseen_dice(model, tmp_path) > 0.9
    assert json.loads((model / "configs" / "metadata.json").read_text())["eval_metrics"]["mean_dice"] > 0.9
    assert "image4: 2" in check(data, TrainingOptions.of(**TINY))


def test_a_coarse_label_is_trained_as_its_classes_and_scored_as_their_union(tmp_path):
    def half_coarse(number, true):
        return (np.where(np.isin(true, [1, 2]), 9, true) if number % 2 else true), {}

    description = {"labels": NAMES | {"abdomen": 9}, "coarse_labels": {"abdomen": ["liver", 2]}}
    data = write_cases(tmp_path / "data", half_coarse, **description)
    model = run("onehot", "train", data, tmp_path / "model", **LEARNS, val_fraction=0)
    assert cs.Model(model).labels == {id_: name for name, id_ in NAMES.items()}
    assert unseen_dice(model, tmp_path) > 0.9
    scores = json.loads((run(model, "evaluate", data, tmp_path / "scores", cases="all") / "scores.json").read_text())
    assert [[each["id"] for each in case["structures"]] for case in scores["cases"][:2]] == [[1, 2, 3], [3, 9]]
    assert scores["structures"][-1]["name"] == "abdomen"
    assert scores["mean_dice"] > 0.9


def test_joined_data_sets_share_classes_by_name_and_annotate_only_their_own(tmp_path):
    write_cases(tmp_path / "a", lambda _, true: (true * (true < 3), {}), 3, labels={"Liver": 1, "spleen": 2})
    other = {"heart": 1, "liver": 7}
    write_cases(tmp_path / "b", lambda _, true: (np.choose(true, [0, 7, 0, 1]), {}), 3, first=3, labels=other)
    (tmp_path / "both.json").write_text(json.dumps({"datasets": ["a", "b/dataset.json"]}))
    layout = read_layout(tmp_path / "both.json")
    assert dict(zip(layout.table.names, layout.table.ids, strict=True)) == {
        "background": 0,
        "Liver": 1,
        "spleen": 2,
        "heart": 8,
    }
    assert [(case.name, case.annotation.annotated) for case in layout.cases[2:4]] == [
        ("a/image2", (1, 2)),
        ("b/image3", (8, 1)),
    ]
    joined = read_case_structures(layout.cases[3], None, layout.table).ids
    assert np.array_equal(joined, np.choose(blocks(3, classes=4)[1], [0, 1, 0, 8]))
    model = cs.train(tmp_path / "both.json", tmp_path / "model", **LEARNS, val_fraction=0)
    image, true = blocks(50, classes=4)
    assert dice(np.asanyarray(cs.segment(image, model, affine=np.eye(4)).dataobj), np.choose(true, [0, 1, 2, 8])) > 0.9
    scores = json.loads(
        (run(model, "evaluate", tmp_path / "b", tmp_path / "scores", cases="all") / "scores.json").read_text()
    )
    assert [each["name"] for each in scores["structures"]] == ["Liver", "heart"]
    assert scores["mean_dice"] > 0.9


@pytest.mark.parametrize(
    ("label_of", "description", "message"),
    [
        (
            lambda _, true: (true, {"annotated": [1, 2, 3, 77]}),
            {},
            r"label0.nii.gz.*'annotated' that are no labels: 77",
        ),
        (lambda _, true: (true, {"annotated": [1, 3]}), {}, r"label0.nii.gz.*voxels of 2, which its 'annotated' lacks"),
        (lambda _, true: (true, {"annotated": "liver"}), {}, r"'annotated' of label0.nii.gz must be a list of ids"),
        (
            lambda _, true: (true, {}),
            {"coarse_labels": {"9": [1, 5]}},
            r"dataset.json.*5, which the label 9 stands for",
        ),
        (lambda _, true: (true, {}), {"coarse_labels": {"gut": [1]}}, r"dataset.json.*lacks 'gut'"),
        (lambda _, true: (true, {}), {"datasets": ["."]}, r"can't itself list 'datasets'"),
    ],
)
def test_a_fault_of_the_annotation_is_named(label_of, description, message, tmp_path):
    with pytest.raises(cs.InputError, match=message):
        check(write_cases(tmp_path, label_of, 2, **description), TrainingOptions.of(**TINY))


def test_a_class_that_no_case_annotates_is_named(tmp_path):
    with pytest.warns(cs.InputWarning, match="no training case annotates the classes 3"):
        check(write_cases(tmp_path, only_one_organ, 2), TrainingOptions.of(**TINY, val_fraction=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bundle": "binary"}, "BinaryDiceCELoss can't learn from partly labelled cases"),
        ({"bundle": "adjacency_tree", "loss_name": "focal"}, "--loss_name focal needs a score for every class"),
        ({"bundle": "hamming_weighted", "loss_name": "focal", "weight_exponent": 0.3}, "--weight_exponent would be"),
        ({"loss_name": "focal", "loss#lambda_dice": 2}, "--loss#lambda_dice would be lost"),
    ],
)
def test_a_loss_that_does_not_fit_is_named_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(cs.InputError, match=message):
        cs.train(write_cases(tmp_path / "data", only_one_organ), tmp_path / "model", **TINY, **options)
    assert not (tmp_path / "model").exists()


def test_each_named_loss_trains_other_weights_and_a_run_keeps_its_loss(tmp_path):
    data = write_cases(tmp_path / "data", only_one_organ, 3)
    options = TINY | {"filters": (4, 4, 4), "val_fraction": 0}
    models = [cs.train(data, tmp_path / name, **options, loss_name=name) for name in LOSS_NAMES]
    assert len({(model / "models" / "model.pt").read_bytes() for model in models}) == len(LOSSES)
    with pytest.raises(cs.InputError, match="loss_name"):
        cs.train(data, models[0], **options, loss_name="focal")


def test_a_label_stands_for_the_classes_that_differ_only_in_what_is_unknown():
    names = ["left lung", "right lung", "cyst", "never seen"]
    table = LabelTable.of([Label(id_, name) for id_, name in enumerate(names, 1)], "")
    table = with_combinations(table, [(3, 1), (3, 2)], 5)
    lung = Annotation((1,))
    coarse = Annotation((3, 9), (CoarseLabel(9, "lungs", (1, 2)),))
    targets = Targets(table, [Case("", (), annotation=each) for each in (lung, coarse)])

    def meaning(annotation, stored, mirrored=False):
        label = targets.lookup(annotation)[stored]
        label = targets.mirrored[label] if mirrored else label
        return targets.sets[label - len(table)] if label >= len(table) else (label,)

    assert [meaning(lung, 0), meaning(lung, 1)] == [(0, 2, 3, 6), (1, 5)]
    assert [meaning(lung, 0, True), meaning(lung, 1, True)] == [(0, 1, 3, 5), (2, 6)]
    assert [meaning(coarse, 0), meaning(coarse, 3), meaning(coarse, 7), meaning(coarse, -1)] == [
        (0,),
        (3,),
        (1, 2),
        (-1,),
    ]


@pytest.mark.parametrize("seed", range(10))
def test_merged_masks_keep_every_structure_whole(seed):
    rng = np.random.default_rng(seed)
    masks = {id_: rng.random((5, 4, 3)) < rng.uniform(0, 0.6) for id_ in (7, 2, 300, 41)}
    merged = merge_masks(masks.items(), (5, 4, 3))
    layers = merged.layers()
    for id_, mask in masks.items():
        assert np.array_equal(merged.mask(id_), mask)
        assert np.array_equal(np.any([layer == id_ for layer in layers], 0), mask)
    smallest = np.zeros((5, 4, 3), int)
    for id_ in sorted(masks, key=lambda id_: masks[id_].sum())[::-1]:
        smallest[masks[id_]] = id_
    assert np.array_equal(merged.flat(), smallest)
    relabelled = merged.relabelled({7: 2, 41: 0})
    assert np.array_equal(relabelled.mask(2), masks[7] | masks[2])
    assert relabelled.structures() <= {2, 300}
    assert LabelMap(smallest).layers()[0].tolist() == smallest.tolist()


def overlapping(seed):
    """The tumour reaches out of the liver, and the vessel lies wholly in it."""
    image, block = blocks(seed)
    return image, {"liver": np.isin(block, [1, 2, 3, 7]), "tumour": np.isin(block, [3, 4]), "vessel": block == 7}


@pytest.fixture(scope="session")
def overlap_model(once):
    def write(folder):
        for seed in range(4):
            image, masks = overlapping(seed)
            save(folder / f"s{seed}" / "mr.nii.gz", image)
            for name, mask in masks.items():
                save(folder / f"s{seed}" / "segmentations" / f"{name}.nii.gz", mask.astype(np.uint8))

    data = once("overlapping masks", write)
    return data, once("overlap model", lambda folder: cs.train(data, folder, **LEARNS))


def test_results_overlap_where_the_references_do_in_every_format(overlap_model, tmp_path):
    image, masks = overlapping(50)
    scan = save(tmp_path / "new.nii.gz", image)
    for format_ in ("masks", "nifti"):
        words = ["--format", format_, "--volumes", "--probabilities", "1", "--output_dir", tmp_path / format_]
        main(list(map(str, ["segment", scan, "--model", overlap_model[1], *words])))
    found = {name: voxels(tmp_path / "masks" / "new_seg" / f"{name}.nii.gz") > 0 for name in masks}
    assert min(dice(found[name], masks[name]) for name in masks) > 0.9
    assert dice(found["liver"] & found["tumour"], masks["liver"] & masks["tumour"]) > 0.9
    flat = voxels(tmp_path / "nifti" / "new_seg.nii.gz")
    assert np.array_equal(flat, np.select([found["vessel"], found["tumour"], found["liver"]], [3, 2, 1]))
    layered = slicerio.read_segmentation(str(tmp_path / "nifti" / "new_seg.seg.nrrd"))
    for each in layered["segments"]:
        assert np.array_equal(layered["voxels"][each["layer"]] == each["labelValue"], found[each["name"]])
    rows = (tmp_path / "nifti" / "new_volumes.csv").read_text().splitlines()[1:]
    assert [row.split(",")[1:3] for row in rows] == [[name, str(mask.sum())] for name, mask in found.items()]
    assert dice(nib.load(tmp_path / "nifti" / "new_prob_1.nii.gz").get_fdata() > 0.5, found["liver"]) > 0.98
    layers = cs.Model(overlap_model[1]).predict(scan).layers
    assert np.array_equal(np.any([each.get_fdata() == 1 for each in layers], 0), found["liver"])


def test_overlapping_structures_are_scored_whole(overlap_model, tmp_path):
    data, model = overlap_model
    for _ in range(2):  # the second time from the files
        evaluated = json.loads(
            (run(model, "evaluate", data, tmp_path / "results", cases="all") / "scores.json").read_text()
        )
        liver = evaluated["cases"][0]["structures"][0]
        assert liver["reference_ml"] == pytest.approx(overlapping(0)[1]["liver"].sum() / 1000)
        assert liver["dice"] > 0.9
    main(["score", str(tmp_path / "results"), str(data), "--output_dir", str(tmp_path / "again")])
    assert json.loads((tmp_path / "again" / "scores.json").read_text())["cases"] == evaluated["cases"]
