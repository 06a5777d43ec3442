"""The training engine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from ignite.engine import Events
from monai.engines import IterationEvents, SupervisedTrainer
from monai.inferers import Inferer, SimpleInferer
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from compactseg.encoding.losses import HeadLoss
from compactseg.errors import InputError, is_out_of_memory, warn
from compactseg.kernels.devices import autocast, checked_device, memory_format, place, precision, sent
from compactseg.networks.lean.backbones import lean, unet_layers
from compactseg.networks.lean.stepping import has_independent_samples, levels_of, sample_by_sample
from compactseg.networks.segmenter import Segmenter
from compactseg.processes import world_size
from compactseg.training.compiling import Compiled, compiling_pays_off
from compactseg.training.memory import Way
from compactseg.training.replaying import Replay

MAX_GRADIENT_NORM = 12.0
_STEPS_A_WAIT = 25
_WITHIN_THE_PASSES = (IterationEvents.FORWARD_COMPLETED, IterationEvents.LOSS_COMPLETED)
_ADVICE = "The checkpoints so far are kept. Try a lower --learning_rate, or --amp false, with a new --output_dir"


class Trainer(SupervisedTrainer):
    """MONAI's trainer with what the recipe adds: mixed precision on any device, and clipped, finite gradients.

    A step doesn't wait for the device, except for the loss scaler of fp16. The losses are read every few steps, and at
    the end of each epoch. The output has a "pred" and a "label" only if there is a postprocessing or a metric to take
    them. `way` says how a step saves memory. By default, `compile` holds for a long run on a GPU that isn't lean,
    unless the backbone is our own U-Net. An NVIDIA card replays that one's passes as a graph, where nothing of the
    user's runs inside them.

    Attributes:
        new_losses: those that were read in the last step, by their steps' numbers.
    """

    def __init__(
        self,
        *,
        device: object,
        max_epochs: int,
        epoch_length: int,
        train_data_loader: DataLoader,
        network: Segmenter,
        optimizer: torch.optim.Optimizer,
        loss_function: nn.Module,
        inferer: Inferer | None = None,
        postprocessing: Any = None,
        key_train_metric: dict[str, Any] | None = None,
        additional_metrics: dict[str, Any] | None = None,
        train_handlers: Sequence[Any] | None = None,
        amp: bool = True,
        way: Way | None = None,
        compile: bool | None = None,
    ) -> None:
        target = checked_device(device)
        way = way or Way()
        self.shows_predictions = bool(key_train_metric or getattr(postprocessing, "transforms", postprocessing))
        splits = (
            levels_of(loss_function) is not None and has_independent_samples(network) and not self.shows_predictions
        )
        if way.one_at_a_time and not splits:
            warn("this training needs its whole batch at once, so a step takes more memory than was planned")
        self.one_at_a_time = way.one_at_a_time and splits
        place(network, target)
        self._given_network = network
        if way.lean and (way.recompute or unet_layers(network.backbone)):  # checkpoints would only cost time
            network = lean(network, recompute=way.recompute)
        if compile is None:
            steps = max_epochs * epoch_length
            compile = not way.lean and compiling_pays_off(network, target, precision(target, amp), steps)
        self.compiled = Compiled(network) if compile else None
        network = self.compiled.network if self.compiled else network
        super().__init__(
            target,
            max_epochs,
            train_data_loader,
            DistributedDataParallel(network, broadcast_buffers=False) if world_size() > 1 else network,
            optimizer,
            loss_function.to(target),
            epoch_length=epoch_length,
            inferer=inferer,
            postprocessing=postprocessing if self.shows_predictions else None,
            key_train_metric=key_train_metric or None,
            additional_metrics=additional_metrics,
            train_handlers=train_handlers,
            decollate=self.shows_predictions,
        )
        is_plain = type(self.inferer) is SimpleInferer and not self.shows_predictions and not self.compiled
        replays = target.type == "cuda" and world_size() == 1 and is_plain and unet_layers(network.backbone)
        self.replay = Replay(nn.ModuleList([network, loss_function]), target) if replays else None
        self.mixed = amp  # MONAI's own `amp` always means fp16 on CUDA
        self.loss_scaler = torch.GradScaler(target.type, enabled=precision(target, amp) == torch.float16)
        for part in loss_function.modules():
            if isinstance(part, HeadLoss):
                part.checks_target = False  # the patches hold classes, and nothing else
        self.logger.disabled = True  # the progress bar and the final message say it all
        self.new_losses: dict[int, float] = {}
        self._unread: dict[int, torch.Tensor] = {}
        self.add_event_handler(Events.TERMINATE | Events.TERMINATE_SINGLE_EPOCH, lambda *_, **__: self._read_losses())

    def run(self) -> None:
        with (
            self._given_network.register_state_dict_post_hook(_require_finite),
            self.network.register_state_dict_post_hook(_require_finite),
        ):
            try:
                super().run()
            finally:
                self.free_memory()

    def free_memory(self) -> None:
        """What the steps hold between them. The next one takes it again."""
        self.optimizer.zero_grad()
        if self.replay:
            self.replay.release()

    def _iteration(self, engine: Any, batchdata: dict[str, torch.Tensor]) -> Any:
        step = partial(self._step, engine, batchdata)
        try:
            return self.compiled.run(step) if self.compiled else step()
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            batch, _, *patch = batchdata["image"].shape
            raise InputError(
                f"{engine.state.device} ran out of memory at step {engine.state.iteration}. Lower --batch_size (now "
                f"{batch}) or --patch_size (now {patch}), or let --memory GiB plan them, with a new --output_dir"
            ) from None

    def _forward(self, image: torch.Tensor) -> Any:
        with autocast(self.state.device, self.mixed):
            return self.inferer(image, self.network)

    def _backward(self, loss: torch.Tensor) -> None:
        self.loss_scaler.scale(loss).backward()

    def _whole_batch(self, image: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        output = self._forward(image)
        self.fire_event(IterationEvents.FORWARD_COMPLETED)
        with autocast(self.state.device, self.mixed):
            loss = self.loss_function(output, target)
        self.state.output = [{"loss": loss.detach()}]
        if self.shows_predictions:
            finest = output if isinstance(output, torch.Tensor) else output[0]
            self.state.output = {"loss": loss.detach(), "image": image, "label": target, "pred": finest.detach()}
            del finest
        del output
        self.fire_event(IterationEvents.LOSS_COMPLETED)
        self._backward(loss)
        return loss

    def _sample_by_sample(self, image: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        levels = levels_of(self.loss_function)
        assert levels is not None
        loss = sample_by_sample(self.network, self._forward, levels, image, target, self._backward)
        self.fire_event(IterationEvents.FORWARD_COMPLETED)
        self.state.output = [{"loss": loss}]
        self.fire_event(IterationEvents.LOSS_COMPLETED)
        return loss

    def _passes(self, image: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        work = self._sample_by_sample if self.one_at_a_time else self._whole_batch
        if not self.replay or any(map(self._event_handlers.get, _WITHIN_THE_PASSES)):
            return work(image, target)
        loss = self.replay(work, image, target).detach()
        self.state.output = [{"loss": loss}]
        return loss

    def _step(self, engine: Any, batchdata: dict[str, torch.Tensor]) -> Any:
        device = engine.state.device
        scaler = self.loss_scaler
        image = sent(batchdata["image"], device).to(memory_format=memory_format(device))
        self.network.train()
        self.optimizer.zero_grad()
        target = sent(batchdata["label"], device)
        loss = self._passes(image, target)
        engine.fire_event(IterationEvents.BACKWARD_COMPLETED)
        scaler.unscale_(self.optimizer)
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), MAX_GRADIENT_NORM)
        # In fp16 a gradient that overflows is no fault: the scaler skips that step, and lowers its scale.
        step = engine.state.iteration
        self._unread[step] = loss.detach() + (0 if scaler.is_enabled() else 0 * norm)
        self.new_losses = {}
        if device.type == "cpu" or len(self._unread) == _STEPS_A_WAIT or step % engine.state.epoch_length == 0:
            self._read_losses()
        scaler.step(self.optimizer)
        scaler.update()
        engine.fire_event(IterationEvents.MODEL_COMPLETED)
        return engine.state.output

    def _read_losses(self) -> None:
        values = torch.stack(list(self._unread.values())).cpu().tolist() if self._unread else []
        self.new_losses = dict(zip(self._unread, values, strict=True))
        self._unread.clear()
        if failed := [step for step, value in self.new_losses.items() if not math.isfinite(value)]:
            raise InputError(f"the loss or its gradient is not finite at step {failed[0]}. {_ADVICE}")


def _require_finite(network: nn.Module, *_: object) -> None:
    """A handler may ask for the weights before the loss of the step that spoiled them has been read."""
    if not all(each.isfinite().all() for each in network.parameters()):
        raise InputError(f"a step has left weights that are not finite. {_ADVICE}")
