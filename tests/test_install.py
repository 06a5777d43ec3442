"""The package as a receiver gets it, away from the checkout."""

import json
import shutil
import sys
import sysconfig
import zipfile

import pytest

from tests.helpers import BUNDLES, ROOT, contents, shell


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_writes_the_bundles_and_runs_the_demo(way, tmp_path):
    source, env = tmp_path / "source", tmp_path / "env"
    for name in ("common", "bundles"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("*.egg-info", "__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip"]
    if way == "wheel":
        shell([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source])
        (target,) = tmp_path.glob("*.whl")
        assert not [name for name in zipfile.ZipFile(target).namelist() if name.endswith(".pt")]
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-C", source]
        for words in (["init"], ["add", "."], ["commit", "-m", "Add the package"]):
            shell([*git, *words])
        target = f"git+{source.as_uri()}"
    # A new environment that borrows only the dependencies, as installing torch again takes minutes. Python doesn't
    # follow the .pth files in a borrowed folder, so the checkout stays out of reach.
    shell([sys.executable, "-m", "venv", "--without-pip", env])
    (next(env.glob("lib/*/site-packages")) / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    shell(
        [
            env / "bin" / "python",
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-build-isolation",
            "--ignore-installed",
            target,
        ]
    )
    shutil.rmtree(source)
    located = shell(
        [env / "bin" / "python", "-c", "import importlib.util as u; print(u.find_spec('compactseg').origin)"], cwd=env
    )
    assert str(env) in located

    shell([env / "bin" / "compactseg", "bundles", "written"], cwd=tmp_path)
    assert contents(tmp_path / "written" / "onehot") == contents(BUNDLES / "onehot")
    brief = ["--epochs", "1", "--iterations_per_epoch", "2", "--filters", "4,4,4"]
    assert "Mean Dice" in shell([env / "bin" / "compactseg", "demo", *brief], cwd=tmp_path)
    assert len(json.loads((tmp_path / "demo" / "results" / "scores.json").read_text())["structures"]) == 107
    assert (tmp_path / "demo" / "demo.png").read_bytes().startswith(b"\x89PNG")
