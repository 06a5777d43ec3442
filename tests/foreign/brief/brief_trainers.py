"""nnU-Net's trainer and ours, for a few steps. Its command has no option for the length."""

import numpy as np
import torch
from nnunetv2.training.lr_scheduler.polylr import PolyLRScheduler
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

from compactseg.foreign.trainers.streamed_trainer import nnUNetTrainerStreamed


class Brief:
    def on_train_start(self):
        torch.set_num_threads(1)  # nnU-Net takes all cores, and its threads then wait for the tests beside it
        self.num_epochs = 1
        self.num_iterations_per_epoch = 25
        self.num_val_iterations_per_epoch = 2
        np.random.seed(self.fold)  # nnU-Net seeds nothing itself
        torch.manual_seed(self.fold)
        super().on_train_start()


class BriefStock(Brief, nnUNetTrainer):
    def configure_optimizers(self):
        """Adam, which tells several classes apart after so few steps."""
        optimizer = torch.optim.Adam(self.network.parameters(), self.initial_lr)
        return optimizer, PolyLRScheduler(optimizer, self.initial_lr, self.num_epochs)

    def perform_actual_validation(self, save_probabilities=False):
        """Left out, as it starts processes for minutes."""


class BriefStreamed(Brief, nnUNetTrainerStreamed):
    pass
