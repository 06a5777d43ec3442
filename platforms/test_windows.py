"""`make windows`: the wheel for Windows under Debian's Wine, with conda-forge's Python, which micromamba fetches."""

import json
import os
import sys

import numpy as np
import pytest

import compactseg as cs
from platforms.conftest import wheel_of
from platforms.wheels import ROOT
from tests.helpers import HEAD, shell, voxels

FOLDER = ROOT / ".venv-windows"
WINE = {
    "WINEPREFIX": str(FOLDER / "wine"),
    "WINEDEBUG": "-all",
    "WINEDLLOVERRIDES": "ucrtbase=n,b;winedbg.exe=d",  # Microsoft's C runtime, as Wine's lacks some functions
    "KMP_AFFINITY": "disabled",  # Wine can't tell OpenMP how the cores are laid out
}
HEAD_AND_LOSS = """
import json, timeit, torch, compactseg as cs
from torch.nn.functional import interpolate

times = {}
for classes, size in ((108, 96), (1000, 64)):
    head = cs.OneHotHead(32, cs.OneHotCodebook(classes))
    loss = cs.StreamedDiceCELoss(head)
    features = torch.randn(1, size, size, size, 32).movedim(4, 1).requires_grad_()
    target = interpolate(torch.randint(classes, (1, 1, *[size // 4] * 3)).float(), scale_factor=4).long()
    work = lambda: torch.autograd.grad(loss(features, target), [features, head.weight])
    times[classes] = min(timeit.repeat(work, number=1, repeat=8))
print(json.dumps(times))
"""


def wine(*words, **keywords):
    """Its standard streams must be pipes."""
    return shell(["wine", *words], input="", env=os.environ | WINE, errors="replace", **keywords)


@pytest.fixture(scope="module")
def python():
    folder = FOLDER / "python"
    if not folder.exists():
        shell(["micromamba", "create", "-y", "-p", folder, "--platform", "win-64", "-c", "conda-forge", "python=3.11"])
    wheels = [wheel_of("windows"), *ROOT.glob("dist/compactseg_brain-*.whl")]
    target = ["--python-platform", "windows", "--python-version", "3.11", "--target", folder / "Lib" / "site-packages"]
    install = [sys.executable, "-m", "uv", "pip", "install", "--system-certs", "--python", sys.executable, *target]
    shell([*install, "--only-binary", ":all:", "-c", ROOT / "constraints.txt", wheels[0], "pip", "pytest"])
    wine("winecfg", "-v", "win10")
    wine(folder / "python.exe", "-m", "pip", "install", "--no-index", "--no-deps", "--force-reinstall", *wheels)
    return folder / "python.exe"


def test_the_installed_command_has_fast_kernels(python):
    said = wine(python.with_name("Scripts") / "compactseg.exe", "doctor")
    print(said)
    assert all(each in said for each in ("Windows", "avx", "passed"))


@pytest.mark.parametrize("tests", ["tests/kernels/test_back_ends.py", "tests/test_systems.py"])
def test_the_tests_pass_there(tests, python):
    """But for the one that uses torch's profiler, after which no process can end under Wine."""
    said = wine(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "not torchs_slow_path", tests, cwd=ROOT)
    print(said.splitlines()[-1])
    assert "skipped" not in said


def test_the_brain_model_gives_the_labels_that_it_gives_on_linux(python, tmp_path):
    wine(python.with_name("Scripts") / "compactseg.exe", "segment", f"Z:{HEAD}", cwd=tmp_path)
    there = voxels(tmp_path / "ch2_seg.nii.gz")
    here = np.asanyarray(cs.segment(HEAD).dataobj)
    same = np.mean((here == there)[(here > 0) | (there > 0)])
    print(f"{same:.4%} of the brain's voxels get the same label")
    assert same >= 0.999


def test_the_times_of_head_and_loss_are_printed(python):
    """A benchmark, for an idle machine. The systems take turns."""
    rounds = [(wine(python, "-c", HEAD_AND_LOSS), shell([sys.executable, "-c", HEAD_AND_LOSS])) for _ in range(3)]
    there, here = ([json.loads(said.splitlines()[-1]) for said in each] for each in zip(*rounds, strict=True))
    for classes in here[0]:
        under_wine, on_linux = (min(each[classes] for each in side) for side in (there, here))
        print(
            f"{classes} classes: {under_wine:.3f} s under Wine, {on_linux:.3f} s on Linux, {under_wine / on_linux:.2f}x"
        )
    assert there[0].keys() == here[0].keys()
