"""A result is current only while all that it was made from is unchanged, and never mixes with another."""

import csv
import functools
import itertools
import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import compactseg as cs
from compactseg.datasets.scans import scan_items
from compactseg.inference.evaluator import evaluator_for
from compactseg.inference.saver import ResultSaver
from compactseg.options.inference import ModelOptions
from compactseg.workflows.models import open_model
from tests.datasets.test_layouts import make_bids
from tests.helpers import CT_AFFINE, TINY, contents, ct_phantom, make_ct_dataset, save


@pytest.fixture
def models(ct_model, once):
    """Two with other names and ids. The second hardly needs to be right."""

    def train_other(folder):
        data = make_ct_dataset(
            folder.with_name("other ct"), 2, labels={f"other {id_}": id_ for id_ in (1, 17, 53, 2035, 9)}
        )
        cs.train(data, folder, **TINY | {"filters": (4, 4, 4)})

    return [open_model(each, ModelOptions()) for each in (ct_model, once("other ct model", train_other))]


def segment(model, scans, output, **options):
    """Returns how many scans the network saw."""
    seen = []
    evaluator = evaluator_for(
        model, scan_items([scans], model.modalities), [ResultSaver(output, model, checksum=model.checksum, **options)]
    )
    work = evaluator._segment
    evaluator._segment = lambda number: seen.append(number) or work(number)
    evaluator.run()
    return len(seen)


def results_in(folder, case):
    """The content of a case's files, without those that a kill has left half written."""
    return {name: each for name, each in contents(folder).items() if name.startswith(case) and "/." not in name}


class Killed(BaseException):
    pass


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_no_order_of_runs_kills_edits_and_models_leaves_a_mixed_or_stale_result(seed, models, tmp_path, monkeypatch):
    chance = random.Random(seed)
    formats = ["nifti", "masks", "seg.nrrd"]
    versions = {"a": 0, "b": 1}
    options = {"volumes": True, "report": False}

    def write_scan(folder, case, version):
        save(folder / f"{case}.nii", ct_phantom(version)[0], CT_AFFINE)

    @functools.cache
    def reference(case, version, model):
        """Each format's files, as a run that nothing disturbs writes them."""
        folder = tmp_path / f"{case} {version} {model}"
        write_scan(folder, case, version)
        for kind in formats:
            segment(models[model], folder / f"{case}.nii", folder / kind, format=kind, **options)
        return {kind: results_in(folder / kind, case) for kind in formats}

    def is_all_of(files, case, version, model):
        return files.items() <= {item for each in reference(case, version, model).values() for item in each.items()}

    def killing(function, left):
        def call(*arguments, **keywords):
            if next(left) == 0:
                raise Killed
            return function(*arguments, **keywords)

        return call

    for case, version in versions.items():
        write_scan(tmp_path / "in", case, version)
    out = tmp_path / "out"
    for _ in range(25):
        if chance.random() < 0.3:
            case = chance.choice("ab")
            versions[case] = 1 - versions[case]
            write_scan(tmp_path / "in", case, versions[case])
        if chance.random() < 0.2 and (
            files := sorted(name for name in results_in(out, "a") if name.endswith(("gz", "csv")))
        ):
            (out / chance.choice(files)).unlink()
        model = chance.randrange(2)
        kind = chance.choice(formats)
        left = itertools.count(chance.choice([-1, chance.randrange(40)]), -1)
        try:
            with monkeypatch.context() as patch:
                patch.setattr(os, "replace", killing(os.replace, left))
                patch.setattr(os, "unlink", killing(os.unlink, left))
                segment(models[model], tmp_path / "in", out, format=kind, overwrite=True, **options)
        except Killed:
            for case in versions:
                files = results_in(out, case)
                assert any(is_all_of(files, case, *origin) for origin in itertools.product((0, 1), (0, 1)))
        else:
            for case, version in versions.items():
                files = results_in(out, case)
                assert is_all_of(files, case, version, model)
                assert reference(case, version, model)[kind].items() <= files.items()
            assert segment(models[model], tmp_path / "in", out, format=kind, **options) == 0


def test_an_earlier_result_of_a_scan_that_now_fails_is_named(models, tmp_path, terminal):
    scan = save(tmp_path / "in" / "a.nii", ct_phantom(0)[0], CT_AFFINE)
    segment(models[1], scan.parent, tmp_path)
    scan.write_bytes(b"no scan")
    with pytest.raises(cs.InputError, match="0 of 1"):
        segment(models[1], scan.parent, tmp_path, overwrite=True)
    assert "a_seg.nii.gz: it is an earlier result of a scan that has now failed" in terminal.readouterr().err


def test_two_commands_can_write_one_folder_at_once(models, tmp_path):
    for number in range(6):
        save(tmp_path / "in" / f"c{number}.nii", ct_phantom(number)[0], CT_AFFINE)
    options = {"format": "masks", "volumes": True, "report": False, "overwrite": True}
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda model: segment(model, tmp_path / "in", tmp_path / "both", **options), models))
    for number, model in enumerate(models):
        segment(model, tmp_path / "in", tmp_path / str(number), **options)
    for case in range(6):
        found, *each_alone = (results_in(tmp_path / name, f"c{case}") for name in ("both", "0", "1"))
        assert found in each_alone


def test_in_one_derivative_each_result_keeps_its_own_table(models, tmp_path):
    root = make_bids(tmp_path / "raw")
    first, second = sorted(root.glob("sub-*"))[:2]
    segment(models[0], root, tmp_path / "out", report=False)
    assert "kidney_left" in (tmp_path / "out" / "dseg.tsv").read_text()
    shutil.rmtree(first)
    segment(models[1], root, tmp_path / "out", report=False, overwrite=True)
    for subject, name in ((first, "kidney_left"), (second, "other 17")):
        assert any(name in path.read_text() for path in (tmp_path / "out" / subject.name).rglob("*_dseg.tsv"))
    assert not (tmp_path / "out" / "dseg.tsv").exists()


def test_a_changed_matrix_of_spm_makes_it_another_scan(models, tmp_path):
    nib.save(nib.Spm2AnalyzeImage(ct_phantom(0)[0], CT_AFFINE), tmp_path / "a.img")
    assert [segment(models[0], tmp_path / "a.hdr", tmp_path / "out") for _ in range(2)] == [1, 0]
    savemat(tmp_path / "a.mat", {"mat": loadmat(tmp_path / "a.mat")["mat"] * [[-1], [1], [1], [1]]}, format="4")
    with pytest.raises(cs.InputError, match="another scan or model"):
        segment(models[0], tmp_path / "a.hdr", tmp_path / "out")


def test_a_result_is_made_again_after_a_change_of_the_scripts_the_config_or_the_version(
    ct_model, tmp_path, monkeypatch
):
    bundle = shutil.copytree(ct_model, tmp_path / "bundle")
    scan = save(tmp_path / "a.nii", ct_phantom(0)[0], CT_AFFINE)

    def runs(**options):
        return segment(open_model(bundle, ModelOptions.of(**options)), scan, tmp_path / "out")

    assert [runs(), runs()] == [1, 0]
    (bundle / "docs" / "README.md").write_text("Other words.")
    assert runs() == 0
    (bundle / "scripts").mkdir()
    (bundle / "scripts" / "steps.py").write_text("BY = 1")
    assert [runs(), runs(), runs(**{"inferer#roi_size": 8}), runs()] == [1, 0, 1, 1]
    monkeypatch.setattr("compactseg.inference.saver.__version__", "99")
    assert runs() == 1


@pytest.mark.parametrize("exhaust", [lambda: np.empty(2**50), lambda: torch.empty(2**50)], ids=["numpy", "torch"])
def test_a_scan_that_runs_out_of_memory_is_named_and_the_rest_go_on(exhaust, models, tmp_path):
    for name in "abc":
        save(tmp_path / "in" / f"{name}.nii", ct_phantom(0)[0], CT_AFFINE)

    def prepare(item):
        return exhaust() if item["name"] == "b" else models[0].preprocessing(item)

    with pytest.raises(cs.InputError, match="2 of 3 scans(.|\n)*b.nii: the machine ran out of memory"):
        segment(replace(models[0], preprocessing=prepare), tmp_path / "in", tmp_path)
    rows = csv.DictReader((tmp_path / "volumes.csv").read_text().splitlines())
    assert ["out of memory" in row["warnings"] for row in rows] == [False, True, False]
