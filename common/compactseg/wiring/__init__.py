"""What the bundles' configs name, beside the parts in `compactseg`. Stored bundles rely on every name in `__all__`."""

from compactseg.bundle.metadata import stored_plan
from compactseg.bundle.weights import trained_network, weights_file
from compactseg.evaluation.handlers import ScoreReporter, Validator, evaluation_items
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.saver import ResultSaver
from compactseg.inference.transforms import LoadScand, PrepareScand, RestoreLabelsd, ReviewLabelsd
from compactseg.kernels.devices import amp_pays_off, default_device, place
from compactseg.training.optimizers import make_optimizer, make_scheduler
from compactseg.training.patches import PatchDataset, patch_loader
from compactseg.training.trainer import Trainer, distribute
from compactseg.wiring.inference import bundle_plan, first_stage, inference_items, mirror_classes
from compactseg.wiring.lifecycle import require, start, stop
from compactseg.wiring.training import Settings, TrainingRun, plan_training, survey_data, validation_items

__all__ = [
    "LoadScand",
    "PatchDataset",
    "PrepareScand",
    "RestoreLabelsd",
    "ResultSaver",
    "ReviewLabelsd",
    "ScanEvaluator",
    "ScoreReporter",
    "Settings",
    "Trainer",
    "TrainingRun",
    "Validator",
    "amp_pays_off",
    "bundle_plan",
    "default_device",
    "distribute",
    "evaluation_items",
    "first_stage",
    "inference_items",
    "make_optimizer",
    "make_scheduler",
    "mirror_classes",
    "patch_loader",
    "place",
    "plan_training",
    "require",
    "start",
    "stop",
    "stored_plan",
    "survey_data",
    "trained_network",
    "validation_items",
    "weights_file",
]
