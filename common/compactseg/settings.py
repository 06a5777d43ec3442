"""The settings in force for a training: its options, with what they leave open filled in from the preset."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from compactseg.kernels.devices import absent_device, amp_pays_off, checked_device, precision
from compactseg.options.training import TrainingOptions
from compactseg.plan import FORMAT_VERSION
from compactseg.presets import BIT_PRESETS, PRESETS, Preset


@dataclass(frozen=True)
class Conventions:
    """Details of reading and sampling that no option sets. They are values so that a run ends as it began."""

    survey_validation_cases: bool = True  # their grids and intensities count towards the plan
    cut_any_padding: bool = True  # and not only zeros
    seeded_folds: bool = True  # a data set without a split has folds, and not just one validation set
    in_memory_order: bool = True  # voxels are visited in the order in which they are stored, and cached in 16 bits
    centre_on_annotated: bool = True  # with an ignore label, every patch is centred on an annotated voxel
    checksum_matrix_files: bool = True  # SPM's .mat is part of what a run knows its data by
    keep_overlaps: bool = True  # where structures overlap, their combination is a class
    lean_on_cpu: bool = True  # where that is the fastest. It rounds otherwise than the plain network
    least_budget: float = 8.0  # GiB that nnU-Net's rules plan for, although `--memory` is less


class Begun(NamedTuple):
    """What `--memory` decided when a run began. It stays so, whatever the run is resumed with."""

    memory: float | None
    patch_size: list[int] | None
    batch_size: int | None  # over all ranks


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a training runs with.

    Attributes:
        options: what the user asked for.
        recipe: the preset, with the user's changes.
        val_interval: the epochs between validations.
        device: where the network runs.
        amp: whether it runs in 16 bits where that device has them.
        bit_code: whether the presets are those for the paper's codes.
        format_version: that of the release which began the run.
        begun: what the run was planned with, if it is resumed.
    """

    options: TrainingOptions
    recipe: Preset
    val_interval: int
    device: torch.device
    amp: bool
    bit_code: bool = False
    conventions: Conventions = Conventions()
    format_version: int = FORMAT_VERSION
    begun: Begun | None = None

    @property
    def seed(self) -> int:
        return self.options.recipe.seed

    @property
    def steps(self) -> int:
        return self.recipe.epochs * self.recipe.iterations_per_epoch

    @property
    def precision(self) -> torch.dtype:
        return precision(self.device, self.amp)

    def schedule(self, batch_size: int | None = None) -> dict[str, Any]:
        """What shapes a run, beside its data and its network. `batch_size` is the plan's."""
        recipe = self.recipe
        extras = {
            "averaging": recipe.averaging,
            "new_contrasts": recipe.augmentation.new_contrast,
            "loss_name": self.options.recipe.loss_name,
        }
        return {
            "preset": self.options.recipe.preset,
            "epochs": recipe.epochs,
            "iterations_per_epoch": recipe.iterations_per_epoch,
            "batch_size": batch_size or recipe.batch_size,
            "learning_rate": float(recipe.learning_rate),
            "mirror": recipe.mirror,
            "seed": self.seed,
            "val_interval": self.val_interval,
            **{name: value for name, value in extras.items() if value},
        }

    def with_length(self, epochs: int, iterations_per_epoch: int) -> Settings:
        recipe = replace(self.recipe, epochs=epochs, iterations_per_epoch=iterations_per_epoch)
        fields: dict[str, Any] = vars(self) | {"recipe": recipe}
        return Settings(**fields)  # `replace` would call a subclass's own constructor


def resolve(
    options: TrainingOptions, *, bit_code: bool = False, presets: Mapping[str, Preset] | None = None, runs: bool = True
) -> Settings:
    """The settings for some options. `bit_code` picks the presets for the paper's codes, unless `presets` are given.

    Unless the training `runs` here, this machine needn't have its device.
    """
    presets = presets or (BIT_PRESETS if bit_code else PRESETS)
    recipe = _with_changes(presets[options.recipe.preset], options)
    device = (checked_device if runs else absent_device)(options.machine.device)
    amp = options.machine.amp
    return Settings(
        options=options,
        recipe=recipe,
        val_interval=options.recipe.val_interval or math.ceil(recipe.epochs / recipe.validations),
        device=device,
        amp=(recipe.like_nnunet or amp_pays_off(device)) if amp is None else amp,
        bit_code=bit_code,
    )


def _with_changes(preset: Preset, options: TrainingOptions) -> Preset:
    changes: dict[str, Any] = {
        "epochs": options.recipe.epochs,
        "iterations_per_epoch": options.recipe.iterations_per_epoch,
        "learning_rate": options.recipe.learning_rate,
        "mirror": options.recipe.mirror,
        "averaging": options.recipe.averaging,
        "batch_size": options.plan.batch_size,
        "overlap": options.plan.overlap,
        "remove_islands": options.plan.remove_islands,
    }
    if options.recipe.new_contrasts is not None:
        changes["augmentation"] = replace(preset.augmentation, new_contrast=options.recipe.new_contrasts)
    return replace(preset, **{name: value for name, value in changes.items() if value is not None})
