import os
import sys
from pathlib import Path

import tests.startup.sitecustomize  # noqa: F401
from compactseg.terminal import command_output

os.environ["OMP_NUM_THREADS"] = "1"  # the tests run side by side, and exact repeats need a fixed thread count
os.environ["OMP_WAIT_POLICY"] = "passive"  # where a tool starts more threads, idle ones would spin on the others' cores
os.environ["TORCHINDUCTOR_VEC_ISA_OK"] = "1"  # torch would compile a trial for each instruction set
os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it once, when it is first imported
os.environ["DGLBACKEND"] = "pytorch"
os.environ.pop("TOTALSEG_WEIGHTS_PATH", None)  # the tests bring their own
os.environ["PYTHONPATH"] = str(Path(__file__).with_name("startup"))
if sys.platform == "linux":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"

import pytest
import torch
from filelock import FileLock

from tests.helpers import LEARNS, make_ct_dataset, make_dataset, run


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """Make a folder once for all the workers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def made(name, make):
        with FileLock(base / f"{name}.lock"):
            if not (base / name).exists():
                make(base / f"{name} first")
                (base / f"{name} first").rename(base / name)
        return base / name

    return made


@pytest.fixture(scope="session")
def dataset(once):
    """Blocks with sparse ids and awkward names. Not to be changed."""
    return once("blocks", make_dataset)


@pytest.fixture(scope="session")
def trained(once, dataset):
    """A bundle trained on the blocks by its own config, and then moved. Not to be changed."""
    return lambda name: once(name, lambda folder: run(name, "train", dataset, folder, **LEARNS))


@pytest.fixture(scope="session")
def ct_model(once):
    """A bundle trained on CT phantoms. Not to be changed."""
    data = once("ct", make_ct_dataset)
    options = LEARNS | {"epochs": 1, "iterations_per_epoch": 150, "mirror": True, "amp": False}
    return once("ct model", lambda folder: run("onehot", "train", data, folder, **options))


@pytest.fixture
def terminal(capsys):
    """`capsys`, with the package's messages and warnings shown as the command shows them."""
    with command_output():
        yield capsys
