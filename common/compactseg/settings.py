"""Training's options: checked once, and filled in from the preset."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from compactseg.devices import amp_pays_off, default_device
from compactseg.errors import InputError
from compactseg.files import user_path
from compactseg.presets import BIT_PRESETS, FORMAT_1_PRESETS, PRESETS


def _number(name: str, value: Any, default: Any, *, least: float = 1, whole: bool = True) -> Any:
    if value is None:
        return default
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < least or (whole and value != int(value)):
        raise InputError(f"--{name} must be a {'whole ' * whole}number of at least {least:g}, got {value!r}")
    return int(value) if whole else float(value)


def _three(name: str, value: Any, **limits: Any) -> tuple[Any, ...] | None:
    values = value if isinstance(value, list | tuple) else [value]
    if len(values) not in (1, 3):
        raise InputError(f"--{name} takes one number or three, got {value!r}")
    return None if value is None else tuple(_number(name, each, None, **limits) for each in values) * (3 // len(values))


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    if value not in allowed:
        raise InputError(f"--{name} must be one of {', '.join(allowed)}; got {value!r}")
    return value


def switch(name: str, value: Any, default: bool) -> bool:
    """A yes or no. The command line hands over `false` as text."""
    return default if value is None else choice(name, str(value).lower(), ("true", "false")) == "true"


def overlap_of(value: Any) -> float:
    if not isinstance(value, int | float) or isinstance(value, bool) or not 0 <= value < 1:
        raise InputError(f"--overlap must be at least 0 and below 1, got {value!r}")
    return value


def _path(name: str, value: Any) -> Path | None:
    return None if value is None else user_path(value, name)


class Settings:
    """What the user asked for. docs/configuration.md explains each option; None leaves it to the preset or the plan.

    `bit_code` picks the presets for the paper's codes, and `format_1` the defaults of a run that format 1 began.
    """

    def __init__(
        self,
        *,
        preset: str = "nnunet",
        epochs: int | None = None,
        iterations_per_epoch: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        spacing: float | Sequence[float] | None = None,
        patch_size: int | Sequence[int] | None = None,
        filters: Sequence[int] | None = None,
        mirror: bool | None = None,
        amp: bool | None = None,
        seed: int = 0,
        val_interval: int | None = None,
        val_fraction: float = 0.2,
        split: str | None = None,
        fold: int = 0,
        labels: str | None = None,
        unknown_labels: str = "refuse",
        modalities: str | Sequence[str] | None = None,
        codebook_file: str | None = None,
        finetune_from: str | None = None,
        workers: int | None = None,
        kernels: str | None = None,
        cache_dir: str | None = None,
        memory: float | None = None,
        tissues: str | None = None,
        averaging: int | None = None,
        region_from: str | None = None,
        region_ids: int | Sequence[int] | None = None,
        region_margin: float | None = None,
        overlap: float | None = None,
        mirror_average: bool | None = None,
        remove_islands: bool | None = None,
        bit_code: bool = False,
        format_1: bool = False,
    ) -> None:
        self.preset = choice("preset", preset, list(PRESETS))
        self.bit_code = switch("bit_code", bit_code, False)
        self.format_1 = format_1
        self.recipe = recipe = (FORMAT_1_PRESETS if format_1 else BIT_PRESETS if self.bit_code else PRESETS)[preset]
        self.epochs: int = _number("epochs", epochs, recipe.epochs)
        self.iterations_per_epoch: int = _number(
            "iterations_per_epoch", iterations_per_epoch, recipe.iterations_per_epoch
        )
        self.batch_size: int = _number("batch_size", batch_size, recipe.batch_size)
        self.batch_is_open = batch_size is None  # planning may then change it
        self.learning_rate: float = _number("learning_rate", learning_rate, recipe.learning_rate, least=0, whole=False)
        self.spacing = _three("spacing", spacing, least=1e-5, whole=False)
        self.patch_size = _three("patch_size", patch_size, least=4)
        if filters is not None and (not isinstance(filters, list | tuple) or len(filters) < 3):
            raise InputError(f"--filters takes the widths of three or more levels, such as 16,32,64; got {filters!r}")
        self.filters = None if filters is None else tuple(_number("filters", each, None) for each in filters)
        self.mirror = switch("mirror", mirror, recipe.mirror)
        self._amp_allowed = switch("amp", amp, True)  # a run is known by this, so that it resumes on any machine
        self.amp = switch("amp", amp, format_1 or recipe.like_nnunet or amp_pays_off(default_device()))
        self.seed: int = _number("seed", seed, 0, least=0)
        self.val_interval: int = _number("val_interval", val_interval, math.ceil(self.epochs / recipe.validations))
        self.val_fraction: float = _number("val_fraction", val_fraction, 0.2, least=0, whole=False)
        if self.val_fraction >= 1:
            raise InputError(f"--val_fraction must be below 1, got {val_fraction!r}")
        self.split = _path("split", split)
        self.fold: int = _number("fold", fold, 0, least=0)
        self.labels = _path("labels", labels)
        self.unknown_labels = choice("unknown_labels", unknown_labels, ("refuse", "background"))
        names = modalities if isinstance(modalities, list | tuple) else str(modalities).split(",")
        self.modalities = None if modalities is None else list(map(str, names))
        self.codebook_file = _path("codebook_file", codebook_file)
        self.finetune_from = _path("finetune_from", finetune_from)
        self.workers: int | None = _number("workers", workers, None, least=0)
        self.kernels = str(kernels or "auto")
        self.cache_dir = _path("cache_dir", cache_dir)
        self.memory: float | None = _number("memory", memory, None, least=0.1, whole=False)
        self.tissues = _path("tissues", tissues)
        self.averaging: int = _number("averaging", averaging, recipe.averaging, least=0)
        self.region_from = _path("region_from", region_from)
        ids = region_ids if isinstance(region_ids, list | tuple) else [region_ids]
        self.region_ids = None if region_ids is None else [_number("region_ids", each, None) for each in ids]
        self.region_margin: float = _number("region_margin", region_margin, 0.0, least=0, whole=False)
        if self.region_from is None and (region_ids is not None or region_margin is not None):
            raise InputError("--region_ids and --region_margin need --region_from")
        self.overlap = overlap_of(recipe.overlap if overlap is None else overlap)
        self.mirror_average = None if mirror_average is None else switch("mirror_average", mirror_average, False)
        self.remove_islands = switch("remove_islands", remove_islands, recipe.remove_islands)

    @property
    def steps(self) -> int:
        return self.epochs * self.iterations_per_epoch

    def schedule(self) -> dict[str, Any]:
        """The settings that shape a run and are not part of its plan or its data."""
        names = "preset epochs iterations_per_epoch batch_size learning_rate mirror amp seed val_interval".split()
        values = {name: getattr(self, name) for name in names + ["averaging"] * bool(self.averaging)}
        return values | {"amp": self._amp_allowed}
