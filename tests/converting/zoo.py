"""A short training of one of the Model Zoo's bundles, by its own configs."""

import shutil
from pathlib import Path

import numpy as np
from ignite.engine import Events
from monai.bundle import ConfigWorkflow

from compactseg.cli import main
from compactseg.own_modules import OwnModules
from tests.helpers import SHARED, blocks, save

# What makes each network small enough for a test.
SMALL = {
    "wholeBody_ct_segmentation": {"network_def#init_filters": 8, "validate#preprocessing#transforms#6#k_divisible": 8},
    "swin_unetr_btcv_segmentation": {"network_def#feature_size": 12, "network_def#window_size": 2},
}


def zoo_copy(name, folder):
    bundle = shutil.copytree(SHARED / "zoo" / name, Path(folder) / name, copy_function=shutil.copyfile)
    for each in (bundle, bundle / "configs"):
        each.chmod(0o755)
    return bundle


def prepared_copy(name, folder, size):
    """The bundle with its overlay, and the overrides for two steps and one validation on blocks of this size."""
    bundle = zoo_copy(name, folder)
    train = bundle / "configs" / "train.json"
    text = train.read_text().replace('"img_size": 96,', "")  # MONAI has dropped it
    train.write_text(text.replace("ITKReader", "NibabelReader"))
    main(["overlay", str(bundle)])
    files = zip(("image", "label"), blocks(0, [size] * 3), strict=True)
    affine = np.diag([1.5, 1.5, 2 if "swin" in name else 1.5, 1])
    case = {key: str(save(bundle / f"{key}.nii", array.astype("f4"), affine)) for key, array in files}
    batch = 4 if name == "wholeBody_ct_segmentation" and size == 96 else 1  # its own
    overrides = {"bundle_root": str(bundle), "val_interval": 1, "train#trainer#max_epochs": 1}
    overrides |= {"train#dataset#data": [case] * 2 * batch, "train#dataloader#batch_size": batch}
    overrides |= {
        "validate#dataset#data": [case],
        "train#dataloader#num_workers": 0,
        "validate#dataloader#num_workers": 0,
    }
    if size < 96:
        overrides |= SMALL[name] | {"validate#inferer#roi_size": [size] * 3}
        crop = {"_target_": "RandSpatialCropd", "keys": ["image", "label"], "roi_size": size}
        overrides |= {"train#random_transforms": [crop]}
    return bundle, overrides


def train_and_validate(bundle, configs, overrides):
    """Each step's loss, and then every metric."""
    files = [str(bundle / "configs" / f"{name}.json") for name in configs]
    found = []
    with OwnModules(bundle).in_reach():
        workflow = ConfigWorkflow(files, workflow_type="train", logging_file=False, **overrides)
        part = workflow.parser.get_parsed_content
        part("initialize" if "initialize" in workflow.parser else "training#0")
        engines = [part("validate#evaluator")]
        if "evaluate" not in configs:
            engines.insert(0, part("train#trainer"))
            engines[0].add_event_handler(
                Events.ITERATION_COMPLETED, lambda at: found.append(at.state.output[0]["loss"])
            )
        engines[0].run()
    return [float(each) for each in (*found, *(value for engine in engines for value in engine.state.metrics.values()))]
