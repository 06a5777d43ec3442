"""The options of a training."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from compactseg.errors import InputError
from compactseg.included import model_path
from compactseg.options.declaration import OptionGroup, option, overrides_among
from compactseg.options.device import DeviceOptions
from compactseg.options.entities import entities_option
from compactseg.options.units import UnitOptions
from compactseg.presets import PRESETS
from compactseg.values import choice, for_each_axis, fraction, path, real, several, switch, text, whole

LOSS_NAMES = ("dice_ce", "smoothed_dice_ce", "dice", "ce", "tversky", "generalized_dice", "focal", "topk", "dice_topk")

_natural = partial(whole, least=0)


def _millimetres(name: str, value: Any) -> float:
    return float(real(name, value, least=1e-5))


def _filters(name: str, value: Any) -> tuple[int, ...]:
    widths = several(name, value, whole)
    if len(widths) < 3:
        raise InputError(f"--{name} takes the widths of three or more levels, such as 16,32,64; got {value!r}")
    return widths


@dataclass(frozen=True, kw_only=True)
class DataOptions(UnitOptions):
    """How the data set is read and split."""

    labels: Path | None = option(path, "a label table, in place of the data set's own")
    unknown_labels: str = option(
        partial(choice, allowed=("refuse", "background")),
        "refuse ids that the label table lacks, or take them for background",
        "refuse",
    )
    modalities: tuple[str, ...] | None = option(partial(several, each=text), "each channel's name, as in T1,FLAIR")
    entities: tuple[str, ...] | None = entities_option()
    tissues: Path | None = option(path, "for training without images: a table of the ids that look alike")
    split: Path | None = option(path, "a file with the names of the training and the validation cases")
    fold: int = option(_natural, "which fold is held out for validation", 0)
    val_fraction: float = option(fraction, "the share of the cases in a fold, if there is no split", 0.2)


@dataclass(frozen=True, kw_only=True)
class PlanOptions(OptionGroup):
    """What is planned from the data unless it is given."""

    spacing: tuple[float, ...] | None = option(
        partial(for_each_axis, each=_millimetres), "the voxel size in mm: one number, or three in RAS order"
    )
    patch_size: tuple[int, ...] | None = option(
        partial(for_each_axis, each=partial(whole, least=4)), "in voxels: one number or three"
    )
    filters: tuple[int, ...] | None = option(_filters, "the width of each level of the network, as in 16,32,64")
    batch_size: int | None = option(whole, "patches a step, in each process")
    memory: float | None = option(
        partial(real, least=0.1), "the GiB that a process or a GPU may take; the fastest way that fits is used"
    )
    finetune_from: Path | None = option(model_path, "a trained bundle to start from, or brain or schaefer")
    keep_classes: bool | None = option(switch, "add the data's structures to that bundle's, which labels the rest")
    region_from: Path | None = option(path, "a trained bundle that finds the region to segment")
    region_ids: tuple[int, ...] | None = option(
        partial(several, each=whole), "its labels that make up the region; by default all"
    )
    region_margin: float | None = option(real, "the mm that are added around the region")
    overlap: float | None = option(fraction, "how far the trained bundle's windows overlap")
    mirror_average: bool | None = option(switch, "let the trained bundle average with the mirrored scan")
    remove_islands: bool | None = option(switch, "let the trained bundle remove stray islands")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.region_from is None and (self.region_ids is not None or self.region_margin is not None):
            raise InputError("--region_ids and --region_margin need --region_from")


@dataclass(frozen=True, kw_only=True)
class RecipeOptions(OptionGroup):
    """The preset, and changes to it."""

    preset: str = option(partial(choice, allowed=PRESETS), f"the recipe: {', '.join(PRESETS)}", "nnunet")
    epochs: int | None = option(whole, "the length of the training; each epoch ends in a checkpoint")
    iterations_per_epoch: int | None = option(whole, "the steps in an epoch")
    learning_rate: float | None = option(real, "the highest rate")
    mirror: bool | None = option(switch, "mirror patches from left to right, and swap their paired labels")
    new_contrasts: float | None = option(partial(real, most=1), "the share of patches that get another MR contrast")
    loss_name: str | None = option(
        partial(choice, allowed=LOSS_NAMES), f"in place of the bundle's own loss: {', '.join(LOSS_NAMES)}"
    )
    seed: int = option(_natural, "seeds the split, the weights, the codebook and the patches", 0)
    val_interval: int | None = option(whole, "the epochs between validations")
    averaging: int | None = option(_natural, "keep the average of the weights over about so many steps; 0 for none")


@dataclass(frozen=True, kw_only=True)
class EncodingOptions(OptionGroup):
    """The options of a bundle's parts. Not every encoding has each."""

    codebook_file: Path | None = option(path, "a file with each class's codeword")
    channels: int | None = option(whole, "the length of learned_code's codewords")
    beam: int | None = option(whole, "the paths that adjacency_tree's decoder follows")
    weight_exponent: float | None = option(real, "weight a class by its inverse frequency to this power")


@dataclass(frozen=True, kw_only=True)
class MachineOptions(DeviceOptions):
    """Where a training runs."""

    compile: bool | None = option(switch, "run the backbone under torch.compile; by default in a long run on a GPU")
    workers: int | None = option(_natural, "the processes that make patches")
    cache_dir: Path | None = option(path, "a folder for the preprocessed cases, which trainings can share")


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """All that a user can ask of a training.

    Attributes:
        named: the options that the user gave. Only those replace the values in a bundle's own config.
        overrides: other entries of the config, such as `loss#batch`, and expressions for MONAI's parser.
    """

    data: DataOptions = DataOptions()
    plan: PlanOptions = PlanOptions()
    recipe: RecipeOptions = RecipeOptions()
    encoding: EncodingOptions = EncodingOptions()
    machine: MachineOptions = MachineOptions()
    named: frozenset[str] = frozenset()
    overrides: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> TrainingOptions:
        """From options by their names, as every door gets them."""
        return cls().updated(**given)

    def updated(self, **given: Any) -> TrainingOptions:
        overrides = overrides_among(given, self.values())
        return TrainingOptions(
            data=self.data.updated(**given),
            plan=self.plan.updated(**given),
            recipe=self.recipe.updated(**given),
            encoding=self.encoding.updated(**given),
            machine=self.machine.updated(**given),
            named=self.named | (given.keys() - overrides.keys()),
            overrides={**self.overrides, **overrides},
        )

    def without(self, names: Collection[str]) -> TrainingOptions:
        """As if the user hadn't given these."""
        kept = {name: value for name, value in (self.given() | dict(self.overrides)).items() if name not in names}
        return TrainingOptions.of(**kept)

    @property
    def groups(self) -> list[OptionGroup]:
        return [self.recipe, self.plan, self.data, self.encoding, self.machine]

    def values(self) -> dict[str, Any]:
        """Every option's value, by its name."""
        return {name: value for group in self.groups for name, value in group.values().items()}

    def given(self) -> dict[str, Any]:
        """The values that were named, as overrides of a config. None leaves the config's own."""
        return {name: value for name, value in self.values().items() if name in self.named and value is not None}
