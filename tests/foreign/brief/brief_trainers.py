"""nnU-Net's trainer and ours, for a few steps. Its command has no option for the length."""

from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

from compactseg.foreign.trainers.streamed_trainer import nnUNetTrainerStreamed


class Brief:
    def on_train_start(self):
        self.num_epochs, self.num_iterations_per_epoch, self.num_val_iterations_per_epoch = 1, 25, 2
        super().on_train_start()


class BriefStock(Brief, nnUNetTrainer):
    def perform_actual_validation(self, save_probabilities=False):
        """Left out, as it starts processes for minutes."""


class BriefStreamed(Brief, nnUNetTrainerStreamed):
    pass
