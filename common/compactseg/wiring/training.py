"""What a train.json names, to come to the same training as the other doors."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch.optim.lr_scheduler import LRScheduler

from compactseg.bundle.metadata import stored_plan
from compactseg.bundle.source import BundleSource
from compactseg.compat.runs import named_format, settings_of_run
from compactseg.datasets.survey import Survey
from compactseg.datasets.survey import survey as survey_of
from compactseg.errors import InputError
from compactseg.files import user_path
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.networks.segmenter import Segmenter
from compactseg.options.declaration import unknown_option
from compactseg.options.training import TrainingOptions
from compactseg.plan import Plan
from compactseg.settings import Settings as CoreSettings
from compactseg.training.run import TrainingParts
from compactseg.training.start import Assignment
from compactseg.training.trainer import Trainer
from compactseg.values import switch
from compactseg.wiring.running_config import running_config, running_value
from compactseg.workflows.planning import plan_for
from compactseg.workflows.train import run_training


class Settings(CoreSettings):
    """A training's settings, from its options by their names. A config reads each back by that name too."""

    def __init__(self, *, output_dir: object = None, bit_code: bool = False, **given: Any) -> None:
        asked_format, given = named_format(given)
        # Released configs don't all pass these two.
        output_dir = output_dir or running_value("output_dir")
        given.setdefault("device", running_value("device"))
        options = TrainingOptions.of(**given)
        if options.overrides:
            raise unknown_option(min(options.overrides), options.values())
        output = user_path(output_dir, "output_dir") if output_dir else None
        resolved = settings_of_run(options, output, bit_code=switch("bit_code", bit_code), format_version=asked_format)
        super().__init__(**vars(resolved))

    def __getattr__(self, name: str) -> Any:
        if name not in TrainingOptions().values():
            raise AttributeError(name)
        if name in vars(self.recipe) and name not in ("filters", "mirror_average"):  # planning decides those two
            return getattr(self.recipe, name)
        return self.options.values()[name]


def survey_data(dataset_dir: object, settings: CoreSettings) -> Survey | None:
    """The checked data set, or None where none is given."""
    return None if dataset_dir is None else survey_of(dataset_dir, settings)


def plan_training(survey: Survey | None, settings: CoreSettings, stored: Any, device: object = None) -> Plan:
    """The plan for the data. Without data it is the bundle's own, so that `monai.bundle.load` builds its network.

    `device` is accepted for the configs that pass it. The settings have the same one.
    """
    own = stored_plan(stored)
    return own if survey is None else plan_for(survey, settings)


def validation_items(survey: Survey | None) -> list[dict[str, Any]]:
    return [case.as_item() for case in survey.validation] if survey else []


@dataclass(kw_only=True)
class TrainingRun:
    """The parts that train.json has built. Nothing is read or written before `run`."""

    bundle_root: object
    output_dir: object
    settings: CoreSettings
    survey: Survey | None
    plan: Plan
    network: Segmenter
    assignment: Assignment | None
    trainer: Trainer
    evaluator: ScanEvaluator
    lr_scheduler: LRScheduler
    config: dict[str, Any] = field(default_factory=running_config)  # train.json with the user's overrides

    def run(self) -> None:
        if self.survey is None:
            raise InputError("--dataset_dir is needed")
        parts = TrainingParts(
            settings=self.settings,
            survey=self.survey,
            plan=self.plan,
            network=self.network,
            assignment=self.assignment,
            trainer=self.trainer,
            evaluator=self.evaluator,
            lr_scheduler=self.lr_scheduler,
        )
        source = BundleSource.read(user_path(self.bundle_root, "bundle_root"))
        run_training(parts, source, self.config, user_path(self.output_dir, "output_dir"))
