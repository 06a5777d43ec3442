"""The manual's examples run, and it names the whole public surface."""

import doctest
import inspect
import re
import shlex
import shutil

import fire
import monai.bundle
import pytest

import compactseg
from compactseg import cli
from compactseg.encoding import codebooks
from compactseg.settings import Settings
from tests.helpers import BUNDLES, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BRIEF = "--epochs 1 --iterations_per_epoch 1 --patch_size 16".split()


def run_line(words):
    if words[:3] == ["python", "-m", "monai.bundle"]:
        fire.Fire(monai.bundle, words[3:] + BRIEF * any(word.endswith("train.json") for word in words))
    elif words[:2] == ["compactseg", "compare"]:  # it has a test of its own, and takes minutes
        options = [word[2:].split("=")[0] for word in cli.parse(words[1:]).overrides]
        assert set(options) <= set(inspect.signature(Settings).parameters)
    elif words[0] == "compactseg":
        cli.main(words[1:])
    else:
        assert words[0] in ("make", "source", "torchrun")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, dataset, trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, target in {"bundles": BUNDLES, "DATA": dataset, "SCANS": dataset / "imagesTs"}.items():
        (tmp_path / name).symlink_to(target)
    (tmp_path / "T1.nii.gz").symlink_to(dataset / "imagesTs" / "new_0000.nii.gz")
    if page.name != "README.md":  # which trains its own
        shutil.copytree(trained("onehot"), tmp_path / "TRAINED")
    names = {}
    blocks = re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            run_line(shlex.split(line.split("  # ")[0]))


@pytest.mark.parametrize(
    "page", [*PAGES, BUNDLES / "brain_parcellation" / "docs" / "README.md"], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in linked.read_text().lower()


def test_every_public_name_and_option_is_documented():
    api, options = ((ROOT / "docs" / f"{name}.md").read_text() for name in ("api", "configuration"))
    assert [name for name in compactseg.__all__ if f"`{name}" not in api] == ["__version__"]
    assert [name for name in inspect.signature(Settings).parameters if f"`--{name}" not in options] == []


def test_docstring_examples_hold():
    assert doctest.testmod(codebooks) == (0, 2)
