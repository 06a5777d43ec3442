"""The table of a study, its page, and each result's provenance."""

import csv
import hashlib
import json
import os
import re
import shutil
from urllib.parse import unquote

import numpy as np
import pytest
from PIL import Image

import compactseg as cs
from compactseg.bundle.metadata import read_plan
from compactseg.formats.volumes import open_volume
from compactseg.imaging.colours import to_lab, with_distinct_colours
from compactseg.imaging.labels import Label, LabelTable, Region
from compactseg.inference.head_size import head_size
from compactseg.reports.check_page import check_page
from compactseg.reports.cohort import Summary, columns, outliers
from compactseg.reports.overlay import draw_overlay
from tests.dicom_files import save_series
from tests.helpers import (
    CT_AFFINE,
    LEARNS,
    blocks,
    ct_phantom,
    grid_graph,
    make_ct_dataset,
    run,
    save,
    shell,
    voxels,
)

SIDED = LabelTable.of(
    [Label(1, "Left lung"), Label(2, "Right lung"), Label(3, "left ventricle"), Label(4, "right ventricle")], ""
)


def table_in(folder):
    return list(csv.DictReader((folder / "volumes.csv").read_text().splitlines()))


@pytest.mark.slow
def test_the_table_has_groups_asymmetries_and_participants_and_no_label_that_was_never_learned(tmp_path):
    rows = [
        "id,name,groups",
        "1,body,",
        "17,kidney_left,kidneys|all",
        "53,kidney_right,kidneys; all",
        "2035,bone,all",
        "9,unseen,",
    ]
    (tmp_path / "labels.csv").write_text("\n".join(rows))
    options = LEARNS | {"epochs": 1, "iterations_per_epoch": 150, "mirror": True, "labels": tmp_path / "labels.csv"}
    model = cs.train(make_ct_dataset(tmp_path / "data"), tmp_path / "model", **options)
    raw = tmp_path / "raw"
    for seed, name in enumerate(["sub-01/ses-a/anat/sub-01_ses-a", "sub-02/ses-b/anat/sub-02_ses-b"]):
        save(raw / f"{name}_CT.nii.gz", ct_phantom(seed)[0], CT_AFFINE)
    (raw / "dataset_description.json").write_text("{}")
    (raw / "participants.tsv").write_text(
        "participant_id\tage\tscore\tbone\nsub-02\t71\t-1.5\t=1+1\nsub-01\t34\tn/a\tok\n"
    )
    out = run(model, "inference", raw, tmp_path / "out", volumes=True, participant_columns="age,score,bone")
    table = table_in(out)
    assert [list(row.values())[1:6] for row in table] == [
        ["01", "a", "34", "n/a", "ok"],
        ["02", "b", "71", "-1.5", "'=1+1"],
    ]
    assert "unseen" not in table[0]
    ids = voxels(out / "sub-01/ses-a/anat/sub-01_ses-a_dseg.nii.gz")
    left, right, bone = (0.064 * np.sum(ids == each) for each in (17, 53, 2035))
    assert left * right * bone > 0
    found = [float(table[0][title]) for title in ("kidneys", "all", "asymmetry of kidney")]
    assert found == pytest.approx([left + right, left + right + bone, 200 * (left - right) / (left + right)], abs=0.01)
    assert 0 < float(table[0]["quality"]) <= 1
    described = json.loads((out / "volumes.json").read_text())
    assert list(described) == list(table[0])
    assert [described[title]["Units"] for title in ("kidneys", "asymmetry of kidney")] == ["mL", "%"]
    assert "kidneys," in (out / "sub-01/ses-a/anat/sub-01_ses-a_totals.csv").read_text()
    assert (
        table_in(run(model, "inference", raw, out, participant_columns="age,score,bone")) == table
    )  # from the results' notes


def test_only_mirror_images_get_an_asymmetry_and_a_label_that_occurs_is_never_left_out():
    found = columns([Summary("a", [], [3, 1, 2, 0])], SIDED, {3, 4}, None)
    assert {each.title: each.cells for each in found[1:-3]} == {
        "Left lung": [3],
        "Right lung": [1],
        "left ventricle": [2],
        "asymmetry of lung": [100],
    }


def cohort(count):
    rng = np.random.default_rng(0)
    scans = [
        Summary(f"s{number}", [], rng.normal(100, 3, 4).tolist(), certainty=(1, 0.9, None)) for number in range(count)
    ]
    scans[3] = scans[3]._replace(ml=[100, 30, 100, 100])
    return [*scans, Summary("<b>lost", ["it is damaged"])]


def test_a_scan_that_is_unlike_its_cohort_is_an_outlier():
    assert outliers(cohort(6), SIDED) == [[], [], [], ["Right lung"], [], [], None]
    assert outliers(cohort(4), SIDED) == [None] * 5


def head(skull=True, cut=0):
    radius = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
    ids = np.select([radius < 12, radius < 14], [1, 2])
    return ids[..., : 40 - cut], (radius < (18 if skull else 14.5))[..., : 40 - cut]


def test_the_intracranial_volume_is_given_only_for_a_whole_head_with_its_skull():
    table = LabelTable(LabelTable.unnamed([1, 2], "").labels, regions=(Region("intracranial volume", (1, 2)),))
    sizes = [
        head_size(ids, table, filled, np.full(3, 5.0)) for ids, filled in (head(), head(skull=False), head(cut=10))
    ]
    assert sizes[0].ml == pytest.approx(4 / 3 * np.pi * 7**3, rel=0.02)
    assert [each.reason for each in sizes] == ["", "the scan is skull-stripped", "the field of view cuts the head"]
    assert np.isnan([each.ml for each in sizes[1:]]).all()


@pytest.mark.parametrize("cut", [1, 3, 5, 8])
def test_a_head_has_an_intracranial_volume_unless_over_about_2_percent_of_it_is_cut_off(cut):
    table = LabelTable(LabelTable.unnamed([1], "").labels, regions=(Region("intracranial volume", (1,)),))
    ball = np.linalg.norm(np.indices((50, 50, 50)) - 24.5, axis=0) < 25
    kept = ball[..., :-cut]
    size = head_size(kept.astype(int), table, np.ones_like(kept), np.full(3, 3.0))
    assert np.isnan(size.ml) == (kept.sum() < 0.98 * ball.sum())


def test_a_result_says_what_it_was_made_from_and_names_no_patient(ct_model, tmp_path):
    scans = tmp_path / "scans"
    series = save_series(scans / "DOE_JANE", ct_phantom(0)[0], PatientName="DOE^JANE", PatientID="4711-DOE")
    plain = save(scans / "plain.nii.gz", ct_phantom(1)[0], CT_AFFINE)
    out = run(ct_model, "inference", scans, tmp_path / "out", overlap=0.3, mirror_average=True)

    def checksum(content):
        return hashlib.sha256(content).hexdigest()

    sidecar = json.loads((out / "plain_seg.json").read_text())
    weights = checksum((ct_model / "models" / "model.pt").read_bytes())
    assert sidecar["GeneratedBy"] == [{"Name": "compactseg", "Version": cs.__version__}]
    assert sidecar["Models"] == [{"Name": ct_model.name, "Version": "0.1.0", "SHA256": weights}]
    assert sidecar["Inputs"] == [{"SHA256": checksum(plain.read_bytes())}]
    assert [sidecar["Options"][name] for name in ("overlap", "mirror_average", "remove_islands")] == [0.3, True, False]
    text = (out / "DOE_JANE_seg.json").read_text()
    assert "DOE" not in text
    assert checksum("".join(sorted(f"{checksum(each.read_bytes())}\n" for each in series.iterdir())).encode()) in text
    methods = (out / "check.html").read_text().partition("For a methods section")[2]
    assert all(each in methods for each in (cs.__version__, weights[:12], "at least 30%", "mirror image", "Kujawa"))


def test_touching_structures_get_clearly_different_colours(trained):
    graph = grid_graph(8, 8, 8)
    table = with_distinct_colours(
        LabelTable.of([Label(1, "red", (255, 0, 0)), *LabelTable.unnamed(range(2, 512), "").labels], ""), graph
    )
    first, second = (each[(graph.tocoo().row > 0) & (graph.tocoo().col > 0)] for each in graph.tocoo().coords)
    assert (
        np.linalg.norm(to_lab(np.array(table.colours)[first]) - to_lab(np.array(table.colours)[second]), axis=1).min()
        > 35
    )
    assert table.colours[1] == (255, 0, 0)
    assert all(label.colour for label in read_plan(trained("onehot")).table.labels[1:])


def test_a_picture_outlines_each_structure_in_the_colour_of_its_legend(tmp_path):
    image, ids = blocks(0)
    table = LabelTable.unnamed(range(9), "")
    overlay = draw_overlay(open_volume(save(tmp_path / "a.nii", image)), ids, table)
    assert [name for name, _ in overlay.legend] == table.names[1:8]
    assert {colour for _, colour in overlay.legend} <= {colour for _, colour in overlay.slices.getcolors(2**24)}
    (tmp_path / "a.png").write_bytes(overlay.png())
    assert Image.open(tmp_path / "a.png").height > overlay.slices.height


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="it needs Chromium")
def test_the_page_sorts_and_filters_in_a_browser(tmp_path):
    clicks = """<script>
    const shown = () => [...document.querySelectorAll("article:not([hidden]) h2")].map(each => each.textContent);
    const set = (id, value) => {
      document.getElementById(id).value = value;
      ["input", "change"].forEach(kind => document.getElementById(id).dispatchEvent(new Event(kind)));
      return shown();
    };
    const seen = [shown(), set("sort", "name"), set("find", "S1"), set("find", ""), set("show", "outlier")];
    document.body.textContent = "seen " + encodeURIComponent(JSON.stringify(seen));
    </script>"""
    (tmp_path / "check.html").write_text(check_page(cohort(11), SIDED, "", []) + clicks)
    flags = "headless disable-gpu disable-quic no-first-run dump-dom"
    flags += " disable-background-networking disable-component-update disable-sync"
    flags += " no-sandbox" if os.geteuid() == 0 else ""
    words = [
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    printed = shell(["chromium", *words, (tmp_path / "check.html").as_uri()], timeout=120)
    at_first, by_name, found, _, odd = json.loads(unquote(re.search(r"seen ([^<\s]+)", printed)[1]))
    assert at_first[:2] == ["<b>lost", "s3"]
    assert by_name == ["<b>lost", *(f"s{number}" for number in range(11))]
    assert (found, odd) == (["s1", "s10"], ["s3"])
