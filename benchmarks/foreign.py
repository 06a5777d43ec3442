"""Sides with other tools' models. Those of nnU-Net run in its environment."""

import json
import os
from pathlib import Path

import numpy as np
import torch

import compactseg as cs
from benchmarks.meter import DEVICE, measure
from compactseg.cli import main
from tests.foreign.zoo_bundle import make_zoo_bundle
from tests.helpers import save


def _nnunet(classes, patch, spacing=1.0, modalities=1):
    """The plans of nnU-Net's 3d_fullres with five levels, or six for 128^3, and a description of the data."""
    levels = 6 if patch >= 128 else 5
    network = {
        "n_stages": levels,
        "features_per_stage": [32, 64, 128, 256, 320, 320][:levels],
        "kernel_sizes": [[3] * 3] * levels,
    }
    network |= {
        "strides": [[1] * 3] + [[2] * 3] * (levels - 1),
        "n_conv_per_stage": [2] * levels,
        "n_conv_per_stage_decoder": [2] * (levels - 1),
    }
    network |= {"conv_op": "torch.nn.Conv3d", "conv_bias": True, "norm_op": "torch.nn.InstanceNorm3d"}
    network |= {"norm_op_kwargs": {"affine": True}, "nonlin": "torch.nn.LeakyReLU", "nonlin_kwargs": {"inplace": True}}
    architecture = {"network_class_name": "dynamic_network_architectures.architectures.unet.PlainConvUNet"}
    architecture |= {"arch_kwargs": network, "_kw_requires_import": ["conv_op", "norm_op", "nonlin"]}
    own = {
        "preprocessor_name": "DefaultPreprocessor",
        "spacing": [spacing] * 3,
        "patch_size": [patch] * 3,
        "batch_size": 2,
    }
    own |= {"normalization_schemes": ["ZScoreNormalization"], "use_mask_for_norm": [True], "batch_dice": False}
    own |= {"architecture": architecture, "data_identifier": "plans_3d_fullres"}
    for kind, order in (("data", 3), ("seg", 1), ("probabilities", 1)):
        own[f"resampling_fn_{kind}"] = "resample_data_or_seg_to_shape"
        own[f"resampling_fn_{kind}_kwargs"] = {
            "is_seg": kind == "seg",
            "order": order,
            "order_z": 0,
            "force_separate_z": None,
        }
    plans = {"dataset_name": "Dataset001_Bench", "plans_name": "plans", "configurations": {"3d_fullres": own}}
    plans |= {"transpose_forward": [0, 1, 2], "transpose_backward": [0, 1, 2], "image_reader_writer": "SimpleITKIO"}
    plans |= {"foreground_intensity_properties_per_channel": {"0": {}}, "label_manager": "LabelManager"}
    labels = {"background": 0} | {f"label {at}": at for at in range(1, classes)}
    return plans, {
        "labels": labels,
        "file_ending": ".nii.gz",
        "channel_names": dict.fromkeys(map(str, range(modalities)), "T1"),
    }


def _trainer(side, classes, patch, folder, spacing=1.0, modalities=1):
    os.environ.update({f"nnUNet_{name}": folder for name in ("raw", "preprocessed", "results")}, nnUNet_compile="f")
    from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

    from compactseg.foreign.trainers.streamed_trainer import nnUNetTrainerLean, nnUNetTrainerStreamed
    from tests.foreign.in_nnunet import trainer_of

    kinds = {"nnU-Net": nnUNetTrainer, "compactseg": nnUNetTrainerStreamed, "lean": nnUNetTrainerLean}
    (cases := Path(folder) / "Dataset001_Bench" / "plans_3d_fullres").mkdir(parents=True, exist_ok=True)
    (cases / "case.b2nd").touch()  # it tells the kind of its cases by their ending
    return trainer_of(kinds[side], *_nnunet(classes, patch, spacing, modalities))


def train_step(side, classes, patch, folder, modalities=1):
    from tests.foreign.in_nnunet import batch_for

    trainer = _trainer(side, classes, patch, folder, modalities=modalities)
    losses = []
    batch = batch_for(trainer, classes)
    return measure(lambda: losses.append(float(trainer.train_step(batch)["loss"])) or losses[0], 2)


def results_folder(folder, spacing):
    """With 145 classes, windows of 96^3 and random weights."""
    trainer = _trainer("nnU-Net", 145, 96, folder, spacing)
    trainer.inference_allowed_mirroring_axes = None
    trainer.local_rank = 0
    trainer.save_checkpoint(f"{trainer.output_folder}/checkpoint_final.pth")
    for name, content in zip(("plans", "dataset"), _nnunet(145, 96, spacing), strict=True):
        Path(trainer.output_folder_base, f"{name}.json").write_text(json.dumps(content))
    return trainer.output_folder_base


def predict(side, model, scan, folder):
    """From the model's folder and the scan's file to the result's, in one process as with `-npp 0 -nps 0`."""
    from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

    def theirs():
        predictor = nnUNetPredictor(use_mirroring=False, device=DEVICE, allow_tqdm=False)
        predictor.initialize_from_trained_model_folder(model, (0,))
        predictor.predict_from_files_sequential([[scan]], [f"{folder}/theirs"])

    words = ["segment", scan, "--model", model, "--output_dir", folder, "--mirror_average", "false"]
    return measure(theirs if side == "nnU-Net" else lambda: main(words))


def whole_body(folder):
    bundle = make_zoo_bundle(Path(folder) / "zoo")
    noise = np.random.default_rng(0).integers(1, 1000, (287, 287, 397), np.int16)
    scan = save(Path(folder) / "body.nii", noise, np.diag([1.5, 1.5, 1.5, 1]))
    del noise
    torch.manual_seed(0)
    return measure(lambda: int(np.max(cs.segment(scan, bundle).dataobj)))
