"""What differs between Linux, Windows and macOS. `make windows` and the release workflow run this there too."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading

import pytest
import torch

import compactseg as cs
from compactseg.cli import main
from compactseg.files import write_text
from compactseg.kernels.choice import forced
from compactseg.kernels.native_library import libraries
from compactseg.kernels.reference import Reference
from compactseg.training.usage import peak_memory
from tests.helpers import BUNDLES, TINY, blocks, edited, flags, make_dataset, save, shell, voxels

on_windows = pytest.mark.skipif(os.name != "nt", reason="only Windows has this limit")
# As on Windows and macOS, workers are spawned. Ctrl-C comes as soon as the second epoch has begun.
INTERRUPTED = """
import multiprocessing, signal, sys
from compactseg.cli import main
from compactseg.training.trainer import Trainer

multiprocessing.set_start_method("spawn")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
step = Trainer._iteration
Trainer._iteration = lambda *given: signal.raise_signal(signal.SIGINT) if given[0].state.epoch > 1 else step(*given)
main(sys.argv[1:])
"""
OWN_TRANSFORM = """
def brighter(item):
    return item | {"image": item["image"] + 1}
"""


@pytest.fixture(scope="module")
def model(once, dataset):
    return once("tiny", lambda folder: cs.train(dataset, folder, **TINY))


@pytest.mark.slow
def test_a_training_with_spawned_workers_goes_on_after_ctrl_c(dataset, tmp_path):
    bundle = shutil.copytree(BUNDLES / "onehot", tmp_path / "bundle")
    write_text(bundle / "scripts" / "own.py", OWN_TRANSFORM)
    with edited(bundle, "train") as config:
        config["train"]["random_transforms"].append({"_target_": "scripts.own.brighter", "_mode_": "callable"})
    options = TINY | {"epochs": 3, "preset": "brain", "bundle": bundle}
    words = ["train", dataset, tmp_path / "stopped", *flags(options), "--workers", "1"]
    said = shell([sys.executable, "-c", INTERRUPTED, *words], status=128 + signal.SIGINT)
    assert "Repeat the command" in said
    assert "Traceback" not in said
    assert "Resuming after epoch 1" in shell([sys.executable, "-m", "compactseg", *words])
    cs.train(dataset, tmp_path / "whole", **options)
    weights = (torch.load(tmp_path / each / "models" / "model_final.pt") for each in ("stopped", "whole"))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert not list(tmp_path.glob("*/training/cache"))


def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path):
    write_text(tmp_path / "a.csv", "old")
    with open(tmp_path / "a.csv") as reader:
        threading.Timer(0.2, reader.close).start()
        write_text(tmp_path / "a.csv", "new")
    assert (tmp_path / "a.csv").read_text() == "new"


@on_windows
def test_a_file_that_stays_open_is_kept_and_named_unless_it_has_that_content(tmp_path):
    write_text(tmp_path / "a.csv", "old")
    with open(tmp_path / "a.csv"):
        write_text(tmp_path / "a.csv", "old")
        with pytest.raises(cs.InputError, match="a.csv.*close any program"):
            write_text(tmp_path / "a.csv", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "old")]


def test_masks_get_names_that_every_system_allows_and_tells_apart(tmp_path):
    names = ["background", "con", "AUX.left", 'a<b>:c"|?*', "Liver", "liver", "ends. ", "海馬"]
    data = make_dataset(tmp_path / "data", 2, ids=range(8), labels=dict(zip(names, range(8), strict=True)))
    cs.train(data, tmp_path / "model", **TINY)
    main(
        [
            "segment",
            str(data / "imagesTs"),
            *flags({"model": tmp_path / "model", "output_dir": tmp_path / "out", "format": "masks"}),
        ]
    )
    files = [path.name for path in (tmp_path / "out" / "new_seg").glob("*.nii.gz")]
    assert len({name.casefold() for name in files}) == 7
    assert [name for name in files if re.search(r'^(con|aux)\.|[<>:"|?*]', name, re.IGNORECASE)] == []


def test_a_case_may_have_a_name_that_windows_forbids(model, dataset, tmp_path):
    names = ["scan 12:30?", "aux/1"]
    cases = {}
    for seed, name in enumerate(names, 20):
        image, classes = blocks(seed)
        files = {
            "image": save(tmp_path / f"i{seed}.nii", image),
            "label": save(tmp_path / f"l{seed}.nii", 2 * (classes == 1).astype("u1")),
        }
        cases[name] = {key: path.name for key, path in files.items()}
    (tmp_path / "list.json").write_text(json.dumps({"dataset": cases}))
    main(
        [
            "evaluate",
            str(tmp_path / "list.json"),
            *flags({"model": model, "output_dir": tmp_path / "out", "cases": "all"}),
        ]
    )
    assert len(list((tmp_path / "out").rglob("*_seg.nii.gz"))) == 2
    assert all(name in (tmp_path / "out" / "scores.csv").read_text("utf-8") for name in names)


@on_windows
@pytest.mark.slow
def test_folders_may_be_deeper_than_a_plain_path_allows(dataset, tmp_path):
    """The hook holds Wine, and a Windows on which long paths are turned on, to the usual limit."""
    limited = """
import os, sys
from compactseg.cli import main

def limit(event, given):
    if event in ("open", "os.mkdir", "os.rename") and not isinstance(given[0], int):
        path = os.path.abspath(given[0])
        assert len(path) < 248 or path[2] == "?", path

sys.addaudithook(limit)
main(sys.argv[1:])
"""
    deep = tmp_path / ("a" * (215 - len(str(tmp_path))))  # the folder has a plain path, and the files in it don't
    shell([sys.executable, "-c", limited, "train", dataset, deep / "model", *flags(TINY)])
    places = flags({"model": deep / "model", "output_dir": deep / "out"})
    shell([sys.executable, "-c", limited, "segment", dataset / "imagesTs", *places])
    assert voxels(deep / "out" / "new_seg.nii.gz").shape == blocks(0)[0].shape


@pytest.mark.slow
def test_a_name_that_the_console_lacks_is_printed_and_written_whole(model, tmp_path):
    save(tmp_path / "scans" / "海馬.nii", blocks(0)[0])
    (tmp_path / "scans" / "壊.nii").write_bytes(b"cut short")
    words = [sys.executable, "-m", "compactseg", "segment", "scans", "--model", model, "--output_dir", "out"]
    done = subprocess.run(words, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert (done.returncode, b"\\u58ca.nii" in done.stderr, b"Traceback" in done.stderr) == (1, True, False)
    assert "海馬" in (tmp_path / "out" / "volumes.csv").read_text("utf-8")


def test_the_peak_of_memory_is_known():
    held = torch.ones(2**26, dtype=torch.uint8)
    assert held.nbytes < peak_memory() < 2**36


def test_the_doctor_reports_the_kernels_and_fails_on_wrong_ones(capsys):
    main(["doctor", "--device", "cpu"])
    said = capsys.readouterr().out
    assert re.search(f"back end +{next(iter(libraries()))}\nself-test +passed", said)
    assert torch.__version__.partition("+")[0] in said

    class Wrong(Reference):
        name = "wrong"

        def takes(self, rows):
            return rows.dtype == torch.float32

        def convolution_weight_gradient(self, *given):
            return 1.01 * super().convolution_weight_gradient(*given)

    with forced(Wrong()), pytest.raises(SystemExit, match="error: the self-test failed"):
        main(["doctor", "--device", "cpu"])
