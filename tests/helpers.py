"""Small data sets, and ways to run a bundle."""

import json
import socket
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import monai.bundle
import nibabel as nib
import numpy as np
import pytest
from scipy import sparse

import compactseg as cs
from compactseg.bundle.launch import opened
from compactseg.datasets.survey import survey
from compactseg.errors import short_message
from compactseg.options.training import DataOptions, PlanOptions
from compactseg.presets import PRESETS
from compactseg.training.memory import Budget
from compactseg.training.planning import Planner

ROOT = Path(__file__).parents[1]
BUNDLES = ROOT / "bundles"
SHARED = ROOT.parent / "shared" / "data"
HEAD = Path("/usr/share/mricron/templates/ch2.nii.gz")  # a T1 with its skull, from Debian's package mricron-data
STRIPPED_HEAD = HEAD.with_name("ch2bet.nii.gz")
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data in ../shared/data is absent")

IDS = [0, 2, 41, 255, 256, 1000, 2035, 614454277]
NAMES = ["background", "left eye", "right eye", "$import this", "@x", "%x", "=1+1", "<b>bold @## é"]
TINY = {"preset": "fast", "patch_size": 16, "filters": (8, 16, 16), "epochs": 1, "iterations_per_epoch": 2}
LEARNS = {**TINY, "filters": (16, 16, 16), "epochs": 2, "iterations_per_epoch": 60}


def blocks(seed, shape=(20, 18, 16), classes=8):
    """An asymmetric image of eight blocks with walls that depend on the seed, and the class of each voxel."""
    rng = np.random.default_rng(seed)
    x, y, z = (axis >= rng.integers(n * 0.35, n * 0.65 + 1) for axis, n in zip(np.indices(shape), shape, strict=True))
    labels = (4 * x + 2 * y + z) % classes
    return (100 + 20 * labels + rng.normal(0, 2, shape)).astype(np.float32), labels


def save(path, array, affine=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(array, np.eye(4) if affine is None else affine, dtype=array.dtype), path)
    return path


def voxels(path):
    return np.asanyarray(nib.load(path).dataobj)


def make_dataset(folder, cases=4, modalities=("T1",), ids=IDS, **description):
    """An nnU-Net raw folder of blocks, with one test case."""
    for seed in range(cases + 1):
        name, part = (f"case{seed}", "Tr") if seed < cases else ("new", "Ts")
        image, labels = blocks(seed, classes=len(ids))
        for index in range(len(modalities)):
            save(folder / f"images{part}" / f"{name}_{index:04d}.nii.gz", image * (index + 1))
        save(folder / f"labels{part}" / f"{name}.nii.gz", np.array(ids, np.int32)[labels])
    content = {
        "name": "%blocks",
        "channel_names": dict(enumerate(modalities)),
        "labels": dict(zip(NAMES, ids, strict=False)),
    }
    (folder / "dataset.json").write_text(json.dumps(content | description))
    return folder


def grid_graph(*shape):
    """The adjacency of the cells of a grid, numbered at random."""
    from compactseg import class_adjacency

    count = int(np.prod(shape))
    return sparse.csr_array(class_adjacency(np.random.default_rng(0).permutation(count).reshape(shape), count))


def _arguments(bundle, config, data, output, options):
    bundle = BUNDLES / bundle if isinstance(bundle, str) else bundle
    files = [str(bundle / "configs" / f"{name}.json") for name in config.split("+")]
    paths = {"bundle_root": bundle, "dataset_dir": data, "output_dir": output}
    given = {key: str(value) if isinstance(value, Path) else value for key, value in (paths | options).items()}
    return {"config_file": files if len(files) > 1 else files[0], **{k: v for k, v in given.items() if v is not None}}


def run(bundle, config, data, output, **options):
    """Run a bundle, given by name or path, in this process."""
    monai.bundle.run(**_arguments(bundle, config, data, output, options))
    return output


def refusal(*arguments, **options):
    """The message that a user sees when `run` fails."""
    with pytest.raises(Exception) as caught:
        run(*arguments, **options)
    message = short_message(caught.value)
    if message is None:
        raise caught.value
    return message


def command(bundle, config, data, output, launcher=(), **options):
    flags = [f"--{key}={value}" for key, value in _arguments(bundle, config, data, output, options).items()]
    return [sys.executable, *launcher, "-m", "monai.bundle", "run", *flags]


def shell(words, status=0, **keywords):
    """Run a command, and return what it printed."""
    done = subprocess.run(
        list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **keywords
    )
    assert done.returncode == status, done.stdout[-4000:]
    return done.stdout


def torchrun():
    address = ["--master_addr=127.0.0.1", f"--master_port={free_port()}"]
    return ["-m", "torch.distributed.run", "--nproc_per_node=2", *address]


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def dice(first, second):
    ids = np.setdiff1d(np.union1d(first, second), [0])
    return np.mean([2 * ((first == i) & (second == i)).sum() / ((first == i).sum() + (second == i).sum()) for i in ids])


def tool(environment, program="python"):
    """A program in one of the environments that `make test` sets up for outside tools. Without it, the test skips."""
    if not (ROOT / f".venv-{environment}" / "installed").exists():
        pytest.skip(f"`make test` installs {environment}")
    return ROOT / f".venv-{environment}" / "bin" / program


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def ct_phantom(seed):
    """Hounsfield units and label ids, 16^3 at 4 mm: a body in air, with two kidneys and a bone."""
    rng = np.random.default_rng(seed)
    at = np.moveaxis(np.indices((16, 16, 16)), 0, 3) - 7.5
    ids = np.zeros((16, 16, 16), np.int16)
    for id_, centre, radius in (
        (1, (0, 0, 0), 7),
        (17, (-3, 1, 0), 2.2),
        (53, (3, 1, 0), 2.2),
        (2035, (0, -4, 1), 1.8),
    ):
        ids[np.linalg.norm(at - centre - rng.uniform(-0.4, 0.4, 3), axis=3) < radius] = id_
    return (np.select([ids == 0, ids == 1, ids == 2035], [-1000, 40, 600], 160) + rng.normal(0, 8, ids.shape)).astype(
        np.int16
    ), ids


CT_AFFINE = np.diag([4.0, 4, 4, 1])
CT_LABELS = {"background": 0, "body": 1, "kidney_left": 17, "kidney_right": 53, "bone": 2035}


def make_ct_dataset(folder, cases=4, **description):
    for seed in range(cases):
        for kind, array in zip(("images", "labels"), ct_phantom(seed), strict=True):
            save(folder / kind / f"c{seed}.nii.gz", array, CT_AFFINE)
    (folder / "dataset.json").write_text(json.dumps({"labels": CT_LABELS} | description))
    return folder


def surveyed(data, seed=0, **options):
    return survey(data, DataOptions().updated(**options), seed=seed)


def planned(found, preset="nnunet", device="cpu", memory=None, begun=None, **options):
    """The plan for a survey, in fp32."""
    budget = Budget(device, amp=False, memory=memory)
    return Planner(found, PRESETS[preset], budget, PlanOptions(**options), begun=begun).plan()


def built(id_, data=None, bundle="onehot", **overrides):
    """One part of a bundle's train.json."""
    with opened(BUNDLES / bundle, "train.json", {"dataset_dir": data, **overrides}) as config:
        return config.value(id_)


def flags(options):
    """Options as the words of a command line."""
    texts = {name: ",".join(map(str, value)) if isinstance(value, tuple) else value for name, value in options.items()}
    return [word for name, text in texts.items() for word in (f"--{name}", str(text))]


@contextmanager
def edited(bundle, name):
    """A bundle's config, which is stored again after the block."""
    path = bundle / "configs" / f"{name}.json"
    config = json.loads(path.read_text())
    yield config
    path.write_text(json.dumps(config))


def segmented_with_doubts(scan, model, **options):
    """The label ids, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cs.InputWarning)
        labels = cs.segment(scan, model, **options)
    doubts = [str(each.message) for each in caught if each.category is cs.InputWarning]
    return np.asarray(labels.dataobj), "\n".join(doubts)
