"""The halves of test_nnunet.py that import nnU-Net. They run in its environment, on the folders that the test made."""

import contextlib
import copy
import json
import os
import pickle
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from dynamic_network_architectures.architectures import unet
from nnunetv2.experiment_planning.experiment_planners.default_experiment_planner import ExperimentPlanner
from nnunetv2.postprocessing import remove_connected_components as cleaning
from nnunetv2.training.loss.compound_losses import DC_and_topk_loss
from nnunetv2.training.loss.robust_ce_loss import TopKLoss
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from nnunetv2.utilities.find_class_by_name import recursive_find_python_class
from nnunetv2.utilities.get_network_from_plans import get_network_from_plans

import compactseg as cs
from compactseg.foreign.nnunet_planner import StreamedPlanner
from compactseg.kernels import slabs
from compactseg.networks.lean.backbones import LeanUNet
from tests.encoding.dense import scores_of
from tests.helpers import make_dataset, planned, surveyed
from tests.networks.properties import assert_same_in_place, assert_same_step, draw_topology, with_random_norms

RAW, PREPARED = (Path(os.environ.get(f"nnUNet_{name}", "")) for name in ("raw", "preprocessed"))
NAME = "Dataset001_Blocks"


def trainer_of(kind, plans, description):
    torch.manual_seed(0)
    trainer = kind(plans | {"continue_training": False}, "3d_fullres", 0, description, torch.device("cpu"))
    trainer.initialize()
    return trainer


def batch_for(trainer, count):
    size = trainer.configuration_manager.patch_size
    labels = torch.nn.functional.interpolate(torch.randint(count, (2, 1, *(n // 4 for n in size))).float(), size)
    scales = trainer._get_deep_supervision_scales()
    targets = [torch.nn.functional.interpolate(labels, scale_factor=tuple(each)).short() for each in scales]
    return {"data": labels / count + torch.randn(2, trainer.num_input_channels, *size) / 9, "target": targets}


def losses_follow(trainers):
    names = ("nnUNetTrainerStreamed", "nnUNetTrainerLean")
    ours = [recursive_find_python_class(trainers, name, None, base_folder=trainers) for name in names]
    plans, description = (json.loads((PREPARED / NAME / f"{n}.json").read_text()) for n in ("nnUNetPlans", "dataset"))
    for pooled in (False, True):
        plans["configurations"]["3d_fullres"]["batch_dice"] = pooled
        description["labels"] |= {"ignore": 8} if pooled else {}
        all_three = [trainer_of(kind, plans, description) for kind in (nnUNetTrainer, *ours)]
        for _ in range(6):
            batch = batch_for(all_three[0], 8 + pooled)
            assert np.ptp([each.train_step(copy.deepcopy(batch))["loss"] for each in all_three]) < 1e-4
        for own in all_three[1:]:
            all_three[0].network.load_state_dict(own.network.state_dict())
            with torch.no_grad():
                stock, streamed = (each.validation_step(copy.deepcopy(batch)) for each in (all_three[0], own))
            for key in stock:
                np.testing.assert_allclose(streamed[key], stock[key], atol=1e-4 if key == "loss" else 2)


def both_networks_are_cut():
    shared = {"n_stages": 3, "features_per_stage": [4, 6, 8], "conv_op": "torch.nn.Conv3d", "kernel_sizes": 3}
    shared |= {"conv_bias": True}
    shared |= {"strides": [1, 2, 2], "n_conv_per_stage_decoder": 1, "nonlin": "torch.nn.LeakyReLU", "nonlin_kwargs": {}}
    for kind, depth in (("PlainConvUNet", "n_conv_per_stage"), ("ResidualEncoderUNet", "n_blocks_per_stage")):
        name = f"dynamic_network_architectures.architectures.unet.{kind}"
        network = get_network_from_plans(
            name, shared | {depth: 1}, ["conv_op", "nonlin"], 2, 9, False, deep_supervision=True
        )
        cut = cs.streamed(network)
        image = torch.randn(1, 2, 8, 12, 16)
        for head, features, scores in zip(
            [cut.head, *cut.coarse_heads], cut.features(image), network(image), strict=True
        ):
            torch.testing.assert_close(head.convolution(features), scores)
        assert torch.equal(cut.decode(cut.eval()(image)), network(image)[0].argmax(1, keepdim=True))


def both_networks_are_lean():
    for seed in range(16):
        rng = np.random.default_rng(seed)
        strides, kernels, shape = draw_topology(rng)
        kind, depth = (("PlainConvUNet", "n_conv_per_stage"), ("ResidualEncoderUNet", "n_blocks_per_stage"))[seed % 2]
        options = {"n_stages": len(strides), "strides": strides, "kernel_sizes": kernels, "conv_bias": seed % 3 > 0}
        options |= {
            "features_per_stage": rng.integers(2, 5, len(strides)).tolist(),
            depth: rng.integers(1, 4, len(strides)).tolist(),
        }
        options |= {"n_conv_per_stage_decoder": int(rng.integers(1, 3)), "conv_op": torch.nn.Conv3d}
        options |= {
            "norm_op": torch.nn.InstanceNorm3d,
            "norm_op_kwargs": {"affine": True},
            "deep_supervision": seed % 4 < 2,
        }
        options |= {"nonlin": torch.nn.LeakyReLU, "nonlin_kwargs": {"inplace": True}}
        network = cs.streamed(with_random_norms(getattr(unet, kind)(2, num_classes=5, **options).double()))
        thin = cs.lean(network, recompute=seed % 5 > 0)
        assert isinstance(thin.backbone, LeanUNet)
        assert list(thin.state_dict()) == list(network.state_dict())
        image = torch.randn(2, 2, *shape, dtype=torch.float64)
        assert_same_in_place(network, thin, image, 1e-9)
        with mock.patch.object(slabs, "SLAB_VALUES", 1):
            assert_same_step(network, thin, image, 1e-9)


def top_k_is_nnunets():
    head = cs.OneHotHead(4, cs.OneHotCodebook(7)).double()
    features = torch.randn(2, 4, 6, 5, 4, dtype=torch.float64, requires_grad=True)
    target = torch.randint(8, (2, 1, 6, 5, 4))
    dice = {"batch_dice": False, "smooth": 1e-5, "do_bg": False, "ddp": False}
    pairs = {0: TopKLoss(ignore_index=7, k=10), 1: DC_and_topk_loss(dice, {"k": 10}, ignore_label=7)}
    for lambda_dice, theirs in pairs.items():
        ours = cs.StreamedTopKLoss(head, lambda_dice=lambda_dice, ignore_index=7)(features, target)
        losses = [ours - lambda_dice, theirs(scores_of(head, features), target)]  # its Dice term is 1 less
        results = [(loss, *torch.autograd.grad(loss, [features, head.weight])) for loss in losses]
        torch.testing.assert_close(*results, rtol=1e-5, atol=1e-7)


def our_planner_ignores_the_class_count():
    patches = []
    for kind, classes in ((ExperimentPlanner, 2), (ExperimentPlanner, 145), (StreamedPlanner, 145)):
        planner = kind(NAME, plans_name="otherPlans")
        planner.dataset_json["labels"] = {"background": 0} | {f"part {number}": number for number in range(1, classes)}
        planner.dataset_fingerprint |= {"spacings": [[1, 1, 1]] * 4, "shapes_after_crop": [[150, 180, 140]] * 4}
        with contextlib.redirect_stdout(None):
            patches.append(planner.plan_experiment()["configurations"]["3d_fullres"]["patch_size"])
    assert np.prod(patches[1]) < np.prod(patches[2])
    assert list(patches[0]) == list(patches[2])


def plans_agree(folder):
    rng = np.random.default_rng(0)
    found = surveyed(make_dataset(Path(folder)))
    kinds = {
        "isotropic": (60, (1, 1, 1), (240, 240, 180)),
        "thick slices": (200, (0.7, 0.7, 5), (512, 512, 40)),
        "small": (260, (1, 1, 1), (36, 50, 35)),
    }
    for kind, (cases, spacing, shape) in kinds.items():
        spacings = np.tile(spacing, (cases, 1)) * ([1, 1, 0] + np.outer(rng.choice([0.6, 1, 1], cases), [0, 0, 1]))
        shapes = np.round(np.multiply(shape, spacing) / spacings * rng.uniform(0.9, 1.1, (cases, 1))).astype(int)
        planner = ExperimentPlanner(NAME, plans_name="otherPlans")
        planner.dataset_json["numTraining"] = cases
        planner.dataset_fingerprint |= {
            "spacings": spacings[:, ::-1].tolist(),
            "shapes_after_crop": shapes[:, ::-1].tolist(),
        }
        with contextlib.redirect_stdout(None):
            theirs = planner.plan_experiment()
        own = theirs["configurations"]["3d_fullres"]
        order = np.array(theirs["transpose_backward"])[::-1]
        network = own["architecture"]["arch_kwargs"]
        plan = planned(replace(found, spacings=spacings, shapes=shapes))
        assert plan.spacing == pytest.approx(np.array(own["spacing"])[order]), kind
        assert plan.patch_size == np.array(own["patch_size"])[order].tolist(), kind
        assert [plan.strides, plan.kernels] == [
            np.array(network[key])[:, order].tolist() for key in ("strides", "kernel_sizes")
        ]
        assert (plan.filters, plan.batch_size) == (list(network["features_per_stage"]), own["batch_size"]), kind
        assert plan.batch_dice == own["batch_dice"], kind


def cleaning_and_refusals(folder, scan):
    folder = Path(folder)
    trap = type("Trap", (), {"__reduce__": lambda _: (os.mkdir, (f"{folder}/ran",))})()
    plain = np.asarray(cs.segment(scan, folder / "fold_0").dataobj)
    keep = cleaning.remove_all_but_largest_component_from_segmentation
    (folder / "postprocessing.pkl").write_bytes(pickle.dumps(([keep], [{"labels_or_regions": [np.int64(1), 7]}])))
    assert np.array_equal(cs.segment(scan, folder / "fold_0").dataobj, keep(plain, [1, 7]))
    assert not np.array_equal(plain, keep(plain, [1, 7]))

    def refused(cause):
        with pytest.raises(cs.InputError, match=cause):
            cs.Model(folder)

    def changed(name, change):
        content = json.loads((folder / name).read_text())
        change(content.get("configurations", {}).get("3d_fullres", content))
        (folder / name).write_text(json.dumps(content))

    (folder / "postprocessing.pkl").write_bytes(pickle.dumps(trap))
    refused("postprocessing.pkl: it is not loaded")
    (folder / "postprocessing.pkl").unlink()
    changed("plans.json", lambda own: own["architecture"].update(network_class_name="os.mkdir"))
    refused("would run os.mkdir")
    torch.save({"logging": trap}, folder / "fold_0" / "checkpoint_final.pth")
    refused("checkpoint_final.pth: it is not loaded")
    assert not (folder / "ran").exists()
