"""What the bundles' configs name, beside the parts in `compactseg`. Stored bundles rely on every name in `__all__`."""

from __future__ import annotations

from typing import Any

import torch

from compactseg import processes
from compactseg.bundle.live_config import live_config, refuse_unused
from compactseg.bundle.metadata import read_plan
from compactseg.bundle.weights import trained_network, weights_file
from compactseg.data.scans import find_scans
from compactseg.data.survey import Survey, survey
from compactseg.devices import checked_device, default_device, place
from compactseg.errors import InputError, print_any_name, show_mistakes_briefly
from compactseg.evaluation.handlers import ScoreReporter, Validator, evaluation_items
from compactseg.files import user_path
from compactseg.inference.evaluator import ScanEvaluator, as_items
from compactseg.inference.saver import ResultSaver
from compactseg.inference.transforms import LoadScand, PrepareScand, RestoreLabelsd
from compactseg.plan import Plan, stored_plan
from compactseg.settings import Settings
from compactseg.training.optimizers import make_optimizer, make_scheduler
from compactseg.training.patches import PatchDataset, patch_loader
from compactseg.training.planning import make_plan
from compactseg.training.run import TrainingRun
from compactseg.training.trainer import Trainer, distribute

__all__ = [
    "LoadScand",
    "PatchDataset",
    "PrepareScand",
    "RestoreLabelsd",
    "ResultSaver",
    "ScanEvaluator",
    "ScoreReporter",
    "Settings",
    "Trainer",
    "TrainingRun",
    "Validator",
    "default_device",
    "distribute",
    "evaluation_items",
    "inference_items",
    "make_optimizer",
    "make_scheduler",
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


def start(device: object, *, seed: int | None = None) -> None:
    """A config's `initialize`. `monai.bundle.load` runs it too, so it needs no data and writes nothing."""
    print_any_name()
    show_mistakes_briefly()
    refuse_unused(live_config())
    processes.join(checked_device(device))
    if seed is not None:
        torch.manual_seed(Settings(seed=seed).seed)


def stop() -> None:
    """A config's `finalize`."""
    processes.leave()


def require(**paths: object) -> None:
    """Refuse to run without these paths. Building a config's components needs none, as MONAI's checks have none."""
    config = live_config()
    own_entries = isinstance(config.get("dataset", {}).get("data"), list)  # as MONAI's `dataset_data` property sets
    for option, value in paths.items():
        if not (option == "dataset_dir" and own_entries):
            user_path(value, option)


def survey_data(dataset_dir: object, settings: Settings) -> Survey | None:
    """The checked data set, or None where none is given."""
    return None if dataset_dir is None else processes.on_first_rank(lambda: survey(dataset_dir, settings))


def plan_training(survey: Survey | None, settings: Settings, stored: Any) -> Plan:
    """The plan for the data. Without data it is the bundle's own, so that `monai.bundle.load` builds its network."""
    own = stored_plan(stored)
    if survey is None:
        return own
    if settings.finetune_from is None:
        return make_plan(survey, settings)
    if not (settings.finetune_from / "configs" / "metadata.json").is_file():
        raise InputError(f"{settings.finetune_from}: --finetune_from needs the folder of a trained bundle")
    return make_plan(survey, settings, read_plan(settings.finetune_from))


def validation_items(survey: Survey | None) -> list[dict[str, Any]]:
    return as_items(survey.validation if survey else [])


def inference_items(dataset_dir: object, plan: Plan) -> list[dict[str, Any]]:
    return as_items([] if dataset_dir is None else find_scans(user_path(dataset_dir, "dataset_dir"), plan.in_channels))
