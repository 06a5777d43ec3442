"""A whole training: claim the folder, start or resume, and keep the trained bundle up to date after every epoch."""

from __future__ import annotations

import hashlib
import json
import time
from dataclasses import dataclass, field
from typing import Any

import torch
from ignite.engine import Events
from torch.nn.parallel import DistributedDataParallel
from torch.optim.lr_scheduler import LRScheduler

from compactseg import processes
from compactseg.bundle.live_config import definition, live_config
from compactseg.bundle.metadata import read_metadata
from compactseg.bundle.trained import TrainedBundle
from compactseg.bundle.weights import read_tensors, weights_file, write_weights
from compactseg.data.sides import mirrored_classes
from compactseg.data.survey import Survey
from compactseg.devices import has_bfloat16
from compactseg.errors import InputError, silenced
from compactseg.evaluation.handlers import MEAN_DICE
from compactseg.files import sha256, user_path
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.network import Segmenter
from compactseg.plan import Plan
from compactseg.settings import Settings
from compactseg.training.folder import RunFolder
from compactseg.training.progress import Progress
from compactseg.training.start import Assignment, initialise
from compactseg.training.trainer import Trainer
from compactseg.usage import peak_memory

_PARTS = ("codebook", "head", "decoder", "loss", "assignment", "network_def")


def describe(survey: Survey, plan: Plan, settings: Settings, **more: object) -> str:
    """The settings in force, a line each."""
    lines = {"cases": f"{len(survey.training)} for training, {len(survey.validation)} for validation"}
    lines |= plan.describe() | settings.schedule()
    if settings.mirror and mirrored_classes(plan.table.names) is None:
        lines["mirror"] = "off, as the label names don't all pair up into left and right"
    return "\n".join(f"  {name:<21}{value}" for name, value in (lines | more).items())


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
    config: dict[str, Any] = field(init=False, default_factory=live_config)

    def __post_init__(self) -> None:
        # MONAI's tools set a run's length on the trainer itself, as `train#trainer#max_epochs`.
        self.settings.epochs = self.trainer.state.max_epochs
        self.settings.iterations_per_epoch = self.trainer.state.epoch_length

    def run(self) -> None:
        if self.survey is None:
            raise InputError("--dataset_dir is needed")
        if processes.world_size() > 1 and not isinstance(self.trainer.network, DistributedDataParallel):
            raise InputError("several processes need configs/multi_gpu_train.json after train.json in --config_file")
        source = user_path(self.bundle_root, "bundle_root")
        self.folder = RunFolder(user_path(self.output_dir, "output_dir"))
        self.bundle = TrainedBundle(source, self.folder.root, self.config, self.plan, self.survey, self.settings)
        encoding, survey = read_metadata(source)["compactseg"]["encoding"], self.survey
        self.clocks, self.used_before = (time.monotonic(), time.process_time()), dict[str, float]()
        try:
            if processes.on_first_rank(lambda: self._claim(encoding, survey)):
                return
            self._restore(processes.on_first_rank(lambda: self._starting_state(encoding, survey)))
            self._train()
        finally:
            self.folder.release()

    def _claim(self, encoding: str, survey: Survey) -> bool:
        settings, device = self.settings, self.trainer.state.device
        starts = [settings.codebook_file, settings.finetune_from and weights_file(settings.finetune_from)]
        identity = {
            "encoding": encoding,
            **settings.schedule(),
            "batch_size": settings.batch_size * processes.world_size(),
            **{name: getattr(self.plan, name) for name in ("spacing", "patch_size", "filters", "modalities")},
            "data, its labels or its split": survey.digest,
            "starting weights or codebook": [file and sha256(file) for file in starts],
            "config of the parts": hashlib.sha256(json.dumps(definition(self.config, _PARTS)).encode()).hexdigest(),
        }
        split = {"train": [case.name for case in survey.training], "val": [case.name for case in survey.validation]}
        if self.folder.claim(identity, split):
            read_tensors(weights_file(self.folder.root))
            print(f"{self.folder.root}: this training has already finished; there is nothing to do.")
            return True
        precision = "bf16" if settings.amp and has_bfloat16(device) else "fp32"
        where = f"{device}, {precision}, {processes.world_size()} process(es)"
        print(f"Training {encoding}:\n{describe(survey, self.plan, settings, device=where)}", flush=True)
        if settings.preset == "nnunet" and device.type == "cpu":
            print("The preset nnunet is made for a GPU. On a CPU, --preset fast takes minutes.", flush=True)
        return False

    def _starting_state(self, encoding: str, survey: Survey) -> dict[str, Any]:
        state = self.folder.load_checkpoint()
        if state is None:
            self.codebook_origin = initialise(self.network, encoding, self.assignment, survey, self.settings)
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
        torch.set_rng_state(state["random"])
        self.best, self.codebook_origin = state["best"], state["codebook_origin"]
        self.used_before = state["usage"] if state["epoch"] else {}
        self.trainer.state.epoch = state["epoch"]
        self.trainer.state.iteration = state["epoch"] * self.settings.iterations_per_epoch

    def _train(self) -> None:
        loader: Any = self.trainer.data_loader
        loader.batch_sampler.first_step, loader.dataset.cache = self.trainer.state.iteration, self.folder.cache
        if self.trainer.state.epoch < self.settings.epochs:  # else the run was stopped just short of its last act
            processes.on_first_rank(loader.dataset.fill_cache)
            log_dir = self.folder.private / "tensorboard"
            progress = Progress(self.trainer, self.settings, log_dir) if processes.rank() == 0 else None
            self.trainer.add_event_handler(Events.EPOCH_COMPLETED, lambda: self._end_epoch(progress))
            try:
                self.trainer.run()
            finally:
                if progress:
                    progress.close()
        processes.on_first_rank(self._finish)

    def _end_epoch(self, progress: Progress | None) -> None:
        epoch, score = self.trainer.state.epoch, None
        due = epoch % self.settings.val_interval == 0 or epoch == self.settings.epochs
        if due and self.survey and self.survey.validation:
            with silenced():
                self.evaluator.run(epoch)
            score = self.evaluator.state.metrics[MEAN_DICE]
        processes.on_first_rank(lambda: self._save(epoch, score, due))
        if progress:
            progress.epoch_done(score)

    def _save(self, epoch: int, score: float | None, due: bool) -> None:
        # The checkpoint comes last: a run that dies before it repeats the epoch, and writes the bundle again.
        if due and (score is None or self.best["dice"] is None or score >= self.best["dice"]):
            self.best = {"dice": score, "epoch": epoch}
            self.bundle.write(self.network, dice=score, epoch=epoch, codebook_origin=self.codebook_origin)
        self.folder.save_checkpoint(epoch, self._state())

    def _finish(self) -> None:
        write_weights(self.folder.root / "models" / "model_final.pt", self.network)
        self.folder.finish(self._usage())
        score = "" if self.best["dice"] is None else f", validation Dice {self.best['dice']:.4f}"
        print(f"The trained bundle is {self.folder.root} (epoch {self.best['epoch']}{score}).", flush=True)
