"""A home folder of TotalSegmentator's with random weights, in which it downloads nothing and sends no statistics."""

import json
import os

import numpy as np
import torch

from tests.foreign.nnunet_folders import plans_for, write_model

WIDTHS = [32, 64, 128, 256, 320, 320]
_HOUNSFIELD = {"mean": 50.0, "std": 300.0, "percentile_00_5": -1000.0, "percentile_99_5": 1300.0}


def make_home(folder):
    folder.mkdir(parents=True, exist_ok=True)
    settings = {"totalseg_id": "none", "send_usage_stats": False, "prediction_counter": 0}
    (folder / "config.json").write_text(json.dumps(settings | {"statistics_disclaimer_shown": True}))
    return {"TOTALSEG_HOME_DIR": str(folder)}


def _older_plans(classes, patch, spacing, widths, name):
    """In the format that TotalSegmentator's own plans have."""
    plans, description = plans_for(classes, patch, spacing, widths=widths)
    own = plans["configurations"].pop("3d_fullres")
    network = own.pop("architecture")["arch_kwargs"]
    own |= {
        "UNet_class_name": "PlainConvUNet",
        "UNet_base_num_features": widths[0],
        "unet_max_num_features": max(widths),
        "n_conv_per_stage_encoder": network["n_conv_per_stage"],
        "n_conv_per_stage_decoder": network["n_conv_per_stage_decoder"],
        "num_pool_per_axis": [len(widths) - 1] * 3,
        "pool_op_kernel_sizes": network["strides"],
        "conv_kernel_sizes": network["kernel_sizes"],
        "normalization_schemes": ["CTNormalization"],
        "use_mask_for_norm": [False],
    }
    plans["configurations"][name] = own
    plans["image_reader_writer"] = "NibabelIOWithReorient"
    plans["foreground_intensity_properties_per_channel"] = {"0": _HOUNSFIELD | {"mean": float(classes)}}
    return plans, description


def add_weights(task, *, fast=False, fastest=False, patch=16, widths=(4, 8, 8), background=1.0):
    """Those of one task, into the home that `make_home` has named.

    `background` is added to that class's score, so that earlier parts show through.
    """
    from totalsegmentator import map_to_binary as tables
    from totalsegmentator.config import get_weights_dir
    from totalsegmentator.map_tasks_config import TASK_ID_WEIGHTS_CONFIGS
    from totalsegmentator.python_api import get_task_config

    assert "TOTALSEG_WEIGHTS_PATH" not in os.environ and "TOTALSEG_HOME_DIR" in os.environ  # a user's stay untouched
    settings = get_task_config(task, fast=fast, fastest=fastest, quiet=True)
    for number in np.atleast_1d(settings["task_id"]).tolist():
        names = tables.class_map[task] | tables.class_map.get(f"{task}_auxiliary", {})
        if number in tables.map_taskid_to_partname_ct and task == "total" and not (fast or fastest):
            names = tables.class_map_5_parts[tables.map_taskid_to_partname_ct[number]]
        spacing = np.broadcast_to(settings["resample"] or 4.0, 3)[::-1]
        plans, description = _older_plans(max(names) + 1, patch, spacing, list(widths), settings["model"])
        data_set = get_weights_dir() / TASK_ID_WEIGHTS_CONFIGS[number]["foldername"]
        folder = data_set / f"{settings['trainer']}__nnUNetPlans__{settings['model']}"
        write_model(folder, plans, description, trainer=settings["trainer"], mirror=(0, 1, 2), seed=number)
        checkpoint = torch.load(path := folder / "fold_0" / "checkpoint_final.pth")
        checkpoint["network_weights"][f"decoder.seg_layers.{len(widths) - 2}.bias"][0] += background
        torch.save(checkpoint, path)
