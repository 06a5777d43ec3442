"""A whole training: claim the folder, start or resume, and keep the trained bundle up to date after every epoch."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import torch
from ignite.engine import Events
from monai.utils import is_scalar
from torch import nn
from torch.optim.lr_scheduler import LRScheduler

from compactseg import processes
from compactseg.datasets.survey import Survey
from compactseg.errors import InputError, held_warnings
from compactseg.evaluation.handlers import MEAN_DICE, Validator
from compactseg.files import user_path
from compactseg.formats.tensors import read_tensors, weights_bytes
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.kernels.choice import forced
from compactseg.kernels.devices import limited, return_freed_memory, tuned
from compactseg.plan import Plan
from compactseg.training.averaging import WeightAverage
from compactseg.training.folder import RunFolder
from compactseg.training.memory import Budget
from compactseg.training.patches import PatchDataset
from compactseg.training.progress import Progress
from compactseg.training.trainer import Trainer
from compactseg.training.usage import peak_memory
from compactseg.workers import memory_limit

logger = logging.getLogger(__name__)


class BundleWriter(Protocol):
    """Where a run leaves its results."""

    survey: Survey
    plan: Plan

    def identity(self) -> dict[str, Any]:
        """All that decides the result. A folder that holds a run with another is refused."""

    def announce(self) -> None:
        """Log the settings in force."""

    def write(self, network: nn.Module, plan: Plan, *, metrics: dict[str, float], epoch: int, codebook: str) -> None:
        """Write the whole trained bundle."""

    def write_file(self, name: str, content: bytes | str) -> None:
        """Write one more file into it."""


@dataclass(kw_only=True, eq=False)
class TrainingRun:
    """Runs a training in its folder. Nothing is written before `run`.

    Args:
        output_dir: becomes the trained bundle.
        bundle: writes that.
        network: the module whose weights are stored.
        start: prepares it for the first step, and says where its codebook came from.
        dataset: the trainer's.
        trainer: takes the steps.
        evaluator: its key metric picks the best weights.
        lr_scheduler: its state is stored with the optimiser's.
        budget: has the kernels to use, and the memory that preprocessing may take.
        val_interval: the epochs between validations. The last epoch is always validated.
        averaging: validate and store the average of the weights over about so many steps.
        cache_dir: for the preprocessed cases. By default they lie in the run's folder until it ends.
    """

    output_dir: object
    bundle: BundleWriter
    network: nn.Module
    start: Callable[[], str]
    dataset: PatchDataset
    trainer: Trainer
    evaluator: ScanEvaluator
    lr_scheduler: LRScheduler
    budget: Budget
    val_interval: int = 1
    averaging: int = 0
    cache_dir: Path | None = None

    def __post_init__(self) -> None:
        self.folder = RunFolder(user_path(self.output_dir, "output_dir"))
        self.average = WeightAverage(self.network, self.averaging)
        self.key_metric = self.evaluator.state.key_metric_name
        self.title = "validation Dice" if self.key_metric == MEAN_DICE else self.key_metric
        self.best: dict[str, Any] = {"score": None, "epoch": 0}
        self.codebook_origin = ""
        self.started = time.monotonic()
        self.started_on_cpu = time.process_time()
        self.used_before: dict[str, float] = {}

    def run(self) -> None:
        try:
            device = self.trainer.state.device
            with forced(self.budget.kernels or "auto"), tuned(device), limited(device, self.budget.tensor_bytes):
                has_finished = processes.on_first_rank(self._claim)
                if not has_finished:
                    self._restore(processes.on_first_rank(self._starting_state))
                    self._train()
                    processes.on_first_rank(self._finish)
        finally:
            self.folder.release()

    def _claim(self) -> bool:
        survey = self.bundle.survey
        split = {"train": [case.name for case in survey.training], "val": [case.name for case in survey.validation]}
        if self.folder.claim(self.bundle.identity(), split, self.budget.gib):
            read_tensors(self.folder.root / "models" / "model.pt")
            logger.info("%s: this training has already finished; there is nothing to do.", self.folder.root)
            return True
        self.bundle.announce()
        return False

    def _starting_state(self) -> dict[str, Any]:
        state = self.folder.load_checkpoint()
        if state is not None:
            logger.info("Resuming after epoch %d of %d.", state["epoch"], self.trainer.state.max_epochs)
            return state
        self.codebook_origin = self.start()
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
        self.average.load(state["average"])
        if state["loss_scaler"]:
            self.trainer.loss_scaler.load_state_dict(state["loss_scaler"])
        torch.set_rng_state(state["random"])
        self.best = state["best"]
        self.codebook_origin = state["codebook_origin"]
        self.used_before = state["usage"] if state["epoch"] else {}
        self.trainer.state.epoch = state["epoch"]
        self.trainer.state.iteration = state["epoch"] * self.trainer.state.epoch_length

    def _train(self) -> None:
        self.dataset.first_step = self.trainer.state.iteration
        if not self.dataset:  # the run was stopped just short of its last act
            return
        with memory_limit(self.budget.gib):
            self.dataset.fill_cache(Path(self.cache_dir or self.folder.cache))
        return_freed_memory()
        progress = Progress(self.trainer, self.folder.private / "tensorboard") if processes.rank() == 0 else None
        self.trainer.add_event_handler(Events.ITERATION_COMPLETED, lambda e: self.average.update(e.state.iteration))
        self.trainer.add_event_handler(Events.EPOCH_COMPLETED, lambda: self._end_epoch(progress))
        try:
            self.trainer.run()
        finally:
            if progress:
                progress.close()

    def _validate(self, epoch: int) -> dict[str, float]:
        """The metrics that are numbers. Neither it nor the next step has a use for what the other has left behind."""
        self.trainer.free_memory()
        return_freed_memory()
        with held_warnings():  # doubts about a half-trained model's results are no news
            self.evaluator.run(epoch)
        self.evaluator.state.output = None
        return_freed_memory()
        metrics = self.evaluator.state.metrics
        if self.key_metric and not is_scalar(metrics[self.key_metric]):
            raise InputError(f"the key metric {self.key_metric} must be one number, to pick the best weights by")
        return {name: float(each) for name, each in metrics.items() if is_scalar(each) and math.isfinite(each)}

    def _end_epoch(self, progress: Progress | None) -> None:
        epoch = self.trainer.state.epoch
        metrics: dict[str, float] = {}
        if epoch % self.val_interval == 0 or epoch == self.trainer.state.max_epochs:
            with self.average.applied():
                if self.bundle.survey.validation:
                    metrics = self._validate(epoch)
                processes.on_first_rank(lambda: self._keep_if_best(epoch, metrics))
        # The checkpoint comes last: a run that dies before it repeats the epoch, and writes the bundle again.
        processes.on_first_rank(lambda: self.folder.save_checkpoint(epoch, self._state()))
        if progress:
            progress.epoch_done(self.title, metrics.get(self.key_metric))

    def _keep_if_best(self, epoch: int, metrics: dict[str, float]) -> None:
        score = metrics.get(self.key_metric)
        if score is None or self.best["score"] is None or not self.evaluator.metric_cmp_fn(self.best["score"], score):
            self.best = {"score": score, "epoch": epoch}
            plan = _as_validated(self.bundle.plan, self.evaluator.state.metric_details.get("validator"))
            self.bundle.write(self.network, plan, metrics=metrics, epoch=epoch, codebook=self.codebook_origin)

    def _finish(self) -> None:
        with self.average.applied():
            if not self.best["epoch"]:  # a handler has ended the training before its first validation
                self._keep_if_best(self.trainer.state.epoch, {})
            self.bundle.write_file("models/model_final.pt", weights_bytes(self.network))
        self.folder.finish(self._usage())
        score = "" if self.best["score"] is None else f", {self.title} {self.best['score']:.4f}"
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
