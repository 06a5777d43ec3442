"""The folder that `nnUNet_extTrainer` names for `against_nnunet`."""
