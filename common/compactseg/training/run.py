"""A whole training: claim the folder, start or resume, and keep the trained bundle up to date after every epoch."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from ignite.engine import Events
from torch.optim.lr_scheduler import LRScheduler

from compactseg import processes
from compactseg.datasets.survey import Survey
from compactseg.errors import held_warnings
from compactseg.evaluation.handlers import MEAN_DICE, Validator
from compactseg.formats.tensors import read_tensors, weights_bytes
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.inferer import StreamedInferer
from compactseg.kernels.choice import forced
from compactseg.kernels.devices import return_freed_memory, tuned
from compactseg.networks.lean.backbones import lean, unet_layers
from compactseg.networks.segmenter import Segmenter
from compactseg.plan import Plan
from compactseg.settings import Settings
from compactseg.training.averaging import WeightAverage
from compactseg.training.folder import RunFolder
from compactseg.training.memory import plan_memory
from compactseg.training.painting import write_painted_case
from compactseg.training.progress import Progress
from compactseg.training.start import Assignment, Pretrained, initialise
from compactseg.training.summary import announce
from compactseg.training.trainer import Trainer
from compactseg.training.usage import peak_memory
from compactseg.workers import memory_limit

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TrainingParts:
    """What a training is made of, whether Python or a bundle's train.json has built it."""

    settings: Settings
    survey: Survey
    plan: Plan
    network: Segmenter
    assignment: Assignment | None
    trainer: Trainer
    evaluator: ScanEvaluator
    lr_scheduler: LRScheduler


class BundleWriter(Protocol):
    """Where a run leaves its results."""

    encoding: str

    def write(self, network: Segmenter, plan: Plan, *, dice: float | None, epoch: int, codebook_origin: str) -> None:
        """Write the whole trained bundle."""

    def write_file(self, name: str, content: bytes | str) -> None:
        """Write one more file into it."""


class TrainingRun:
    """Runs a training in its folder. Nothing is written before `run`."""

    def __init__(
        self, parts: TrainingParts, folder: RunFolder, bundle: BundleWriter, pretrained: Pretrained | None
    ) -> None:
        self.settings = parts.settings
        self.survey = parts.survey
        self.plan = parts.plan
        self.network = parts.network
        self.assignment = parts.assignment
        self.trainer = parts.trainer
        self.evaluator = parts.evaluator
        self.lr_scheduler = parts.lr_scheduler
        self.folder = folder
        self.bundle = bundle
        self.pretrained = pretrained
        self.average = WeightAverage(parts.network, parts.settings.recipe.averaging)
        self.best: dict[str, Any] = {"dice": None, "epoch": 0}
        self.codebook_origin = ""
        self.started = time.monotonic()
        self.started_on_cpu = time.process_time()
        self.used_before: dict[str, float] = {}

    def run(self, identity: dict[str, Any]) -> None:
        """`identity` is all that decides the result. A folder that holds a run with another is refused."""
        try:
            with forced(self.settings.options.machine.kernels or "auto"), tuned(self.trainer.state.device):
                has_finished = processes.on_first_rank(lambda: self._claim(identity))
                if not has_finished:
                    self._restore(processes.on_first_rank(self._starting_state))
                    self._train()
                    processes.on_first_rank(self._finish)
        finally:
            self.folder.release()

    def _claim(self, identity: dict[str, Any]) -> bool:
        survey = self.survey
        split = {"train": [case.name for case in survey.training], "val": [case.name for case in survey.validation]}
        if self.folder.claim(identity, split, self.settings.options.plan.memory):
            read_tensors(self.folder.root / "models" / "model.pt")
            logger.info("%s: this training has already finished; there is nothing to do.", self.folder.root)
            return True
        announce(self.bundle.encoding, survey, self.plan, self.settings)
        return False

    def _starting_state(self) -> dict[str, Any]:
        state = self.folder.load_checkpoint()
        if state is not None:
            logger.info("Resuming after epoch %d of %d.", state["epoch"], self.settings.recipe.epochs)
            return state
        self.codebook_origin = initialise(self.network, self.assignment, self.survey, self.settings, self.pretrained)
        self.average.update(0)
        logger.info("Codebook: %s", self.codebook_origin)
        return self._state()

    def _state(self) -> dict[str, Any]:
        return {
            "epoch": self.trainer.state.epoch,
            "network": {key: tensor.cpu() for key, tensor in self.network.state_dict().items()},
            "optimizer": self.trainer.optimizer.state_dict(),
            "lr_scheduler": self.lr_scheduler.state_dict(),
            "average": [each.cpu() for each in self.average.means],
            "loss_scaler": self.trainer.loss_scaler.state_dict(),
            "random": torch.get_rng_state(),
            "best": self.best,
            "codebook_origin": self.codebook_origin,
            "usage": self._usage(),
        }

    def _usage(self) -> dict[str, float]:
        """Over all the starts of this run, without the epochs that were lost."""
        before = self.used_before
        return {
            "seconds": before.get("seconds", 0) + time.monotonic() - self.started,
            "cpu_seconds": before.get("cpu_seconds", 0) + time.process_time() - self.started_on_cpu,
            "peak_memory": max(before.get("peak_memory", 0), peak_memory(self.trainer.state.device)),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self.trainer.optimizer.load_state_dict(state["optimizer"])
        self.lr_scheduler.load_state_dict(state["lr_scheduler"])
        self.average.load(state.get("average", []))
        if state.get("loss_scaler"):
            self.trainer.loss_scaler.load_state_dict(state["loss_scaler"])
        torch.set_rng_state(state["random"])
        self.best = state["best"]
        self.codebook_origin = state["codebook_origin"]
        self.used_before = state["usage"] if state["epoch"] else {}
        self.trainer.state.epoch = state["epoch"]
        self.trainer.state.iteration = state["epoch"] * self.settings.recipe.iterations_per_epoch

    def _train(self) -> None:
        steps = range(self.trainer.state.iteration, self.settings.steps)
        if not steps:  # the run was stopped just short of its last act
            return
        loader: Any = self.trainer.data_loader
        loader.batch_sampler.steps = steps
        loader.dataset.cache = self.settings.options.machine.cache_dir or self.folder.cache
        with memory_limit(self.settings.options.plan.memory):
            loader.dataset.fill_cache()
        self._fit_into_memory()
        if self.survey.painted:
            self.evaluator.dataset.data = processes.on_first_rank(self._paint_validation)
        log_dir = self.folder.private / "tensorboard"
        progress = Progress(self.trainer, self.settings, log_dir) if processes.rank() == 0 else None
        self.trainer.add_event_handler(Events.ITERATION_COMPLETED, lambda e: self.average.update(e.state.iteration))
        self.trainer.add_event_handler(Events.EPOCH_COMPLETED, lambda: self._end_epoch(progress))
        try:
            self.trainer.run()
        finally:
            if progress:
                progress.close()

    def _fit_into_memory(self) -> None:
        memory = plan_memory(self.plan, self.survey, self.settings)
        self.trainer.use_way(memory.way)
        if memory.way.lean and self.evaluator.network is self.network and unet_layers(self.network.backbone):
            self.evaluator.network = lean(self.network)
        if (
            self.plan.mirror_average
            and not memory.mirrors_in_validation
            and isinstance(self.evaluator.inferer, StreamedInferer)
        ):
            self.evaluator.inferer.mirror = None
        return_freed_memory()

    def _validate(self, epoch: int) -> None:
        """Neither it nor the next step has a use for what the other has left behind."""
        self.trainer.optimizer.zero_grad()
        return_freed_memory()
        with held_warnings():
            self.evaluator.run(epoch)
        self.evaluator.state.output = None
        return_freed_memory()

    def _paint_validation(self) -> list[dict[str, Any]]:
        cases = enumerate(self.survey.validation)
        return [write_painted_case(self.folder.cache, *each, self.survey, self.plan).as_item() for each in cases]

    def _end_epoch(self, progress: Progress | None) -> None:
        epoch = self.trainer.state.epoch
        score = None
        plan = self.plan
        if epoch % self.settings.val_interval == 0 or epoch == self.settings.recipe.epochs:
            with self.average.applied():
                if self.survey.validation:
                    self._validate(epoch)
                    score = self.evaluator.state.metrics[MEAN_DICE]
                    plan = _as_validated(plan, self.evaluator.state.metric_details.get("validator"))
                processes.on_first_rank(lambda: self._keep_if_best(epoch, score, plan))
        # The checkpoint comes last: a run that dies before it repeats the epoch, and writes the bundle again.
        processes.on_first_rank(lambda: self.folder.save_checkpoint(epoch, self._state()))
        if progress:
            progress.epoch_done(score)

    def _keep_if_best(self, epoch: int, score: float | None, plan: Plan) -> None:
        if score is None or self.best["dice"] is None or score >= self.best["dice"]:
            self.best = {"dice": score, "epoch": epoch}
            self.bundle.write(self.network, plan, dice=score, epoch=epoch, codebook_origin=self.codebook_origin)

    def _finish(self) -> None:
        with self.average.applied():
            self.bundle.write_file("models/model_final.pt", weights_bytes(self.network))
        self.folder.finish(self._usage())
        score = "" if self.best["dice"] is None else f", validation Dice {self.best['dice']:.4f}"
        logger.info("The trained bundle is %s (epoch %d%s).", self.folder.root, self.best["epoch"], score)


def _as_validated(plan: Plan, validator: Validator | None) -> Plan:
    """What the model does to ordinary scans is no reason for a warning, so it widens what the plan expects."""
    if plan.expected is None or validator is None:
        return plan
    cases = [{each.id: 1000 * each.predicted_ml for each in score.structures} for score in validator.scores]
    volumes = []
    for id_, (least, most) in zip(plan.label_ids, plan.expected.volumes, strict=True):
        predicted = [case.get(id_, 0) for case in cases]
        volumes.append([float(f"{each:.4g}") for each in (min([least, *predicted]), max([most, *predicted]))])
    confidence = _mean([each.confidence for each in validator.certainties])
    agreement = _mean([each.agreement for each in validator.certainties if each.agreement is not None])
    return replace(plan, expected=plan.expected._replace(volumes=volumes, confidence=confidence, agreement=agreement))


def _mean(values: list[float]) -> float | None:
    return round(math.fsum(values) / len(values), 4) if values else None
