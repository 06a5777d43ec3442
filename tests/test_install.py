"""The package as a receiver gets it, away from the checkout."""

import json
import os
import shlex
import shutil
import sys
import sysconfig
import zipfile

import numpy as np
import pytest

from compactseg.kernels.native_library import libraries
from compactseg.workflows.demo import template
from tests.helpers import BUNDLES, HEAD, ROOT, contents, shell, voxels

pytestmark = pytest.mark.slow

ALONE = ["--no-deps", "--no-build-isolation"]
KERNELS = "import torch, compactseg.kernels.choice as c; print(c.__file__, c.back_end_for(torch.ones(1, 1)).name)"


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    built = shutil.ignore_patterns("*.egg-info", "__pycache__", "*.so", "build")
    for name in ("common", "bundles", "weights"):
        shutil.copytree(ROOT / name, folder / name, ignore=built)
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture
def programs(tmp_path):
    """Those of a new environment that borrows only the dependencies, as installing torch again takes minutes.

    Python doesn't follow the .pth files in a borrowed folder, so the checkout stays out of reach.
    """
    shell([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"])
    (next(tmp_path.glob("env/lib/*/site-packages")) / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return tmp_path / "env" / "bin"


def install(programs, target, **keywords):
    shell([programs / "python", "-m", "pip", "install", *ALONE, "--ignore-installed", target], **keywords)


@pytest.mark.parametrize(("way", "model", "least"), [("wheel", "brain", 130), ("git", "schaefer", 1030)])
def test_an_installed_copy_has_its_kernels_and_with_the_weights_parcellates_a_head(
    way, model, least, source, programs, tmp_path
):
    if way == "wheel":
        shell([sys.executable, "-m", "pip", "wheel", *ALONE, "-w", tmp_path, source, source / "weights"])
        (code,) = tmp_path.glob("compactseg-*.whl")
        (weights,) = tmp_path.glob("compactseg_brain-*.whl")
        assert not [name for name in zipfile.ZipFile(code).namelist() if name.endswith(".pt")]
        assert "compactseg_brain/docs/data_license.txt" in zipfile.ZipFile(weights).namelist()
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-C", source]
        for words in (["init"], ["add", "."], ["commit", "-m", "Add the package"]):
            shell([*git, *words])
        code = f"git+{source.as_uri()}"
    install(programs, code)
    shutil.copy(HEAD if HEAD.exists() else template(), tmp_path / "T1.nii.gz")
    said = shell([programs / "compactseg", "segment", "T1.nii.gz"], status=1, cwd=tmp_path)
    assert "the brain model isn't installed" in said
    install(programs, weights if way == "wheel" else shlex.split(said.split("pip install ")[1])[0])
    shutil.rmtree(source)
    place, kernels = shell([programs / "python", "-c", KERNELS], cwd=tmp_path).split()
    assert (place.startswith(str(tmp_path / "env")), kernels) == (True, next(iter(libraries())))
    shell([programs / "compactseg", "segment", "T1.nii.gz", "--model", model], cwd=tmp_path)
    ids = voxels(tmp_path / "T1_seg.nii.gz")
    assert len(np.unique(ids)) > least
    assert 1.2e6 < np.count_nonzero(ids) < 2.1e6


def test_without_a_compiler_it_installs_says_so_once_and_runs_the_demo(source, programs, tmp_path):
    install(programs, source, env=os.environ | {"CC": "no-such-compiler"})
    shutil.rmtree(source)
    assert shell([programs / "python", "-c", KERNELS], cwd=tmp_path).split()[-1] == "reference"
    brief = ["--epochs", "1", "--iterations_per_epoch", "2", "--filters", "4,4,4"]
    said = shell([programs / "compactseg", "demo", *brief], cwd=tmp_path)
    assert said.count("slow path") == 1
    assert contents(tmp_path / "demo" / "bundles" / "onehot") == contents(BUNDLES / "onehot")
    assert len(json.loads((tmp_path / "demo" / "results" / "scores.json").read_text())["structures"]) == 107
    assert (tmp_path / "demo" / "demo.png").read_bytes().startswith(b"\x89PNG")
