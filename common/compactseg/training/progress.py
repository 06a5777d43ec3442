"""What a training shows while it runs: a progress bar and TensorBoard curves."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ignite.engine import Events
from tensorboardX import SummaryWriter
from tensorboardX.proto.event_pb2 import Event

from compactseg.progress_bars import progress_bar
from compactseg.training.trainer import Trainer

logger = logging.getLogger(__name__)

_LONG = 3600  # seconds
_VALIDATION = "validation/mean_dice"


def duration(seconds: float) -> str:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{seconds / size:.0f} {name}"


class Progress:
    """One bar over the whole run, so that the time left is the run's and not the epoch's."""

    def __init__(self, trainer: Trainer, log_dir: Path) -> None:
        self.trainer = trainer
        self.steps = trainer.state.max_epochs * trainer.state.epoch_length
        first_step = trainer.state.iteration
        self.readings: list[tuple[int, float]] = []  # the step and the time of the first two
        suffix = f".{first_step:09d}"  # or a restart within a second would write over the earlier file
        self.curves = SummaryWriter(str(log_dir), purge_step=first_step + 1, filename_suffix=suffix)
        self.bar = progress_bar("Training", self.steps, "step", initial=first_step, smoothing=0.02)
        self.losses: list[float] = []
        trainer.add_event_handler(Events.ITERATION_COMPLETED, self._step_done)

    def _step_done(self) -> None:
        for step, loss in self.trainer.new_losses.items():
            self.losses.append(loss)
            self.curves.add_scalar("train/loss", loss, step)
            self.bar.set_postfix(loss=f"{loss:.3f}", refresh=False)
        self.bar.update()
        if self.trainer.new_losses and len(self.readings) < 2:
            self._foretell()

    def _foretell(self) -> None:
        """The first steps are slow, as libraries warm up and compile, so the time counts from the first reading."""
        self.readings.append((self.trainer.state.iteration, time.monotonic()))
        steps, seconds = np.ptp(self.readings, 0)
        if steps and (left := seconds / steps * (self.steps - self.trainer.state.iteration)) > _LONG:
            logger.info("By its first steps, this training will take about %s.", duration(left))

    def epoch_done(self, title: str, score: float | None) -> None:
        state = self.trainer.state
        line = f"Epoch {state.epoch}/{state.max_epochs}: loss {sum(self.losses) / len(self.losses):.4f}"
        self.losses.clear()
        self.curves.add_scalar("train/learning_rate", self.trainer.optimizer.param_groups[0]["lr"], state.iteration)
        if score is not None:
            self.curves.add_scalar(_VALIDATION, score, state.iteration)
            line += f", {title} {score:.4f}"
        self.curves.flush()
        logger.info(line)

    def close(self) -> None:
        self.bar.close()
        self.curves.close()


def _events(path: Path) -> Iterator[Event]:
    """Each record is its length and a checksum, then an event and another checksum. A crash may cut the last short."""
    with open(path, "rb") as file:
        while length := int.from_bytes(file.read(12)[:8], "little"):
            record = file.read(length + 4)
            if len(record) == length + 4:
                yield Event.FromString(record[:length])


def validation_curve(bundle: Path) -> list[tuple[int, float]]:
    """The step and the Dice of each validation of a training. Of a step that was repeated, the last counts."""
    events = (event for path in sorted(bundle.glob("training/tensorboard/events.*")) for event in _events(path))
    points = {
        each.step: value.simple_value for each in events for value in each.summary.value if value.tag == _VALIDATION
    }
    return sorted(points.items())
