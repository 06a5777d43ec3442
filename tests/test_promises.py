"""What a release stored still opens, and the programs in its manual still run. The fixtures are never rewritten."""

import json
import re
import shlex
import shutil

import fire
import monai.bundle
import numpy as np
import pytest
import torch

import compactseg as cs
from compactseg import wiring
from compactseg.bundle.metadata import read_plan
from compactseg.cli import main
from compactseg.plan import FORMAT_VERSION
from compactseg.training.folder import RunFolder
from tests.foreign.zoo_bundle import make_zoo_bundle
from tests.helpers import BUNDLES, IDS, ROOT, TINY, blocks, ct_phantom, dice, flags, run, voxels

FIXTURES = ROOT / "tests" / "fixtures"
FORMAT_1 = FIXTURES / "format_1"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_bundle_of_each_format_gives_its_stored_labels_through_every_door(version, tmp_path):
    fixture = FIXTURES / f"format_{version}"
    bundle = fixture / "bundle"
    scan = fixture / "scan.nii.gz"
    by_config = voxels(run(bundle, "inference", scan, tmp_path / "config", amp=False) / "scan_seg.nii.gz")
    assert np.mean(by_config == voxels(fixture / "scan_seg.nii.gz")) > 0.999  # other CPUs round ties otherwise
    assert dice(by_config, ct_phantom(9)[1] if version == 2 else np.array(IDS)[blocks(99)[1]]) > 0.7
    main(["segment", str(scan), "--model", str(bundle), "--output_dir", str(tmp_path), "--amp", "false"])
    assert np.array_equal(voxels(tmp_path / "scan_seg.nii.gz"), by_config)
    assert np.array_equal(cs.segment(scan, bundle, amp=False).dataobj, by_config)
    loaded = monai.bundle.load("bundle", bundle_dir=fixture, device="cpu")
    torch.testing.assert_close(loaded.state_dict(), torch.load(bundle / "models" / "model.pt"))


def test_the_configs_of_format_1_still_train_and_evaluate(dataset, tmp_path):
    options = {"finetune_from": FORMAT_1 / "bundle", "epochs": 1, "iterations_per_epoch": 1, "learning_rate": 0}
    tuned = run(FORMAT_1 / "bundle", "train", dataset, tmp_path / "tuned", **options)
    assert json.loads((run(tuned, "evaluate", dataset, tmp_path) / "scores.json").read_text())["mean_dice"] > 0.8


def test_a_bundle_of_format_1_takes_the_new_options():
    fixture = ROOT / "tests" / "fixtures" / "format_1"
    result = cs.segment(fixture / "scan.nii.gz", fixture / "bundle", amp=False, remove_islands=False)
    assert np.mean(np.asarray(result.dataobj) == voxels(fixture / "scan_seg.nii.gz")) > 0.999


def test_an_older_config_takes_an_option_that_is_newer_than_it(dataset, tmp_path):
    cs.train(dataset, tmp_path, bundle=FORMAT_1 / "bundle", new_contrasts=0.5, **TINY)
    assert "new_contrasts 0.5" in (tmp_path / "docs" / "README.md").read_text()


@pytest.mark.parametrize("door", ["config", "python"])
@pytest.mark.parametrize("name", ["onehot", "hamming_weighted", "adjacency_tree"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_run_that_a_release_began_ends_as_it_would_have(version, name, door, tmp_path, terminal):
    """Each fixture is a run of 3 epochs that the release left after 2, beside the weights that it then ended with."""
    fixture = FIXTURES / f"format_{version}_runs"
    data = FIXTURES / "format_1_runs" / "data"
    folder = shutil.copytree(fixture / name, tmp_path / "run")
    stored = json.loads((fixture / "options.json").read_text())
    options = stored["all"] | stored[name]
    if door == "config":
        run(name, "train", data, folder, **options)
    else:
        cs.train(data, folder, bundle=name, **options)
    assert "Resuming after epoch 2 of 3" in terminal.readouterr().out
    ended, expected = (torch.load(path) for path in (folder / "models" / "model_final.pt", fixture / f"{name}.pt"))
    torch.testing.assert_close(ended, expected, atol=2e-3, rtol=0)
    is_ct = options.get("modalities") == "CT" or (version, name) == (1, "onehot")
    assert (read_plan(folder).schemes == ["nonzero"]) == (version == 1 and not is_ct)


def test_an_older_run_without_a_checkpoint_starts_anew_in_todays_format(tmp_path):
    fixture = FIXTURES / "format_2_runs"
    folder = shutil.copytree(fixture / "onehot", tmp_path / "run", ignore=shutil.ignore_patterns("checkpoint_*"))
    stored = json.loads((fixture / "options.json").read_text())
    cs.train(FIXTURES / "format_1_runs" / "data", folder, **stored["all"], **stored["onehot"])
    assert RunFolder(folder).begun()["format_version"] == FORMAT_VERSION


def test_a_config_reads_the_settings_by_their_options_names():
    settings = wiring.Settings(preset="fast", epochs=3, patch_size=16, val_fraction=0.1)
    assert (settings.epochs, settings.iterations_per_epoch, settings.steps) == (3, 100, 300)
    assert (settings.patch_size, settings.filters, settings.val_fraction) == ((16, 16, 16), None, 0.1)
    assert wiring.Settings(preset="brain", format_1=True).epochs == 50


def released_pages():
    for version in (1, 2):
        manual = (FIXTURES / f"manual_of_format_{version}.md").read_text()
        for page in manual.split("\n## ")[1:]:
            yield pytest.param(version, page, id=f"{version}-{page.splitlines()[0]}")


def run_line(words):
    """In this process, and shortened, as the last word on a repeated option counts."""
    brief = {"epochs": 1, "iterations_per_epoch": 1, "patch_size": 16}
    if "--finetune_from" not in words:
        brief["filters"] = (4, 4, 4)
    if words[0] == "python":
        trains = any(word.endswith("train.json") for word in words)
        fire.Fire(monai.bundle, [*words[3:], *(flags(brief) if trains else [])])
        return
    shorter = {"compare": brief | {"bundles": "onehot"}, "crossvalidate": brief | {"val_fraction": 0.5}}
    main([*words[1:], *flags(shorter.get(words[1], {}))])


@pytest.mark.slow
@pytest.mark.parametrize(("version", "page"), list(released_pages()))
def test_the_programs_in_a_released_manual_run(version, page, dataset, trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = shutil.copytree(dataset, tmp_path / "DATA")
    (data / "scored_labels.csv").write_text("id,name\n2,a\n41,b")
    (tmp_path / "tissues.csv").write_text("id,tissue\n2,grey matter\n41,grey matter")
    scans = data / "imagesTs"
    links = {
        "bundles": BUNDLES,
        "SCANS": scans,
        "T1.nii.gz": scans / "new_0000.nii.gz",
        "OTHER_FOLD": trained("learned_code"),
    }
    for name, target in links.items():
        (tmp_path / name).symlink_to(target)
    if "--output_dir TRAINED" not in page:
        shutil.copytree(trained("onehot"), tmp_path / "TRAINED")
    make_zoo_bundle(tmp_path / "ZOO_BUNDLE", width=8, roi=16)
    programs = re.findall(r"```(sh|python)\n(.*?)```", page, re.DOTALL)
    assert programs
    names = {}
    for language, code in programs:
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            run_line(shlex.split(line.split("  # ")[0]))
