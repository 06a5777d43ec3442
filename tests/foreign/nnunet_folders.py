"""Results folders of nnU-Net with random weights. Writing one needs nnU-Net's environment."""

import copy
import functools
import json

import numpy as np
import torch

from compactseg.foreign.nnunet_steps import managers


def plans_for(classes, patch, spacing=1.0, modalities=1, *, axes=3, widths=None):
    """Those of nnU-Net's 3d_fullres with five levels, or six for 128^3, and a description of the data."""
    widths = widths or [32, 64, 128, 256, 320, 320][: 6 if np.min(patch) >= 128 else 5]
    levels = len(widths)
    network = {
        "n_stages": levels,
        "features_per_stage": widths,
        "kernel_sizes": [[3] * axes] * levels,
        "strides": [[1] * axes] + [[2] * axes] * (levels - 1),
        "n_conv_per_stage": [2] * levels,
        "n_conv_per_stage_decoder": [2] * (levels - 1),
        "conv_op": f"torch.nn.Conv{axes}d",
        "conv_bias": True,
        "norm_op": f"torch.nn.InstanceNorm{axes}d",
        "norm_op_kwargs": {"affine": True},
        "nonlin": "torch.nn.LeakyReLU",
        "nonlin_kwargs": {"inplace": True},
    }
    own = {
        "preprocessor_name": "DefaultPreprocessor",
        "spacing": np.broadcast_to(spacing, axes).tolist(),
        "patch_size": np.broadcast_to(patch, axes).tolist(),
        "batch_size": 2,
        "normalization_schemes": ["ZScoreNormalization"] * modalities,
        "use_mask_for_norm": [True] * modalities,
        "batch_dice": False,
        "data_identifier": "plans_3d_fullres",
        "architecture": {
            "network_class_name": "dynamic_network_architectures.architectures.unet.PlainConvUNet",
            "arch_kwargs": network,
            "_kw_requires_import": ["conv_op", "norm_op", "nonlin"],
        },
    }
    for kind, order in (("data", 3), ("seg", 1), ("probabilities", 1)):
        own[f"resampling_fn_{kind}"] = "resample_data_or_seg_to_shape"
        own[f"resampling_fn_{kind}_kwargs"] = {
            "is_seg": kind == "seg",
            "order": order,
            "order_z": 0,
            "force_separate_z": None,
        }
    plans = {
        "dataset_name": "Dataset001_Bench",
        "plans_name": "plans",
        "configurations": {"3d_fullres": own},
        "transpose_forward": [0, 1, 2],
        "transpose_backward": [0, 1, 2],
        "image_reader_writer": "SimpleITKIO",
        "foreground_intensity_properties_per_channel": {str(each): {} for each in range(modalities)},
        "label_manager": "LabelManager",
    }
    description = {
        "labels": {"background": 0} | {f"label {at}": at for at in range(1, classes)},
        "file_ending": ".nii.gz",
        "channel_names": dict.fromkeys(map(str, range(modalities)), "T1"),
    }
    return plans, description


def write_model(folder, plans, description, *, trainer="nnUNetTrainer", mirror=None, kind="final", build=None, seed=0):
    """With one fold of the plans' last configuration. `build` makes its network from its channels and its outputs."""
    from nnunetv2.utilities.get_network_from_plans import get_network_from_plans
    from nnunetv2.utilities.label_handling.label_handling import determine_num_input_channels

    name = list(plans["configurations"])[-1]
    manager, own = managers(copy.deepcopy(plans), name)
    channels = determine_num_input_channels(manager, own, description)
    outputs = manager.get_label_manager(description).num_segmentation_heads
    planned = (own.network_arch_class_name, own.network_arch_init_kwargs, own.network_arch_init_kwargs_req_import)
    torch.manual_seed(seed)
    network = (build or functools.partial(get_network_from_plans, *planned))(channels, outputs)
    checkpoint = {
        "network_weights": network.state_dict(),
        "trainer_name": trainer,
        "init_args": {"configuration": name},
        "inference_allowed_mirroring_axes": mirror,
    }
    (folder / "fold_0").mkdir(parents=True, exist_ok=True)
    torch.save(checkpoint, folder / "fold_0" / f"checkpoint_{kind}.pth")
    (folder / "plans.json").write_text(json.dumps(plans))
    (folder / "dataset.json").write_text(json.dumps(description))
    return folder
