"""The halves of test_nnunet.py that import nnU-Net. They run in its environment, on the folders that the test made."""

import contextlib
import copy
import json
import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from nnunetv2.experiment_planning.experiment_planners.default_experiment_planner import ExperimentPlanner
from nnunetv2.postprocessing import remove_connected_components as cleaning
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from nnunetv2.utilities.find_class_by_name import recursive_find_python_class
from nnunetv2.utilities.get_network_from_plans import get_network_from_plans

import compactseg as cs
from compactseg.datasets.survey import survey
from compactseg.foreign.lean_decoder import LeanDecoder, make_lean
from compactseg.training.planning import make_plan
from tests.helpers import make_dataset, settings_with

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
    return {"data": labels / count + torch.randn(labels.shape) / 9, "target": targets}


def losses_follow(trainers):
    ours = recursive_find_python_class(trainers, "nnUNetTrainerStreamed", None, base_folder=trainers)
    plans, description = (json.loads((PREPARED / NAME / f"{n}.json").read_text()) for n in ("nnUNetPlans", "dataset"))
    for pooled in (False, True):
        plans["configurations"]["3d_fullres"]["batch_dice"] = pooled
        description["labels"] |= {"ignore": 8} if pooled else {}
        pair = [trainer_of(kind, plans, description) for kind in (nnUNetTrainer, ours)]
        for _ in range(10):
            batch = batch_for(pair[0], 8 + pooled)
            stock, streamed = (each.train_step(copy.deepcopy(batch))["loss"] for each in pair)
            assert abs(stock - streamed) < 1e-4
        pair[0].network.load_state_dict(pair[1].network.state_dict())
        with torch.no_grad():
            stock, streamed = (each.validation_step(copy.deepcopy(batch)) for each in pair)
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
        for head, features, scores in zip([cut.head, *cut.coarse_heads], cut(image), network(image), strict=True):
            torch.testing.assert_close(head.convolution(features), scores)
        assert torch.equal(cut.decode(cut.eval()(image)), network(image)[0].argmax(1, keepdim=True))
        features = cut(image)
        make_lean(cut.backbone.network)
        assert isinstance(cut.backbone.network.decoder, LeanDecoder)
        torch.testing.assert_close(cut(image), features)


def plans_agree(folder):
    rng = np.random.default_rng(0)
    found = survey(make_dataset(Path(folder)), settings_with())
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
        plan = make_plan(replace(found, spacings=spacings, shapes=shapes), settings_with())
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
    changed("plans.json", lambda own: own["architecture"].update(network_class_name="os.mkdir"))
    refused("would run os.mkdir")
    changed(
        "dataset.json",
        lambda own: own.update(labels={"background": 0, "a": [1, 2], "b": 2}, regions_class_order=[1, 2]),
    )
    refused("overlapping regions")
    changed("plans.json", lambda own: own.update(previous_stage="3d_lowres"))
    refused("cascade")
    changed("plans.json", lambda own: own.update(patch_size=[16, 16]))
    refused("2D")
    torch.save({"logging": trap}, folder / "fold_0" / "checkpoint_final.pth")
    refused("checkpoint_final.pth: it is not loaded")
    assert not (folder / "ran").exists()
