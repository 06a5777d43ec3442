"""Every example in the manual runs, and the manual names the whole public surface."""

import doctest
import inspect
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import compactseg
from compactseg.encoding import codebooks
from compactseg.options.inference import ModelOptions, OutputOptions
from compactseg.options.training import TrainingOptions
from compactseg.workflows.demo import template
from tests.datasets.test_atlases import TABLES, make_mouse
from tests.foreign.test_nnunet import STOCK, prepared, stock_model, variables  # noqa: F401
from tests.foreign.totalsegmentator_home import make_home
from tests.foreign.zoo_bundle import make_zoo_bundle, make_zoo_training
from tests.forks import run_module
from tests.helpers import BUNDLES, HEAD, ROOT, free_port, make_dataset, shell, tool, voxels
from tests.microscopy_files import save_zarr
from tests.model_hub import model_hub
from tests.safety.balls import ball

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
CARDS = sorted(path for kind in ("parcellation", "extraction") for path in BUNDLES.glob(f"*_{kind}/docs/README.md"))
BRIEF_TRAINERS = ROOT / "tests" / "foreign" / "brief"
BRIEF = " --epochs 1 --iterations_per_epoch 1 --patch_size 16"
# A line runs as it is written. These only shorten it, as the last word on a repeated option counts.
SHORTENED = {
    r"(configs/train\.json(?!')|compactseg train )(?!.*--finetune_from)": BRIEF + " --filters 4,4,4",
    r"--finetune_from": BRIEF,
    r"--finetune_from brain": " --patch_size 32 --spacing 3",  # the least for its five levels
    r"recipes\.brain": BRIEF + " --filters 4,4,4",
    r"T1\.nii\.gz|segment BIDS": " --mirror_average false",
    r"compactseg compare": BRIEF + " --filters 4,4,4 --bundles onehot",
    r"compactseg crossvalidate": BRIEF + " --filters 4,4,4 --val_fraction 0.5",
    r"nnUNetv2_preprocess": " -np 1",
    r"nnUNetv2_train": " -tr BriefStreamed -device cpu",
    r"^make ": " --dry-run --directory " + str(ROOT),  # this test is `make test`, and test_install.py runs the demo
    r"^pip install": " --no-deps --no-build-isolation --target installed",
}
# What each page says that its commands leave behind.
OUTCOMES = {
    "README.md": ["T1_seg.nii.gz", "TRAINED/models/model.pt", "RESULTS/new_seg.nii.gz"],
    "your-training.md": ["ZOO_TRAINING/configs/compactseg.json"],
    "segmenting.md": ["RESULTS/new_volumes.csv", "RESULTS/check.html", "RESULTS/new_prob_41.nii.gz"],
    "study.md": ["normalised.csv", "BIDS/derivatives/compactseg/check.html", "MERGED/scores.csv"],
    "training.md": [
        f"{each}/models/model.pt" for each in ("MINE", "TUNED", "MY_BRAIN", "PAINTED", "TWO_STAGES/first_stage")
    ],
    "atlases.md": ["REGIONS/volumes.csv", "COARSE_REGIONS/new_seg.ome.zarr/zarr.json"],
    "editing.md": ["EDITED/models/model.pt"],
    "evaluation.md": ["SOME_SCORES/report.html", "FOLDS/crossvalidation.csv", "COMPARISON/comparison.html"],
    "sharing.md": ["my_model_v0.1.0.zip.sha256", "TRAINED/models/model.ts", "TRAINED/models/decoder.onnx"],
}
# One node's part of SLURM.
PRELUDE = f"""set -euo pipefail
srun() {{ "$@"; }}
scontrol() {{ echo 127.0.0.1; }}
export SLURM_JOB_NODELIST=here SLURM_NNODES=1 SLURM_GPUS_ON_NODE=1 SLURM_JOB_ID=1 PET_LOCAL_ADDR=127.0.0.1
export PET_MASTER_ADDR=127.0.0.1 PATH={Path(sys.executable).parent}:$PATH
"""


_PLAIN = re.compile(
    r"(compactseg|python -m monai\.bundle|python -m recipes\.brain) (?!.*(NNUNET|totalsegm))[^$|;&<>*]*"
)


def run_block(code, env=os.environ):
    """In bash, unless each line is a command of ours that needs nothing of the shell."""
    lines = [line.split("  # ")[0] for line in code.replace("\\\n", " ").splitlines()]
    lines = [line + "".join(more for pattern, more in SHORTENED.items() if re.search(pattern, line)) for line in lines]
    if all(map(_PLAIN.fullmatch, lines)):
        for module, *words in (shlex.split(line.removeprefix("python -m ")) for line in lines):
            run_module(module, words, env)
        return
    if "nnUNetv2_train" in code:  # the brief trainer is ours, with fewer steps
        lines.insert(-1, f"nnUNet_extTrainer+=:{BRIEF_TRAINERS}")
    if "plan_nnunet" in code:  # nnU-Net's planner takes this for its number of threads
        lines[0] = f"nnUNet_n_proc_DA=1 {lines[0]}"
    shell(["bash", "-c", PRELUDE + "\n".join(lines)], env=env)


@pytest.fixture
def desk(dataset, trained, tmp_path, monkeypatch):
    """A folder with all that the manual's examples name."""
    monkeypatch.chdir(tmp_path)
    data = shutil.copytree(dataset, tmp_path / "DATA")
    (data / "scored_labels.csv").write_text("id,name\n2,a\n41,b")
    for name in ("common", "bundles", "weights"):
        shutil.copytree(
            ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.egg-info", "__pycache__", "*.so")
        )
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    for name, target in {"SCANS": data / "imagesTs", "T1.nii.gz": HEAD if HEAD.exists() else template()}.items():
        (tmp_path / name).symlink_to(target)
    for name, encoding in {"TRAINED": "onehot", "OTHER_FOLD": "learned_code"}.items():
        shutil.copytree(trained(encoding), tmp_path / name)
    make_zoo_bundle(tmp_path / "ZOO_BUNDLE", width=8, roi=16)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name)
def test_the_examples_run(page, desk, request):
    text = page.read_text()
    names = {}
    env = os.environ | {"MASTER_PORT": str(free_port()), "PET_MASTER_PORT": str(free_port())}
    if page.name == "README.md":  # which trains its own
        shutil.rmtree(desk / "TRAINED")
    if "nnUNet" in text:
        folder = shutil.copytree(request.getfixturevalue("stock_model"), desk / "nnunet")
        (desk / "NNUNET_RESULTS").symlink_to(folder / STOCK)
        env |= variables(folder) | {"PATH": f"{tool('nnunet').parent}:{env['PATH']}"}
        env["nnUNet_extTrainer"] = str(BRIEF_TRAINERS)
        env["BASH_FUNC_compactseg%%"] = f'() {{ {tool("nnunet")} -m compactseg "$@"; }}'
    if "totalsegmentator:" in text:
        env |= make_home(desk / "home")
        code = "from tests.foreign.totalsegmentator_home import add_weights; add_weights('total', fast=True)"
        shell([tool("nnunet"), "-c", code], env=env, cwd=ROOT)
        (desk / "CT.nii.gz").symlink_to(desk / "SCANS" / "new_0000.nii.gz")
    for table in re.findall(r"```csv\n(.*?)```", text, re.DOTALL):
        (desk / ("merged.csv" if table.startswith("from,") else "tissues.csv")).write_text(table)
    if ("segment BIDS" in text or "mricron/templates" in text) and not HEAD.exists():
        pytest.skip("Debian's package mricron-data has the head and the atlas")
    if "segment BIDS" in text:
        (desk / "BIDS" / "sub-01" / "anat").mkdir(parents=True)
        (desk / "BIDS" / "dataset_description.json").write_text('{"Name": "one head", "BIDSVersion": "1.10.0"}')
        (desk / "BIDS" / "participants.tsv").write_text("participant_id\tage\nsub-01\t28\n")
        shutil.copy(HEAD, desk / "BIDS" / "sub-01" / "anat" / "sub-01_T1w.nii.gz")
    if "ZOO_TRAINING" in text:
        make_zoo_training(desk / "ZOO_TRAINING")
    if "LIGHTSHEET" in text:
        (make_mouse(desk / "MOUSE") / "structures.json").write_text(TABLES["structures.json"])
        save_zarr(desk / "LIGHTSHEET" / "new.ome.zarr", ball(9)[0], [25] * 3)
    if "MY_STRUCTURE" in text:
        make_dataset(desk / "MY_STRUCTURE", 2, ids=[0, 1])
    blocks = re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL)
    assert blocks
    with model_hub(desk / "hub") as (to_the_hub, uploaded):
        for language, code in blocks:
            exec(code, names) if language == "python" else run_block(code, env | to_the_hub)
    assert [each for each in OUTCOMES.get(page.name, ()) if not (desk / each).is_file()] == []
    if page.name == "segmenting.md":
        assert (voxels(desk / "RESULTS" / "new_seg.nii.gz") == voxels(desk / "SAME_RESULTS" / "new_seg.nii.gz")).all()
    if page.name == "atlases.md":
        assert float(names["row"]["root"]) == pytest.approx(float(names["row"]["Lower"]) + float(names["row"]["Upper"]))
    if "hf upload" in text:
        assert "models/model.pt" in uploaded
        assert not any(name.startswith("training") for name in uploaded)
        assert b"license: apache-2.0" in uploaded["README.md"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["untrained", "trained"])
def test_the_commands_in_a_bundles_own_page_run(kind, desk, monkeypatch):
    bundle = desk / ("TRAINED" if kind == "trained" else "bundles/onehot")
    for name in ("DATA", "SCANS"):
        (bundle / name).symlink_to(desk / name)
    (code,) = re.findall(r"```sh\n(.*?)```", (bundle / "docs" / "README.md").read_text(), re.DOTALL)
    monkeypatch.chdir(bundle)
    run_block(code)


@pytest.mark.slow
@pytest.mark.parametrize(
    "card", [card for card in CARDS if "```" in card.read_text()], ids=lambda card: card.parents[1].name
)
def test_the_commands_in_a_model_card_run(card, desk):
    (desk / "HEAD_LABELS").symlink_to(make_dataset(desk / "heads", 2, ids=[0, 2, 24, 507]) / "labelsTr")
    for code in re.findall(r"```sh\n(.*?)```", card.read_text(), re.DOTALL):
        if "recipes.schaefer" not in code:  # test_recipes.py runs that, with ANTs
            run_block(code)


@pytest.mark.parametrize("page", [*PAGES, *CARDS], ids=lambda page: page.parents[1].name + "/" + page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_public_name_and_option_is_documented():
    api, options = ((ROOT / "docs" / f"{name}.md").read_text() for name in ("api", "options"))
    using, training = options.split("\n## Training\n")
    assert [name for name in compactseg.__all__ if f"`{name}" not in api] == ["__version__"]
    assert [name for name in TrainingOptions().values() if f"`--{name}" not in training] == []
    assert [name for name in ModelOptions.defaults() | OutputOptions.defaults() if f"`--{name}" not in using] == []


@pytest.mark.parametrize("name", sorted(set(compactseg.__all__) - {"__version__", "InputError", "InputWarning"}))
def test_every_exported_name_documents_its_arguments(name):
    exported = getattr(compactseg, name)
    arguments = inspect.signature(exported).parameters
    assert [each for each in arguments if not re.search(rf"^ +\**{each}: ", exported.__doc__, re.MULTILINE)] == []


def test_docstring_examples_hold():
    assert doctest.testmod(codebooks) == (0, 2)
