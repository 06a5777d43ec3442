"""nnU-Net's trainer and ours without mirroring, for the length in the environment variable SHORT_TRAINING."""

import os

import numpy as np
import torch
from nnunetv2.training.nnUNetTrainer.variants.data_augmentation.nnUNetTrainerNoMirroring import nnUNetTrainerNoMirroring

from compactseg.foreign.trainers.streamed_trainer import nnUNetTrainerStreamed


class ShortStock(nnUNetTrainerNoMirroring):
    def on_train_start(self):
        self.num_epochs, self.num_iterations_per_epoch = map(int, os.environ["SHORT_TRAINING"].split())
        self.num_val_iterations_per_epoch = 1
        np.random.seed(0)  # nnU-Net seeds nothing itself
        torch.manual_seed(0)
        torch.set_num_threads(1)  # its command takes every core
        super().on_train_start()

    def perform_actual_validation(self, save_probabilities=False):
        """Left out, as the test scans are scored."""


class ShortStreamed(ShortStock, nnUNetTrainerStreamed):
    pass
