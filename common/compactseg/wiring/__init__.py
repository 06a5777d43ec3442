"""What the bundles' configs name, beside the parts in `compactseg`. Stored bundles rely on every name in `__all__`."""

import importlib
from typing import Any

from compactseg.migration.configs import refuse_retired
from compactseg.terminal import take_over_monai_command

# Each is imported when it is first used, so that segmenting loads nothing of training.
_NAMES = {
    "bundle.metadata": "stored_plan",
    "bundle.start": "Start",
    "bundle.teaching": "teacher_for",
    "bundle.trained": "TrainedBundle",
    "bundle.weights": "trained_network",
    "datasets.targets": "Targets",
    "evaluation.cases": "evaluation_items",
    "evaluation.handlers": "ScoreReporter Validator",
    "inference.evaluator": "ScanEvaluator",
    "inference.postprocessing": "RestoreLabelsd ReviewLabelsd",
    "inference.preprocessing": (
        "CheckScand CorrectBiasd CropToContentd KeepRegiond LoadScand NormalizeScand ResampleScand WithoutLabels"
    ),
    "inference.saver": "ResultSaver",
    "kernels.devices": "amp_pays_off default_device",
    "presets": "preset",
    "training.brain_tissues": "ventricle_classes",
    "training.loader": "patch_loader",
    "training.memory": "Budget plan_memory",
    "training.objective": "training_loss",
    "training.optimizers": "RateSchedule make_optimizer",
    "training.painting": "painter_for",
    "training.patches": "PatchDataset",
    "training.random_transforms": "RandIntensityd RandMirrord RandPatchd RandRescand",
    "training.run": "TrainingRun",
    "training.trainer": "Trainer",
    "wiring.inference": "bundle_plan first_stage inference_items",
    "wiring.lifecycle": "begin finalize initialize running_config",
    "wiring.training": "placed_network plan_training survey_data validation_items",
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    take_over_monai_command()
    refuse_retired(name)
    if name not in _MODULES:
        raise AttributeError(f"compactseg.wiring has no {name}")
    return getattr(importlib.import_module(f"compactseg.{_MODULES[name]}"), name)
