"""An atlas whose label table is a tree."""

import csv
import json

import numpy as np
import pytest
import torch

import compactseg as cs
from compactseg.cli import main
from compactseg.datasets.inner_nodes import describe_inner_nodes
from compactseg.datasets.reading import read_structures
from compactseg.formats.tables import read_label_table
from compactseg.formats.volumes import open_volume
from compactseg.imaging.labels import Label, LabelTable
from compactseg.inference.probabilities import MapRequest, ProbabilityMaps
from tests.helpers import dice, flags, save, surveyed, voxels
from tests.inference.small_blocks import use_small_blocks
from tests.microscopy_files import save_imagej, save_zarr
from tests.safety.balls import AFFINE, BRIEF, ball

LARGE = 614454277
# Each node's id, name, parent and colour.
NODES = [
    (997, "root", None, (255, 255, 255)),
    (8, "Lower", 997, (0, 170, 0)),
    (101, "Lower one", 8, (0, 255, 0)),
    (LARGE, "Lower two", 8, (0, 136, 0)),
    (9, "Upper", 997, (0, 0, 170)),
    (103, "Upper one", 9, (0, 0, 255)),
    (104, "Upper two", 9, (0, 0, 136)),
]
LEAVES = [0, 101, LARGE, 103, 104]
PARENTS = {id_: parent for id_, _, parent, _ in NODES}
NAMES = {id_: name for id_, name, *_ in NODES}


def path_to(id_):
    return [] if id_ is None else [*path_to(PARENTS[id_]), id_]


def children(above):
    own = [node for node in NODES if node[2] == above]
    return [{"id": i, "name": n, "color_hex_triplet": bytes(c).hex(), "children": children(i)} for i, n, _, c in own]


def rows(titles, row):
    return "\n".join([titles, *(row(*node) for node in NODES)])


TABLES = {
    "graph.json": json.dumps({"success": True, "id": 0, "num_rows": 1, "msg": children(None)}),
    "root.json": json.dumps(children(None)[0]),
    "structures.json": json.dumps(
        [{"id": i, "name": n, "structure_id_path": path_to(i), "rgb_triplet": c} for i, n, _, c in NODES]
    ),
    "structures.csv": rows(
        "id,name,structure_id_path,rgb_triplet",
        lambda i, n, _, c: f'{i},{n},/{"/".join(map(str, path_to(i)))}/,"{list(c)}"',
    ),
    "floats.csv": rows(
        "id,name,parent_structure_id,color", lambda i, n, p, c: f"{i},{n},{float(p) if p else ''},#{bytes(c).hex()}"
    ),
    "names.tsv": rows(
        "index\tname\tparent\tcolor", lambda i, n, p, c: f"{i}\t{n}\t{NAMES.get(p, 'n/a')}\t#{bytes(c).hex()}"
    ),
}


def make_atlas(folder, ids=lambda case: LEAVES, dtype="u4"):
    for case in range(4):
        image, labels = ball(case)
        save(folder / "images" / f"m{case}.nii.gz", image, AFFINE)
        save(folder / "labels" / f"m{case}.nii.gz", np.array(ids(case))[labels].astype(dtype), AFFINE)
    (folder / "graph.json").write_text(TABLES["graph.json"])
    return folder


@pytest.fixture
def atlas_model(once):
    data = once("atlas", lambda folder: make_atlas(folder, lambda case: [0, 8, 8, 103, 104] if case == 1 else LEAVES))
    options = BRIEF | {"labels": data / "graph.json", "filters": (16, 16, 16), "iterations_per_epoch": 150}
    return data, once("atlas model", lambda folder: cs.train(data, folder, **options))


@pytest.mark.parametrize("name", TABLES)
def test_every_form_gives_the_same_tree(name, tmp_path):
    (tmp_path / name).write_text(TABLES[name])
    assert read_label_table(tmp_path / name).tree == tuple((i, n, c, p) for i, n, p, c in NODES)


@pytest.mark.parametrize(("text", "cause"), [("1,a,2\n2,b,1", "lies below it"), ("1,a,\n2,b,7", "7.*not in the table")])
def test_a_broken_tree_is_refused(text, cause, tmp_path):
    (tmp_path / "a.csv").write_text("id,name,parent\n" + text)
    with pytest.raises(cs.InputError, match=f"a.csv: .*{cause}"):
        read_label_table(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("ids", "classes", "told"),
    [
        (lambda case: LEAVES, sorted(LEAVES), "no inner node"),
        (lambda case: [0, 8, 8, 103, 104] if case else LEAVES, sorted(LEAVES), "Lower are taken for any of"),
        (lambda case: [0, 101, 8, 103, 104], sorted([8, *LEAVES]), "Lower are taken for classes"),
        (lambda case: [0, 8, 8, 103, 104], [0, 8, 103, 104], "Lower are taken for classes"),
    ],
    ids=["unused", "coarse", "remainder", "undivided"],
)
def test_an_inner_node_means_what_the_data_show(ids, classes, told, tmp_path):
    found = surveyed(make_atlas(tmp_path, ids), labels=tmp_path / "graph.json", val_fraction=0)
    assert found.table.ids == classes
    assert told in describe_inner_nodes(found.table, found.training[0])


def test_ids_that_float32_has_rounded_are_matched_unless_that_is_ambiguous(tmp_path):
    assert surveyed(make_atlas(tmp_path, dtype="f4"), labels=tmp_path / "graph.json").volumes.all()
    table = LabelTable.of([Label(each, str(each)) for each in (*LEAVES, LARGE + 1)], "")
    with pytest.raises(cs.InputError, match=f"m0.nii.gz: .*{LARGE}, {LARGE + 1}, as float32 has rounded it"):
        read_structures(tmp_path / "labels" / "m0.nii.gz", None, table)


def test_every_node_is_measured_and_scored_as_the_sum_of_its_descendants(atlas_model, tmp_path):
    data, model = atlas_model
    main(["segment", str(data / "images"), "--model", str(model), "--output_dir", str(tmp_path)])
    row = next(csv.DictReader((tmp_path / "volumes.csv").read_text().splitlines()))
    assert float(row["Lower"]) == pytest.approx(float(row["Lower one"]) + float(row["Lower two"]))
    assert float(row["root"]) == pytest.approx(0.008 * np.count_nonzero(voxels(tmp_path / "m0_seg.nii.gz")))
    main(["evaluate", str(data), "--model", str(model), "--output_dir", str(tmp_path / "scores"), "--cases", "all"])
    scores = json.loads((tmp_path / "scores" / "scores.json").read_text())
    assert [each["name"] for each in scores["regions"]] == ["root", "Lower", "Upper"]
    assert min(each["dice"] for each in scores["regions"]) > 0.7
    assert [each["id"] for each in scores["cases"][1]["structures"]] == [8, 103, 104]


@pytest.mark.parametrize(("words", "ids"), [(["--level", "1"], [0, 8, 9]), (["--relabel", "8,104"], [0, 8, 104])])
def test_a_level_or_a_list_of_nodes_gives_those_ids(words, ids, atlas_model, tmp_path):
    data, model = atlas_model
    scan = data / "images" / "m0.nii.gz"
    main(["segment", str(scan), "--model", str(model), "--output_dir", str(tmp_path), *words])
    found = voxels(tmp_path / "m0_seg.nii.gz")
    assert np.unique(found).tolist() == ids
    assert "8 Lower 0 170 0" in (tmp_path / "m0_seg.ctbl").read_text()
    option = {"level": 1} if "--level" in words else {"relabel": [8, 104]}
    assert np.array_equal(cs.Model(model, **option).segment(scan).dataobj, found)


@pytest.mark.parametrize("seed", range(6))
def test_a_node_is_chosen_by_the_dense_sum_of_its_descendants(seed):
    torch.manual_seed(seed)
    head = cs.TreeHead(5, cs.BinaryCodebook(16)) if seed % 2 else cs.OneHotHead(5, cs.OneHotCodebook(16))
    torch.nn.init.normal_(head.weight)
    network = cs.Segmenter(torch.nn.Identity(), head, (cs.TreeDecoder if seed % 2 else cs.ArgmaxDecoder)(head)).eval()
    merged = torch.randint(4, (16,))
    rows = torch.randn(500, 5)
    with torch.no_grad():
        probabilities = network(rows.T[None])[0].softmax(0) + 0
        found = ProbabilityMaps(MapRequest(merged=merged.tolist(), by_sums=True)).decode(network, rows)
    assert torch.equal(merged[found], torch.zeros(4, 500).index_add(0, merged, probabilities).argmax(0))
    assert not torch.equal(merged[found], merged[probabilities.argmax(0)])


def make_mouse(folder):
    """TIFF stacks of 25 µm, with labels in OME-Zarr."""
    (folder / "images").mkdir(parents=True)
    for case in range(4):
        image, labels = ball(case)
        save_imagej(folder / "images" / f"m{case}.tif", image, [25] * 3)
        save_zarr(folder / "labels" / f"m{case}.ome.zarr", np.array(LEAVES, "u4")[labels], [25] * 3)
    return folder


@pytest.fixture
def mouse(once):
    def train(folder):
        make_mouse(folder)
        (folder / "graph.json").write_text(TABLES["graph.json"])
        options = {
            "labels": folder / "graph.json",
            "spacing": 0.05,
            "filters": (16, 16, 16),
            "iterations_per_epoch": 100,
        }
        cs.train(folder, folder / "model", **BRIEF | options)

    return once("mouse", train)


def test_a_stack_is_segmented_in_micrometres_and_measured_in_a_unit_that_suits(mouse, tmp_path):
    image, labels = ball(9)
    save_imagej(tmp_path / "stack.tif", image.astype("u2"), [25] * 3)
    main(
        ["segment", str(tmp_path), "--model", str(mouse / "model"), "--output_dir", str(tmp_path / "out"), "--volumes"]
    )
    found = open_volume(tmp_path / "out" / "stack_seg.ome.zarr").read_labels()
    assert dice(found, np.array(LEAVES)[labels]) > 0.75
    (row,) = csv.DictReader((tmp_path / "out" / "volumes.csv").read_text().splitlines())
    assert (row["unit"], float(row["Lower"])) == ("mm3", pytest.approx(0.025**3 * np.isin(found, [101, LARGE]).sum()))
    own = next(csv.DictReader((tmp_path / "out" / "stack_volumes.csv").read_text().splitlines()))
    assert own["volume_mm3"] == row[own["name"]]
    assert "mm³ are labelled" in (tmp_path / "out" / "check.html").read_text()
    save_zarr(tmp_path / "true.zarr", np.array(LEAVES, "u4")[labels], [25] * 3)
    main(
        [
            "score",
            str(tmp_path / "out" / "stack_seg.ome.zarr"),
            str(tmp_path / "true.zarr"),
            "--output_dir",
            str(tmp_path / "s"),
        ]
    )
    scored = next(csv.DictReader((tmp_path / "s" / "scores.csv").read_text().splitlines()))
    assert float(scored["predicted_mm3"]) == pytest.approx(float(row["Lower one"]))


def test_files_without_a_unit_are_refused_until_it_is_named(mouse, tmp_path):
    for case in range(3):
        for kind, values in zip(("images", "labels"), ball(case), strict=True):
            save(tmp_path / kind / f"m{case}.nii", np.pad(values, [(50, 50), (0, 0), (0, 0)]), np.diag([25, 25, 25, 1]))
    output = ["--output_dir", str(tmp_path / "out")]
    commands = [
        ["check", str(tmp_path)],
        ["train", str(tmp_path), str(tmp_path / "model"), *flags(BRIEF | {"spacing": 0.05, "iterations_per_epoch": 1})],
        ["segment", str(tmp_path / "images" / "m0.nii"), "--model", str(mouse / "model"), *output],
        ["evaluate", str(tmp_path), "--model", str(tmp_path / "model"), "--output_dir", str(tmp_path / "scores")],
    ]
    for words in commands:
        with pytest.raises(SystemExit, match="m\\d.nii: it states no unit.*--unit"):
            main(words)
        main([*words, "--unit", "um"])
    found = voxels(tmp_path / "out" / "m0_seg.nii.gz")
    assert dice(found[50:-50], np.array(LEAVES)[ball(0)[1]]) > 0.75
    assert np.array_equal(cs.segment(tmp_path / "images" / "m0.nii", mouse / "model", unit="um").dataobj, found)


def test_a_level_is_the_same_by_blocks(mouse, tmp_path, monkeypatch):
    scan = save_imagej(tmp_path / "a.tif", ball(7)[0], [25] * 3)
    expected = cs.Model(mouse / "model", level=1).segment(scan).dataobj
    use_small_blocks(monkeypatch.setattr, side=8)
    main(["segment", str(scan), "--model", str(mouse / "model"), "--output_dir", str(tmp_path), "--level", "1"])
    assert np.unique(expected).tolist() == [0, 8, 9]
    assert np.count_nonzero(open_volume(tmp_path / "a_seg.ome.zarr").read_labels() != expected) <= 1
