"""A whole training: claim the folder, start or resume, and keep the trained bundle up to date after every epoch."""

from __future__ import annotations

import hashlib
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from ignite.engine import Events
from torch.optim.lr_scheduler import LRScheduler

from compactseg import processes
from compactseg.bundle.trained import TrainedBundle
from compactseg.bundle.upgrade import as_begun, parts_checksum, rebuilt_loss
from compactseg.bundle.weights import read_tensors, weights_bytes, weights_file
from compactseg.datasets.survey import Survey
from compactseg.devices import tuned
from compactseg.errors import InputError, silenced
from compactseg.evaluation.handlers import MEAN_DICE, Validator
from compactseg.files import sha256, user_path
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.stages import FOLDER
from compactseg.kernels.choice import forced
from compactseg.network import Segmenter
from compactseg.plan import Plan
from compactseg.settings import Settings
from compactseg.training.averaging import WeightAverage
from compactseg.training.folder import RunFolder
from compactseg.training.painting import write_painted_case
from compactseg.training.progress import Progress
from compactseg.training.start import Assignment, initialise
from compactseg.training.summary import announce
from compactseg.training.trainer import Trainer
from compactseg.training.usage import peak_memory


@dataclass(kw_only=True)
class TrainingRun:
    """Joins the parts that train.json makes. Nothing is written before `run`."""

    bundle_root: object
    output_dir: object
    settings: Settings
    survey: Survey | None
    plan: Plan
    network: Segmenter
    assignment: Assignment | None
    trainer: Trainer
    evaluator: ScanEvaluator
    lr_scheduler: LRScheduler
    best: dict[str, Any] = field(init=False, default_factory=lambda: {"dice": None, "epoch": 0})
    codebook_origin: str = field(init=False, default="")
    config: dict[str, Any] = field(default_factory=dict)  # train.json with the user's overrides

    def __post_init__(self) -> None:
        # MONAI's tools set a run's length on the trainer itself, as `train#trainer#max_epochs`.
        self.settings.epochs = self.trainer.state.max_epochs
        self.settings.iterations_per_epoch = self.trainer.state.epoch_length

    def run(self) -> None:
        survey = self.survey
        source = user_path(self.bundle_root, "bundle_root")
        if survey is None:
            raise InputError("--dataset_dir is needed")
        self.folder = RunFolder(user_path(self.output_dir, "output_dir"))
        if begun := self.folder.format_1_identity():
            self._take_up_format_1(begun["config of the parts"])
        self.bundle = TrainedBundle(source, self.folder.root, self.config, self.plan, survey, self.settings)
        self.average = WeightAverage(self.network, self.settings.averaging)
        self.clocks = (time.monotonic(), time.process_time())
        self.used_before: dict[str, float] = {}
        encoding = self.bundle.metadata["compactseg"]["encoding"]
        try:
            with forced(self.settings.kernels), tuned(self.trainer.state.device):
                if processes.on_first_rank(lambda: self._claim(encoding, survey)):
                    return
                self._restore(processes.on_first_rank(lambda: self._starting_state(encoding, survey)))
                self._train(survey)
        finally:
            self.folder.release()

    def _take_up_format_1(self, checksum: str) -> None:
        """Go on with the loss that the run began with, where the bundle's default has changed since."""
        if (config := as_begun(self.config, checksum)) != self.config:
            self.config = config
            self.trainer.use_loss(rebuilt_loss(config, self.plan, self.network))

    def _claim(self, encoding: str, survey: Survey) -> bool:
        settings = self.settings
        plan = self.plan
        starts = [settings.codebook_file, settings.finetune_from and weights_file(settings.finetune_from)]
        identity = {
            "encoding": encoding,
            **settings.schedule(),
            "batch_size": settings.batch_size * processes.world_size(),
            **{name: getattr(plan, name) for name in ("spacing", "patch_size", "filters", "modalities")},
            "data, its labels or its split": survey.digest,
            "starting weights or codebook": [file and sha256(file) for file in starts],
            "config of the parts": parts_checksum(self.config),
        }
        if plan.first_stage:
            identity["first stage"] = [
                plan.first_stage,
                hashlib.sha256(self.bundle.first_stage[f"{FOLDER}/models/model.pt"]).hexdigest(),
            ]
        split = {"train": [case.name for case in survey.training], "val": [case.name for case in survey.validation]}
        if self.folder.claim(identity, split):
            read_tensors(weights_file(self.folder.root))
            print(f"{self.folder.root}: this training has already finished; there is nothing to do.")
            return True
        announce(encoding, survey, plan, settings, self.trainer.state.device)
        return False

    def _starting_state(self, encoding: str, survey: Survey) -> dict[str, Any]:
        state = self.folder.load_checkpoint()
        if state is None:
            self.codebook_origin = initialise(self.network, encoding, self.assignment, survey, self.settings)
            self.average.update(0)
            state = self._state()
            print(f"Codebook: {self.codebook_origin}", flush=True)
        else:
            print(f"Resuming after epoch {state['epoch']} of {self.settings.epochs}.", flush=True)
        return state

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
            "seconds": before.get("seconds", 0) + time.monotonic() - self.clocks[0],
            "cpu_seconds": before.get("cpu_seconds", 0) + time.process_time() - self.clocks[1],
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
        self.trainer.state.iteration = state["epoch"] * self.settings.iterations_per_epoch

    def _train(self, survey: Survey) -> None:
        loader: Any = self.trainer.data_loader
        loader.batch_sampler.first_step = self.trainer.state.iteration
        if self.trainer.state.epoch < self.settings.epochs:  # else the run was stopped just short of its last act
            loader.dataset.cache = self.settings.cache_dir or self.folder.cache
            loader.dataset.fill_cache()
            if survey.painted:
                self.evaluator.dataset.data = processes.on_first_rank(lambda: self._paint_validation(survey))
            log_dir = self.folder.private / "tensorboard"
            progress = Progress(self.trainer, self.settings, log_dir) if processes.rank() == 0 else None
            self.trainer.add_event_handler(Events.ITERATION_COMPLETED, lambda e: self.average.update(e.state.iteration))
            self.trainer.add_event_handler(Events.EPOCH_COMPLETED, lambda: self._end_epoch(progress))
            try:
                self.trainer.run()
            finally:
                if progress:
                    progress.close()
        processes.on_first_rank(self._finish)

    def _paint_validation(self, survey: Survey) -> list[dict[str, Any]]:
        cases = enumerate(survey.validation)
        return [write_painted_case(self.folder.cache, *each, survey, self.plan).as_item() for each in cases]

    def _end_epoch(self, progress: Progress | None) -> None:
        epoch = self.trainer.state.epoch
        score = None
        plan = self.plan
        if epoch % self.settings.val_interval == 0 or epoch == self.settings.epochs:
            with self.average.applied():
                if self.survey and self.survey.validation:
                    with silenced():
                        self.evaluator.run(epoch)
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
        print(f"The trained bundle is {self.folder.root} (epoch {self.best['epoch']}{score}).", flush=True)


def _as_validated(plan: Plan, validator: Validator | None) -> Plan:
    """What the model does to ordinary scans is no reason for a warning, so it widens what the plan expects."""
    if plan.expected is None or validator is None:
        return plan
    found = [{each.id: 1000 * each.predicted_ml for each in score.structures} for score in validator.scores]
    volumes = [
        [
            float(f"{extreme([own, *(case.get(id_, 0) for case in found)]):.4g}")
            for extreme, own in zip((min, max), pair, strict=True)
        ]
        for id_, pair in zip(plan.label_ids, plan.expected.volumes, strict=True)
    ]
    confidence = round(float(np.mean(validator.confidences)), 4) if validator.confidences else None
    return replace(plan, expected=plan.expected._replace(volumes=volumes, confidence=confidence))
