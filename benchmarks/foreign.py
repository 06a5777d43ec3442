"""Sides with other tools' models. Those of nnU-Net run in its environment."""

import json
import os
from pathlib import Path

import numpy as np
import torch

import compactseg as cs
from benchmarks.meter import DEVICE, measure
from compactseg.cli import main
from tests.foreign.nnunet_folders import plans_for
from tests.foreign.zoo_bundle import make_zoo_bundle
from tests.helpers import save


def _trainer(side, classes, patch, folder, spacing=1.0, modalities=1):
    os.environ.update({f"nnUNet_{name}": folder for name in ("raw", "preprocessed", "results")}, nnUNet_compile="f")
    from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

    from compactseg.foreign.trainers.streamed_trainer import nnUNetTrainerLean, nnUNetTrainerStreamed
    from tests.foreign.in_nnunet import trainer_of

    kinds = {"nnU-Net": nnUNetTrainer, "compactseg": nnUNetTrainerStreamed, "lean": nnUNetTrainerLean}
    (cases := Path(folder) / "Dataset001_Bench" / "plans_3d_fullres").mkdir(parents=True, exist_ok=True)
    (cases / "case.b2nd").touch()  # it tells the kind of its cases by their ending
    return trainer_of(kinds[side], *plans_for(classes, patch, spacing, modalities))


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
    for name, content in zip(("plans", "dataset"), plans_for(145, 96, spacing), strict=True):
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
