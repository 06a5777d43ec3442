"""The training engine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from monai.engines import IterationEvents, SupervisedTrainer
from monai.inferers import Inferer
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from compactseg.devices import autocast, checked_device, place
from compactseg.errors import InputError
from compactseg.processes import world_size

MAX_GRADIENT_NORM = 12.0


def distribute(network: nn.Module, device: object) -> nn.Module:
    """Place the network, and wrap it in DistributedDataParallel if there are several processes."""
    network = place(network, device)
    return DistributedDataParallel(network, broadcast_buffers=False) if world_size() > 1 else network


class Trainer(SupervisedTrainer):
    """MONAI's trainer with what the recipe adds: bf16 on any device, clipped gradients, and no step on a bad loss."""

    def __init__(
        self,
        *,
        device: object,
        max_epochs: int,
        epoch_length: int,
        train_data_loader: DataLoader,
        network: nn.Module,
        optimizer: torch.optim.Optimizer,
        loss_function: nn.Module,
        inferer: Inferer | None = None,
        train_handlers: Sequence[Any] | None = None,
        amp: bool = True,
    ) -> None:
        target = checked_device(device)
        super().__init__(
            target,
            max_epochs,
            train_data_loader,
            network,
            optimizer,
            loss_function.to(target),
            epoch_length=epoch_length,
            inferer=inferer,
            train_handlers=train_handlers,
            decollate=False,
        )
        self.bfloat16 = amp  # MONAI's own `amp` means fp16 on CUDA
        self.logger.disabled = True  # the progress bar and the final message say it all

    def _iteration(self, engine: Any, batchdata: dict[str, torch.Tensor]) -> dict[str, Any]:
        device = engine.state.device
        image = batchdata["image"].to(device, non_blocking=True, memory_format=torch.channels_last_3d)
        self.network.train()
        self.optimizer.zero_grad()
        with autocast(device, self.bfloat16):
            output = self.inferer(image, self.network)
            engine.fire_event(IterationEvents.FORWARD_COMPLETED)
            loss = self.loss_function(output, batchdata["label"].to(device, non_blocking=True))
        del output
        engine.state.output = {"loss": loss.detach()}
        engine.fire_event(IterationEvents.LOSS_COMPLETED)
        loss.backward()
        engine.fire_event(IterationEvents.BACKWARD_COMPLETED)
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), MAX_GRADIENT_NORM)
        if not torch.isfinite(loss.detach() + norm):
            raise InputError(
                f"the loss or its gradient is not finite at step {engine.state.iteration}. The checkpoints so far are "
                "kept. Try a lower --learning_rate, or --amp false, with a new --output_dir"
            )
        self.optimizer.step()
        engine.fire_event(IterationEvents.MODEL_COMPLETED)
        return engine.state.output
