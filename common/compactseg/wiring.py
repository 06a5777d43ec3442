"""What the bundles' configs name, beside the parts in `compactseg`. Stored bundles rely on every name in `__all__`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import torch

from compactseg import processes
from compactseg.bundle.live_config import live_config, live_parser, refuse_unused
from compactseg.bundle.loading import load_pipeline
from compactseg.bundle.metadata import read_plan
from compactseg.bundle.trained import stage_folder
from compactseg.bundle.weights import trained_network, weights_file
from compactseg.datasets.scans import scan_items
from compactseg.datasets.survey import Survey, survey
from compactseg.devices import amp_pays_off, checked_device, default_device, keep_freed_memory, place, precision
from compactseg.errors import print_any_name, show_mistakes_briefly
from compactseg.evaluation.handlers import ScoreReporter, Validator, evaluation_items
from compactseg.files import user_path
from compactseg.imaging.sides import mirror_partners
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.saver import ResultSaver
from compactseg.inference.stages import Stage
from compactseg.inference.transforms import LoadScand, PrepareScand, RestoreLabelsd, ReviewLabelsd
from compactseg.plan import Plan, stored_plan
from compactseg.settings import Settings as PlainSettings
from compactseg.settings import switch
from compactseg.training import run
from compactseg.training.folder import RunFolder
from compactseg.training.optimizers import make_optimizer, make_scheduler
from compactseg.training.patches import PatchDataset, patch_loader
from compactseg.training.planning import plan_for
from compactseg.training.trainer import Trainer, distribute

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


class Settings(PlainSettings):
    """Training's options. A run that format 1 began in `output_dir` keeps that format's defaults."""

    def __init__(self, *, output_dir: object = None, **options: Any) -> None:
        output_dir = output_dir or live_config().get("output_dir")  # format 1's configs don't pass it
        begun = bool(output_dir) and RunFolder(user_path(output_dir, "output_dir")).format_1_identity() is not None
        super().__init__(**{"format_1": begun, **options})


class TrainingRun(run.TrainingRun):
    """A training that stores the config that built it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.config = self.config or live_config()


def _is_command_line() -> bool:
    return getattr(sys.modules["__main__"].__spec__, "name", None) == "monai.bundle.__main__"


def start(device: object, *, seed: int | None = None) -> None:
    """A config's `initialize`. `monai.bundle.load` runs it too, so it changes nothing in the caller's process."""
    if _is_command_line():
        print_any_name()
        show_mistakes_briefly()
    config = live_config()
    parser = live_parser()
    refuse_unused(config)
    checked_device(device)
    if parser and "network_def" in config and config.get("dataset_dir") is None:
        with torch.random.fork_rng(devices=[]):  # the parser keeps the network, for whoever asks next
            torch.default_generator.manual_seed(PlainSettings(seed=seed or 0).seed)
            parser.get_parsed_content("network_def")


def stop() -> None:
    """A config's `finalize`."""
    processes.leave()


def require(**paths: object) -> None:
    """The first step of a config's `run`: refuse to go on without these paths, join the other ranks, and seed.

    Building a config's components needs no paths, as MONAI's checks have none.
    """
    config = live_config()
    parser = live_parser()
    own_entries = isinstance(config.get("dataset", {}).get("data"), list)  # as MONAI's `dataset_data` property sets
    for option, value in paths.items():
        if not (option == "dataset_dir" and own_entries):
            user_path(value, option)
    if parser and "device" in config:
        processes.join(checked_device(parser.get_parsed_content("device")))
    if parser and "seed" in config:
        torch.manual_seed(PlainSettings(seed=parser.get_parsed_content("seed")).seed)
    if "training" in config and _is_command_line():
        keep_freed_memory()


def survey_data(dataset_dir: object, settings: PlainSettings) -> Survey | None:
    """The checked data set, or None where none is given."""
    return None if dataset_dir is None else survey(dataset_dir, settings)


def plan_training(survey: Survey | None, settings: PlainSettings, stored: Any, device: object = "cpu") -> Plan:
    """The plan for the data. Without data it is the bundle's own, so that `monai.bundle.load` builds its network."""
    own = stored_plan(stored)
    return own if survey is None else plan_for(survey, settings, precision(checked_device(device), settings.amp))


def bundle_plan(metadata: dict[str, Any], bundle_root: object) -> Plan:
    """MONAI Deploy has the metadata and no folder. MONAI Label has the folder, and doesn't read the metadata."""
    if "compactseg" in metadata:
        return stored_plan(metadata["compactseg"])
    return read_plan(user_path(bundle_root, "bundle_root"))


def first_stage(
    plan: Plan, bundle_root: object, device: object, *, amp: bool = True, settings: PlainSettings | None = None
) -> Stage | None:
    """The model that finds the region, if the plan has one."""
    if plan.first_stage is None:
        return None
    folder: Path = stage_folder(user_path(bundle_root, "bundle_root"), settings)
    options = {"device": device, "amp": settings.amp if settings else amp}
    return Stage(lambda: load_pipeline(folder, **options), plan.first_stage)


def mirror_classes(plan: Plan, wanted: bool | None) -> list[int] | None:
    """The inferer's `mirror`, if the user or else the plan wants the average with the mirrored scan."""
    return mirror_partners(plan.table) if switch("mirror_average", wanted, plan.mirror_average) else None


def validation_items(survey: Survey | None) -> list[dict[str, Any]]:
    return [case.as_item() for case in survey.validation] if survey else []


def inference_items(dataset_dir: object, plan: Plan) -> list[dict[str, Any]]:
    return [] if dataset_dir is None else scan_items(user_path(dataset_dir, "dataset_dir"), plan.modalities)
