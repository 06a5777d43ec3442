"""Each kind of nnU-Net model against nnU-Net's own predictor. test_nnunet.py runs these in nnU-Net's environment."""

import copy
import functools
import json
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from scipy import ndimage
from torch.nn.parallel import DistributedDataParallel

import compactseg as cs
from compactseg.cli.entry import main
from compactseg.files import sha256
from compactseg.foreign.trainers.streamed_trainer import nnUNetTrainerLean, nnUNetTrainerStreamed
from tests.foreign.brief import own_networks
from tests.foreign.in_nnunet import batch_for, trainer_of
from tests.foreign.nnunet_folders import plans_for, write_model
from tests.helpers import save, voxels

IMAGE = (100 + 900 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(27, 22, 13)), 2)).astype(np.float32)
AFFINE = np.diag([-0.9, 1.1, 1.4, 1])
REGIONS = {
    "labels": {"background": 0, "whole": [1, 2, 3], "core": [2, 3], "inner": 3},
    "regions_class_order": [1, 2, 3],
}


def small(classes=4, **options):
    return plans_for(classes, 16, widths=[8, 8, 8], **options)


def own(plans):
    return plans["configurations"]["3d_fullres"]


@pytest.fixture
def scan(tmp_path):
    return save(tmp_path / "scans" / "a_0000.nii.gz", np.pad(IMAGE, 2), AFFINE)


def theirs(model, scan, *, checkpoint="final", earlier=None, probabilities=False):
    """What `nnUNetv2_predict -npp 0 -nps 0` calls."""
    (model / "out").mkdir(exist_ok=True)
    predictor = nnUNetPredictor(device=torch.device("cpu"), allow_tqdm=False)
    predictor.initialize_from_trained_model_folder(str(model), (0,), f"checkpoint_{checkpoint}.pth")
    predictor.predict_from_files_sequential(
        str(scan.parent), str(model / "out"), probabilities, folder_with_segs_from_prev_stage=earlier and str(earlier)
    )
    return voxels(model / "out" / "a.nii.gz")


def assert_same(model, scan, expected, **options):
    assert np.unique(expected, return_counts=True)[1].max() < 0.97 * expected.size
    assert np.mean(np.asarray(cs.segment(scan, model, **options).dataobj) == expected) >= 0.995


@pytest.mark.parametrize(
    "description",
    [
        REGIONS,
        REGIONS | {"regions_class_order": [3, 1, 7]},
        {"labels": {"background": 0, "both": [1, 2]}, "regions_class_order": [2]},
    ],
)
def test_regions(description, scan, tmp_path):
    plans, usual = small()
    model = write_model(tmp_path / "model", plans, usual | description, mirror=(0, 2))
    assert_same(model, scan, theirs(model, scan))


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_2d_configuration(order, scan, tmp_path):
    plans, description = small(axes=2, spacing=0.8)
    plans |= {"transpose_forward": order, "transpose_backward": np.argsort(order).tolist()}
    model = write_model(tmp_path / "model", plans, description, mirror=(0, 1))
    assert_same(model, scan, theirs(model, scan))


def test_a_cascade_runs_its_first_stage(scan, tmp_path):
    plans, description = small()
    plans["configurations"]["3d_lowres"] = own(plans) | {"spacing": [1.6] * 3}
    first = write_model(tmp_path / "T__plans__3d_lowres", plans, description)
    plans["configurations"]["3d_cascade_fullres"] = {"inherits_from": "3d_fullres", "previous_stage": "3d_lowres"}
    second = write_model(tmp_path / "T__plans__3d_cascade_fullres", plans, description, mirror=(1,))
    # The few near ties of the first stage would spread through a random second one.
    save(first / "out" / "a.nii.gz", np.asarray(cs.segment(scan, first).dataobj), AFFINE)
    assert_same(second, scan, theirs(second, scan, earlier=first / "out"))
    assert_same(first, scan, theirs(first, scan))
    shutil.rmtree(first)
    with pytest.raises(cs.InputError, match="needs the first beside it, in .*T__plans__3d_lowres"):
        cs.Model(second)


def test_plans_that_do_not_resample(scan, tmp_path):
    plans, description = small()
    for kind in ("data", "seg", "probabilities"):
        own(plans).update({f"resampling_fn_{kind}": "no_resampling_hack", f"resampling_fn_{kind}_kwargs": {}})
    model = write_model(tmp_path / "model", plans, description)
    assert_same(model, scan, theirs(model, scan))


def test_the_best_checkpoint_is_the_fallback_and_can_be_asked_for(scan, tmp_path):
    model = write_model(tmp_path / "model", *small(), kind="best", seed=1)
    best = theirs(model, scan, checkpoint="best")
    with pytest.warns(cs.InputWarning, match="checkpoint_best.pth is used"):
        assert_same(model, scan, best)
    write_model(model, *small())
    assert_same(model, scan, theirs(model, scan))
    main(["segment", str(scan), "--model", str(model), "--checkpoint", "best", "--output_dir", str(tmp_path)])
    assert np.mean(voxels(tmp_path / "a_seg.nii.gz") == best) >= 0.995
    (noted,) = json.loads((tmp_path / "a_seg.json").read_text())["Models"]
    assert noted["SHA256"] == sha256(model / "fold_0" / "checkpoint_best.pth")
    with pytest.raises(cs.InputError, match="no fold has a checkpoint_latest.pth"):
        cs.Model(model, checkpoint="latest")


@pytest.mark.parametrize("trainer", ["OlderSignature", "NewerSignature", "Uncuttable"])
def test_a_trainer_builds_its_own_network_or_is_missed(trainer, scan, tmp_path, monkeypatch):
    build = getattr(own_networks, trainer).network
    model = write_model(tmp_path / "model", *small(), trainer=trainer, build=build)
    monkeypatch.delenv("nnUNet_extTrainer", raising=False)
    with pytest.raises(cs.InputError, match=f"{trainer} .* nnUNet_extTrainer"):
        cs.Model(model)
    monkeypatch.setenv("nnUNet_extTrainer", str(Path(own_networks.__file__).parent))
    assert_same(model, scan, theirs(model, scan))


@pytest.mark.parametrize("reader", ["SimpleITKIO", "SimpleITKIOWithReorient", "NibabelIO", "NibabelIOWithReorient"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_scan_whose_pixdim_and_sform_differ(reader, side, tmp_path):
    image = nib.Nifti1Image(IMAGE, np.diag([side * 0.9, 1.1, 1.4, 1]))
    image.header["pixdim"][1:4] = [1.3, 0.8, 1.0]
    (tmp_path / "scans").mkdir()
    nib.save(image, scan := tmp_path / "scans" / "a_0000.nii.gz")
    plans, description = small()
    model = write_model(tmp_path / "model", plans | {"image_reader_writer": reader}, description)
    assert_same(model, scan, theirs(model, scan))


@pytest.mark.parametrize("description", [{}, REGIONS])
def test_probabilities_lie_on_the_scan(description, scan, tmp_path):
    plans, usual = small()
    plans |= {"transpose_forward": [1, 0, 2], "transpose_backward": [1, 0, 2]}
    model = write_model(tmp_path / "model", plans, usual | description)
    theirs(model, scan, probabilities=True)
    expected = np.load(model / "out" / "a.npz")["probabilities"].transpose(0, 3, 2, 1)
    if description:
        whole, core, inner = expected
        expected = np.stack(
            [(1 - whole) * (1 - core) * (1 - inner), whole * (1 - core) * (1 - inner), core * (1 - inner), inner]
        )
    found = cs.Model(model).predict(scan, confidence=True, probabilities=[0, 2])
    labels = np.asarray(found.labels.dataobj)
    pairs = [(found.probabilities[id_], expected[id_]) for id_ in (0, 2)]
    for image, values in [*pairs, (found.confidence, np.take_along_axis(expected, labels[None], 0)[0])]:
        assert np.mean(abs(image.dataobj - values) < 0.01) > 0.99  # its fp16 weights vanish at the scan's corners


def trainers(kinds, plans, description, folder, monkeypatch):
    for name in ("raw", "preprocessed", "results"):
        monkeypatch.setenv(f"nnUNet_{name}", str(folder))
    (cases := folder / "Dataset001_Bench" / "plans_3d_fullres").mkdir(parents=True, exist_ok=True)
    (cases / "case.b2nd").touch()  # it tells the kind of its cases by their ending
    return [trainer_of(kind, plans, description) for kind in kinds]


@pytest.mark.parametrize(("ignores", "axes"), [(False, 3), (True, 3), (False, 2)])
def test_our_trainers_follow_nnunets_with_regions(ignores, axes, tmp_path, monkeypatch):
    plans, description = small(axes=axes)
    own(plans)["batch_dice"] = ignores
    description |= REGIONS | {"labels": REGIONS["labels"] | ({"ignore": 4} if ignores else {})}
    kinds = [nnUNetTrainer, nnUNetTrainerStreamed] + [nnUNetTrainerLean] * (axes == 3)
    stock, *ours = trainers(kinds, plans, description, tmp_path, monkeypatch)
    for _ in range(4):
        batch = batch_for(stock, 4 + ignores)
        sets = [[1, 2, 3], [2, 3], [3]] + [[4]] * ignores
        batch["target"] = [torch.cat([torch.isin(t, torch.tensor(s)) for s in sets], 1) for t in batch["target"]]
        assert np.ptp([each.train_step(copy.deepcopy(batch))["loss"] for each in (stock, *ours)]) < 1e-4
    for trainer in ours:
        stock.network.load_state_dict(trainer.network.state_dict())
        with torch.no_grad():
            expected, found = (each.validation_step(copy.deepcopy(batch)) for each in (stock, trainer))
        for key in expected:
            np.testing.assert_allclose(found[key], expected[key], atol=1e-4 if key == "loss" else 2)


def _one_of_two_ranks(rank, folder):
    """nnU-Net takes several ranks for GPUs, and compiles only there, so both are patched."""
    torch.distributed.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2)
    patch = pytest.MonkeyPatch()
    module = sys.modules[nnUNetTrainer.__module__]
    patch.setattr(module, "DDP", lambda network, device_ids: DistributedDataParallel(network))
    patch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))

    def on_cpu(kind, compiles):
        class OnCpu(kind):
            def initialize(self):
                self.device = torch.device("cpu")
                self.grad_scaler = None
                super().initialize()

            def _do_i_compile(self):
                return compiles

        return OnCpu

    plans, description = plans_for(5, 16, widths=[4] * 4)
    kinds = [on_cpu(nnUNetTrainer, False), on_cpu(nnUNetTrainerStreamed, True), on_cpu(nnUNetTrainerLean, False)]
    all_three = trainers(kinds, plans, description, folder / str(rank), patch)
    torch.manual_seed(rank)
    for _ in range(3):
        batch = batch_for(all_three[0], 5)
        for trainer in all_three:
            trainer.train_step(copy.deepcopy(batch))
    stock, *ours = ([each.detach() for each in trainer.network.parameters()] for trainer in all_three)
    for weights in ours:
        torch.testing.assert_close(weights, stock, atol=2e-4, rtol=0)
    torch.distributed.destroy_process_group()


def test_our_trainers_follow_nnunets_on_two_ranks_and_compiled(tmp_path):
    torch.multiprocessing.start_processes(_one_of_two_ranks, (tmp_path,), nprocs=2, start_method="spawn")
