"""The benchmarks are too long for the tests. What can be checked without running them is."""

import contextlib
import json
import re
import shutil

import pytest
import torch
from PIL import Image

import compactseg as cs
from benchmarks import files, score_figures
from benchmarks.__main__ import BENCHMARKS
from benchmarks.accuracy import ROWS
from benchmarks.gpu.__main__ import PARTS
from benchmarks.gpu.step import WAYS
from benchmarks.tree_blending import BitLogits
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


def network_of(head, decoder):
    backbone = cs.FeatureUNet(1, filters=[4] * 3, strides=[[1] * 3, [2] * 3, [2] * 3], kernels=[[3] * 3] * 3)
    torch.nn.init.normal_(head.weight)
    return cs.Segmenter(backbone, head, decoder(head)).eval()


@torch.no_grad()
def test_the_peers_scores_name_the_networks_labels(monkeypatch):
    monkeypatch.setattr(files, "autocast", lambda *_: contextlib.nullcontext())  # bf16 would turn close calls
    network = network_of(cs.OneHotHead(4, cs.OneHotCodebook(7)), cs.ArgmaxDecoder)
    window = torch.randn(1, 1, 8, 8, 8)
    labels = network.decode(network.features(window))
    assert labels.unique().numel() > 1
    assert torch.equal(files._scores(network, window).argmax(1, keepdim=True), labels.long())


@torch.no_grad()
def test_a_trees_bit_logits_name_its_labels():
    network = network_of(cs.TreeHead(4, cs.BinaryCodebook(8)), cs.TreeDecoder)
    window = torch.randn(1, 1, 8, 8, 8)
    labels = network.decode(network.features(window))
    by_bits = BitLogits(network)
    assert labels.unique().numel() > 1
    assert torch.equal(by_bits.decode(by_bits(window)), labels)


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
