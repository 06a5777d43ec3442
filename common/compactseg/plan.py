"""The plan: all that a model needs to know about its data, and how a bundle's metadata stores it."""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from compactseg.errors import InputError
from compactseg.files import with_checksum
from compactseg.imaging.intensity import SCHEMES, Window
from compactseg.imaging.labels import Code, Combination, Label, LabelTable, Node, Region, Terminology
from compactseg.imaging.sides import mirror_partners, mirrored_table

FORMAT_VERSION = 4
TISSUE = -500  # in Hounsfield units: what is darker is air


def _sealed(content: Any) -> str:
    """JSON inside one string, without the signs that MONAI's parser acts on.

    The parser would take a name such as `%x` for code, and needs time quadratic in the length of a list.
    """
    return re.sub("[@%#$]", lambda sign: f"\\u{ord(sign[0]):04x}", json.dumps(content))


class FirstStage(NamedTuple):
    """Which labels of the bundle's first model make up the region to segment, and how many mm are added around it."""

    ids: list[int]
    margin: float


class Expected(NamedTuple):
    """What the training's scans were like, for the check of each result."""

    extent: list[float]  # the least and the most that a scan's longest side measured, in mm
    lowest: list[float]  # for each modality, a value that every scan reached down to
    volumes: list[list[float]]  # each class's least and most mm^3. The least is 0 unless every scan had it
    contrast: list[list[float] | None]  # each class's brightness in each modality, as a rank from 0 to 1
    confidence: float | None = None  # the mean probability of the structures' voxels in validation
    agreement: float | None = None  # the mean Dice of a scan's and its mirror image's results in validation
    thickest: float | None = None  # the largest side of any scan's voxels, in mm
    cut: float | None = None  # the most that the edge of a scan's content cut through its labels: see `cut_faces`
    gap: float | None = None  # if the scans were masked to their labels: the mm^3 of the largest gap amid those


@dataclass(frozen=True)
class Plan:
    """Axes are in RAS order, spacings in mm, and `class_volumes` in mm^3 a training case."""

    table: LabelTable
    class_volumes: list[float]
    unknown_labels: str
    modalities: list[str]
    windows: list[Window | None]
    spacing: list[float]
    patch_size: list[int]
    filters: list[int]
    strides: list[list[int]]
    kernels: list[list[int]]
    deep_supervision: bool
    schemes: list[str]  # how each modality is normalised
    batch_size: int = 1  # in each process of the training
    masked_ml: float | None = None  # if the training scans were masked to their labels: the most that one filled
    any_padding: bool = False  # padding of any constant value is cut away, and not only zeros
    correct_bias: bool = False  # a strong coil bias is divided out of the modalities without a unit
    resampled: list[bool] = field(default_factory=list)  # which modalities came on grids of their own
    batch_dice: bool = False
    first_stage: FirstStage | None = None
    expected: Expected | None = None
    temperature: float = 1.0  # divides the scores for the maps of probabilities

    def __post_init__(self) -> None:
        if unknown := set(self.schemes) - set(SCHEMES):
            raise ValueError(f"unknown normalisation {unknown}")

    @property
    def num_classes(self) -> int:
        return len(self.table)

    @property
    def label_ids(self) -> list[int]:
        return self.table.ids

    @property
    def in_channels(self) -> int:
        return len(self.modalities)

    @property
    def features(self) -> int:
        """The width of the backbone's last layer."""
        return self.filters[0]

    @property
    def coarse_channels(self) -> list[int]:
        """The widths of the deeply supervised levels. nnU-Net gives the coarsest a weight of 0, so it has no head."""
        return self.filters[1:-2] if self.deep_supervision else []

    @property
    def has_mirror_images(self) -> bool:
        """Whether some labels have a side, and all of those pair up."""
        return mirrored_table(self.table) is not None

    @property
    def mirror_partners(self) -> list[int]:
        """The class that each class becomes in a mirror. Labels that can't be mirrored are refused."""
        return mirror_partners(self.table)

    @property
    def around_body(self) -> list[float] | None:
        """For CTs that all had air around the body: the size of a patch in mm."""
        has_air = self.expected and all(self.windows) and max(self.expected.lowest) < TISSUE
        return [size * step for size, step in zip(self.patch_size, self.spacing, strict=True)] if has_air else None

    @property
    def unlearned(self) -> set[int]:
        """The ids of the structures that had less than one of the model's voxels in an average training case."""
        volumes = defaultdict[int, float](float)
        for members, volume in zip(self.table.members(), self.class_volumes, strict=True):
            for each in members:
                volumes[each] += volume
        return {id_ for id_, volume in volumes.items() if volume < math.prod(self.spacing)}

    def describe(self) -> dict[str, str]:
        """Lines for a person to read."""
        ignore = "" if self.table.ignore is None else f"; id {self.table.ignore} is ignored"
        return {
            "classes": f"{self.num_classes}, with ids from 0 to {self.label_ids[-1]}{ignore}",
            "modalities": ", ".join(map(self._describe_modality, range(self.in_channels))),
            "spacing": " x ".join(f"{each:g}" for each in self.spacing) + " mm",
            "patch_size": " x ".join(map(str, self.patch_size)),
            "filters": ", ".join(map(str, self.filters)) + (", deeply supervised" if self.coarse_channels else ""),
        }

    def _describe_modality(self, channel: int) -> str:
        treatment = SCHEMES[self.schemes[channel]]
        if window := self.windows[channel]:
            treatment += f": clipped to {window.low:g}..{window.high:g}"
        if channel < len(self.resampled) and self.resampled[channel]:
            treatment += "; resampled onto the first"
        return f"{self.modalities[channel]} ({treatment})"

    def stored(self) -> dict[str, Any]:
        """The `compactseg` section of metadata.json."""
        fields = {name: value for name, value in vars(self).items() if name not in ("table", "class_volumes")}
        labels = [[*label, volume] for label, volume in zip(self.table.labels, self.class_volumes, strict=True)]
        fields.update(modalities=_sealed(self.modalities), ignore=self.table.ignore, labels=_sealed(labels))
        fields.update(regions=_sealed(self.table.regions), expected=_sealed(self.expected))
        fields.update(combinations=_sealed(self.table.combinations), terminology=_sealed(self.table.terminology))
        fields.update(tree=_sealed(self.table.tree))
        return {"format_version": FORMAT_VERSION, "plan": with_checksum(fields)}


def require_readable(stored: Any, source: object) -> None:
    """Refuse stored content whose format this release doesn't know."""
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{source}: it has no format version, so compactseg didn't write it")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source}: it has format version {version}, and this compactseg reads up to {FORMAT_VERSION}; "
            "install a newer compactseg"
        )


def plan_from_fields(stored: Mapping[str, Any]) -> Plan:
    """The plan that `Plan.stored` gave these fields for."""
    fields = dict(stored)
    rows = json.loads(fields.pop("labels"))
    labels = tuple(Label(id_, name, colour and tuple(colour)) for id_, name, colour, _ in rows)
    regions = tuple(Region(name, tuple(ids)) for name, ids in json.loads(fields.pop("regions")))
    combinations = tuple(Combination(id_, tuple(members)) for id_, members in json.loads(fields.pop("combinations")))
    terminology = tuple(
        Terminology(id_, *(code and Code(*code) for code in codes))
        for id_, *codes in json.loads(fields.pop("terminology"))
    )
    tree = tuple(
        Node(id_, name, colour and tuple(colour), parent)
        for id_, name, colour, parent in json.loads(fields.pop("tree"))
    )
    table = LabelTable(labels, fields.pop("ignore"), regions, combinations, terminology, tree)
    expected = json.loads(fields["expected"])
    fields["expected"] = expected and Expected(*expected)
    fields["first_stage"] = fields["first_stage"] and FirstStage(*fields["first_stage"])
    fields["modalities"] = json.loads(fields["modalities"])
    fields["windows"] = [window and Window(*window) for window in fields["windows"]]
    return Plan(table, [volume for *_, volume in rows], **fields)
