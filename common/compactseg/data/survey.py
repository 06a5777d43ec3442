"""One pass over a data set: find all its faults, and gather what planning needs. One case is in memory at a time."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from scipy import sparse
from tqdm import tqdm

from compactseg.data.geometry import Crop
from compactseg.data.intensity import Window
from compactseg.data.labels import MAX_CLASSES, LabelTable, distinct_ids, some
from compactseg.data.layouts import Layout, read_layout
from compactseg.data.scans import Case
from compactseg.data.splits import split_cases
from compactseg.data.volumes import open_scan, open_volume, parts, read_scan, require_same_grid
from compactseg.encoding.adjacency import class_adjacency
from compactseg.errors import InputError, raise_faults, warn
from compactseg.files import sha256, user_path
from compactseg.settings import Settings

T = TypeVar("T")
_SAMPLES = 2**20  # foreground intensities kept from the whole data set
_AIR = -900  # an unnamed modality that falls below this in every scan, and has no huge values, is taken for CT


@dataclass(frozen=True)
class Survey:
    """A data set without faults. All figures come from its training cases."""

    name: str | None
    licence: str | None
    training: list[Case]
    validation: list[Case]
    table: LabelTable
    modalities: list[str]
    windows: list[Window | None]
    spacing: np.ndarray  # the median, in RAS order
    extent: np.ndarray  # the median size of the crop, in mm
    volumes: np.ndarray  # of each class inside the crop, in mm^3, summed over the cases
    adjacency: sparse.csr_array
    masked_ml: float | None  # if the scans are zero nearly everywhere outside their labels: the most that one fills
    digest: str  # changes with any file's content, the split or the table


@dataclass
class _Tally:
    """Sums over cases. They are kept by label id, as the table may be known only at the end."""

    channels: int | None
    faults: list[str]
    ids: set[int] = field(default_factory=set)
    spacings: list[np.ndarray] = field(default_factory=list)
    extents: list[np.ndarray] = field(default_factory=list)
    ranges: list[np.ndarray] = field(default_factory=list)
    samples: list[np.ndarray] = field(default_factory=list)
    filled_ml: list[float] = field(default_factory=list)
    volumes: Counter[int] = field(default_factory=Counter)
    faces: Counter[tuple[int, int]] = field(default_factory=Counter)

    def attempt(self, step: Callable[[], T]) -> T | None:
        try:
            return step()
        except InputError as error:
            self.faults.append(str(error))
            return None

    def read(self, case: Case, table: LabelTable | None, strict: bool) -> tuple[np.ndarray, np.ndarray, Crop] | None:
        """A case's image, label ids and crop, or None after noting all that is wrong with it."""
        assert case.label is not None
        label_path, known_faults = case.label, len(self.faults)
        scan = self.attempt(lambda: open_scan(case.images, self.channels))
        label = self.attempt(lambda: open_volume(label_path))
        if scan and label:
            self.attempt(lambda: require_same_grid(scan[0], label))
        image = self.attempt(lambda: read_scan(scan)) if scan else None
        ids = self.attempt(label.read_labels) if label else None
        if image is not None:
            self.channels = len(image)
        if ids is not None:
            present = distinct_ids(ids)
            if table is None and len(present) > MAX_CLASSES:
                self.faults.append(f"{case.label}: {len(present):,} classes, and the limit is {MAX_CLASSES:,}")
            elif table is None:
                self.ids.update(present.tolist())
            elif strict and (unknown := table.unknown(present)):
                self.faults.append(
                    f"{case.label}: case {case.name} has ids that the label table lacks: {some(unknown)}. Add them, "
                    "or pass --unknown_labels background"
                )
            if not present.any():
                warn(f"{case.label}: case {case.name} is all background")
        if scan is None or image is None or ids is None or len(self.faults) > known_faults:
            return None
        return image, ids, Crop.around(image, scan[0].world)

    def add(self, image: np.ndarray, ids: np.ndarray, crop: Crop, table: LabelTable | None, samples: int) -> None:
        self.spacings.append(crop.spacing)
        self.extents.append(crop.spacing * crop.shape)
        self.filled_ml.append(crop.filled_ml(image))
        self.ranges.append(np.array([(channel.min(), channel.max()) for channel in image]))
        ids = np.ascontiguousarray(crop.cut(ids))
        own = table or LabelTable.unnamed([1, *distinct_ids(ids)], "the label maps")
        classes, own_ids = own.classes(ids), np.array(own.ids)
        counts = np.bincount(classes[classes >= 0], minlength=len(own))
        self.volumes.update(dict(zip(own.ids, counts * crop.spacing.prod(), strict=True)))
        faces = class_adjacency(classes, len(own)).tocoo()
        pairs = zip(own_ids[faces.row].tolist(), own_ids[faces.col].tolist(), strict=True)
        self.faces.update(dict(zip(pairs, faces.data.tolist(), strict=True)))
        if len(inside := np.flatnonzero(classes > 0)):
            drawn = np.unravel_index(np.random.default_rng(0).choice(inside, samples), classes.shape)
            self.samples.append(np.stack([crop.cut(channel)[drawn] for channel in image]))


def survey(dataset_dir: object, settings: Settings) -> Survey:
    """Read every file of a data set, and raise one `InputError` with all its faults."""
    path = user_path(dataset_dir, "dataset_dir")
    layout = read_layout(path, labels=settings.labels, fold=settings.fold)
    layout.modalities = settings.modalities or layout.modalities
    tally = _Tally(len(layout.modalities) if layout.modalities else None, layout.faults)
    training, validation = tally.attempt(
        lambda: split_cases(
            layout, file=settings.split, fold=settings.fold, fraction=settings.val_fraction, seed=settings.seed
        )
    ) or (layout.cases, [])
    digest = hashlib.sha256()
    for index, case in enumerate(tqdm([*training, *validation], "Checking", unit="case", leave=False, disable=None)):
        if read := tally.read(case, layout.table, settings.unknown_labels == "refuse"):
            files = [part for file in (*case.images, case.label) if file for part in parts(file)]
            digest.update(repr((index < len(training), [sha256(file) for file in files])).encode())
            if index < len(training):
                tally.add(*read, layout.table, _SAMPLES // len(training) + 1)
    if not tally.faults and not tally.samples:
        tally.faults.append(f"{path}: the training cases hold nothing but background")
    raise_faults(f"{path} can't be used", tally.faults)
    table = layout.table or LabelTable.unnamed(tally.ids, path)
    digest.update(repr(table).encode())
    return _summarise(layout, training, validation, table, tally, digest.hexdigest())


def _summarise(
    layout: Layout, training: list[Case], validation: list[Case], table: LabelTable, tally: _Tally, digest: str
) -> Survey:
    volumes = np.array([tally.volumes[each] for each in table.ids], dtype=float)
    if absent := [each for each, volume in zip(table.ids[1:], volumes[1:], strict=True) if not volume]:
        warn(
            f"{len(absent)} of the {len(table)} classes occur in no training case, and can't be learned: {some(absent)}"
        )
    if not validation:
        warn("no case is held out for validation, so the last weights count as the best")
    pairs = table.classes(np.array(list(tally.faces), dtype=np.int64).reshape(-1, 2))
    adjacency = sparse.csr_array((list(tally.faces.values()), tuple(pairs.T)), shape=(len(table), len(table)))
    lowest, highest = np.moveaxis(np.array(tally.ranges), 2, 0)
    like_ct = ((lowest < _AIR) & (lowest >= -10_000) & (highest < 40_000)).all(0)
    modalities = layout.modalities or ["CT" if ct else f"channel {index}" for index, ct in enumerate(like_ct)]
    samples = np.concatenate(tally.samples, axis=1)
    windows = [Window.of(s) if name.upper() == "CT" else None for name, s in zip(modalities, samples, strict=True)]
    spacing, extent = np.median(tally.spacings, 0), np.median(tally.extents, 0)
    masked = sum(tally.filled_ml) < 1.25 * volumes[1:].sum() / 1000 < 0.9 * np.prod(tally.extents, 1).sum() / 1000
    return Survey(
        layout.name, layout.licence, training, validation, table, modalities, windows, spacing, extent, volumes,
        adjacency, round(max(tally.filled_ml), 3) if masked else None, digest,
    )  # fmt: skip
