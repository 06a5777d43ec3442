"""Runs that formats 1 and 2 began. Each ends with the defaults that it began with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.options.training import TrainingOptions
from compactseg.plan import FORMAT_VERSION
from compactseg.presets import BIT_PRESETS, PRESETS
from compactseg.settings import Begun, Conventions, Settings, resolve
from compactseg.training.folder import RunFolder

_BRAIN_OF_FORMAT_2 = replace(
    PRESETS["brain"],
    augmentation=replace(
        PRESETS["brain"].augmentation,
        pitch=0,
        other_shape=0,
        coil_bias=0,
        atrophy=0,
        lesions=0,
        masses=0,
        fluid=0,
        untouched=0,
        ventricle_growth=7.0,
    ),
    correct_bias=False,
)
_PRESETS_OF_FORMAT_1 = {
    "nnunet": replace(
        PRESETS["nnunet"],
        augmentation=replace(PRESETS["nnunet"].augmentation, degrees_in_plane=30.0),
        like_nnunet=False,
        mirror_average=False,
    ),
    "fast": PRESETS["fast"],
    "brain": replace(
        _BRAIN_OF_FORMAT_2,
        epochs=50,
        patch_voxels=64**3,
        validations=2,
        augmentation=replace(_BRAIN_OF_FORMAT_2.augmentation, loose_mask=0.35, thick_slices=0),
        averaging=0,
        overlap=0.5,
        mirror_average=False,
        remove_islands=False,
    ),
}
_CONVENTIONS_OF_FORMAT_2 = Conventions(
    checksum_matrix_files=False, keep_overlaps=False, lean_on_cpu=False, least_budget=0
)
_CONVENTIONS_OF_FORMAT_1 = replace(
    _CONVENTIONS_OF_FORMAT_2,
    survey_validation_cases=False,
    cut_any_padding=False,
    seeded_folds=False,
    in_memory_order=False,
    centre_on_annotated=False,
)


def settings_of_run(
    options: TrainingOptions, output: Path | None, *, bit_code: bool, format_version: int | None = None
) -> Settings:
    """The settings of the training in this folder. One that has something to lose there keeps what it began with."""
    record = RunFolder(output).begun() if output else None
    version = format_version or (record["format_version"] if record else FORMAT_VERSION)
    settings = settings_as_begun(options, bit_code=bit_code, format_version=version)
    if record is None:
        return settings
    identity = record["identity"]
    memory = record.get("memory", options.plan.memory)  # formats 1 and 2 didn't note it
    return replace(settings, begun=Begun(memory, identity.get("patch_size"), identity.get("batch_size")))


def settings_as_begun(options: TrainingOptions, *, bit_code: bool, format_version: int) -> Settings:
    """The settings that these options had in a format."""
    if format_version == 1:
        settings = resolve(options, presets=_PRESETS_OF_FORMAT_1)
        amp = options.machine.amp is not False
        return replace(settings, amp=amp, conventions=_CONVENTIONS_OF_FORMAT_1, format_version=1)
    if format_version == 2:
        presets = (BIT_PRESETS if bit_code else PRESETS) | {"brain": _BRAIN_OF_FORMAT_2}
        settings = resolve(options, bit_code=bit_code, presets=presets)
        return replace(settings, conventions=_CONVENTIONS_OF_FORMAT_2, format_version=2)
    return resolve(options, bit_code=bit_code)


def named_format(options: Mapping[str, Any]) -> tuple[int | None, dict[str, Any]]:
    """The format that a config's settings ask for with format 2's argument `format_1`, and their other options."""
    others = dict(options)
    return (1 if others.pop("format_1", False) else None), others


def is_unrecorded_result(name: str, format_version: int) -> bool:
    """Whether a run's file may be its own without a record. Format 1 kept none, and nobody edits weights by hand."""
    return format_version == 1 and name.endswith(".pt")
