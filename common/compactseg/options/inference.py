"""The options of segmenting and scoring."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from compactseg.options.declaration import OptionGroup, option, overrides_among
from compactseg.options.device import DeviceOptions
from compactseg.options.entities import entities_option
from compactseg.options.units import UnitOptions
from compactseg.values import choice, fraction, real, several, switch, text, whole

RESULT_FORMATS = ("nifti", "seg.nrrd", "masks", "dicom_seg", "dicom_labelmap", "rtstruct", "ome_zarr")
CASES = ("auto", "test", "validation", "all")


def _structures(name: str, value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _relabel_option() -> Any:
    return option(_structures, "other ids: freesurfer, a table with the columns from and to, or nodes of an atlas")


@dataclass(frozen=True, kw_only=True)
class ModelOptions(DeviceOptions, UnitOptions):
    """How a model is run. What is not given is as the model was trained."""

    overlap: float | None = option(fraction, "how far neighbouring windows overlap, from 0 to below 1")
    mirror_average: bool | None = option(switch, "average with the mirrored scan")
    remove_islands: bool | None = option(switch, "give stray parts of a structure the label around them")
    checkpoint: str | None = option(text, "for an nnU-Net model: final, best or latest")
    overrides: Mapping[str, Any] = field(default_factory=dict)  # other entries of the bundle's config

    @classmethod
    def of(cls, **given: Any) -> ModelOptions:
        """From options by their names. One that is None is not set."""
        given = {name: value for name, value in given.items() if value is not None}
        return cls(overrides=overrides_among(given, cls.defaults())).updated(**given)

    def for_model(self) -> dict[str, Any]:
        """All that was set, except the kernels and the units, which are chosen around a model and not inside it."""
        around = ("kernels", *UnitOptions.defaults())
        given = {name: value for name, value in self.values().items() if value is not None and name not in around}
        return {**given, **self.overrides}


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    """What is written for each scan."""

    volumes: bool = option(switch, "also write each structure's volume", False)
    overlay: bool = option(switch, "also draw the labels over the scan", False)
    overwrite: bool = option(switch, "segment every scan anew, and replace results of other scans or models", False)
    format: str | None = option(
        partial(choice, allowed=RESULT_FORMATS),
        f"one of {', '.join(RESULT_FORMATS)}; by default ome_zarr for TIFF and OME-Zarr, and else nifti",
    )
    report: bool = option(switch, "for several scans, write one table of volumes and one page of pictures", True)
    participant_columns: tuple[str, ...] | None = option(
        partial(several, each=text), "the columns of participants.tsv to copy into that table, as in age,sex"
    )
    relabel: str | None = _relabel_option()
    level: int | None = option(partial(whole, least=0), "write the nodes at this depth of an atlas; the root is 0")
    confidence: bool = option(switch, "also write the probability of each voxel's label", False)
    probabilities: tuple[int, ...] | None = option(
        partial(several, each=partial(whole, least=0)), "also write the probability maps of these ids, as in 0,17,53"
    )
    temperature: float | None = option(
        partial(real, least=0.01), "divides the scores for those maps; by default the model's"
    )


@dataclass(frozen=True, kw_only=True)
class ScoreOptions(OptionGroup):
    """What is scored."""

    labels: str | None = option(_structures, "the structures to score: a label table, or ids such as 4,11,23")
    entities: tuple[str, ...] | None = entities_option()
    hausdorff: bool = option(switch, "add the 95% Hausdorff distance", False)
    surface_tolerance: float | None = option(real, "add the normalised surface distance, with this tolerance in mm")


@dataclass(frozen=True, kw_only=True)
class EvaluationOptions(ScoreOptions):
    """What a model is scored on."""

    cases: str = option(
        partial(choice, allowed=CASES),
        "test, validation, auto for the unseen ones, or all with those that it trained on",
        "auto",
    )


@dataclass(frozen=True, kw_only=True)
class LabelMapScoreOptions(ScoreOptions, UnitOptions):
    """What is scored in label maps from anywhere."""

    ignore: int | None = option(partial(whole, least=-(2**31)), "an id in the references whose voxels don't count")
    relabel: str | None = _relabel_option()
    overwrite: bool = option(switch, "replace the scores of other label maps", False)
