"""The benchmarks are too long for the tests. What can be checked without running them is."""

import json
import re
import shutil

import pytest
from PIL import Image

from benchmarks import score_figures
from benchmarks.__main__ import BENCHMARKS
from benchmarks.accuracy import ROWS
from benchmarks.gpu.__main__ import PARTS
from benchmarks.gpu.step import WAYS
from tests.helpers import BUNDLES, ROOT, shell, tool

RESULTS = ROOT / "docs" / "results.md"


def test_each_benchmark_is_a_function_of_the_benchmarks():
    assert [name for name, each in BENCHMARKS.items() if not each.__module__.startswith("benchmarks.")] == []


def test_each_benchmark_that_the_manual_names_exists():
    pages = [*ROOT.glob("docs/*.md"), *BUNDLES.glob("*/docs/README.md")]
    text = "\n".join(page.read_text() for page in pages)
    asked_for = " ".join(re.findall(r'ONLY=("[^"]+"|\w+)', text)).replace('"', "").split()
    in_headings = re.findall(r"^#+ .*\(`(\w+)`\)$", RESULTS.read_text(), re.MULTILINE)
    assert asked_for
    assert in_headings
    assert {*asked_for, *in_headings} - {*BENCHMARKS, *PARTS} == set()


@pytest.mark.parametrize(("classes", "heading"), [(145, "The paper's table"), (1045, "A thousand classes")])
def test_an_accuracy_table_has_the_stored_scores(classes, heading):
    section = RESULTS.read_text().split(f"\n## {heading}\n")[1].split("\n#")[0]
    rows = dict(re.findall(r"^\| `(\w+)` (\|.*)$", section, re.MULTILINE))
    assert set(rows) == set(ROWS[classes])
    for name, scores in score_figures.stored_scores(classes).items():
        assert f"| {scores['channels']:,} | {scores['mean_dice']:.1f} ({scores['std_dice']:.1f}) |" in rows[name]
        assert rows[name].endswith(f"| {scores['errors_not_touching']:.1f} |")


def test_the_stored_scores_are_drawn(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs" / "scores", tmp_path / "scores")
    (tmp_path / "images").mkdir()
    monkeypatch.setattr(score_figures, "DOCS", tmp_path)
    score_figures.score_figures(None)
    formats = {path.stem: Image.open(path).format for path in (tmp_path / "images").iterdir()}
    assert formats == {"curves_145": "PNG", "curves_1045": "PNG", "dice_drop": "PNG"}


@pytest.mark.slow
def test_the_check_of_a_card_is_rehearsed(tmp_path):
    shell(["make", "gpu", "DEVICE=cpu", f"FIGURES={tmp_path}", f"GPU_PYTHON={tool('nnunet')}"], cwd=ROOT)
    figures = {path.stem: json.loads(path.read_text()) for path in tmp_path.iterdir()}
    assert set(figures) == set(PARTS)
    assert all("rehearsal" in each["card"] for each in figures.values())
    assert figures["loss"]["5 classes, eager"]["kernels"] == "triton"
    assert set(figures["step"]["nnU-Net compiled"]["over_ours"]) == {*WAYS, "not replayed"}
    assert figures["segmenting"]["against the CPU"]["agreement"] == 1


@pytest.mark.slow
def test_a_part_that_fails_does_not_stop_the_next(tmp_path):
    words = [
        "make",
        "gpu",
        "DEVICE=cpu",
        f"FIGURES={tmp_path}",
        f"DATA={tmp_path / 'absent'}",
        "ONLY=training segmenting",
    ]
    said = shell([*words, f"GPU_PYTHON={tool('nnunet')}"], status=2, cwd=ROOT)
    assert "training: failed" in said
    assert "segmenting: passed" in said
