"""Preprocessed cases on disk, so that memory doesn't grow with their number.

An entry is named after all that made it. So folds, encodings and runs at the same time can share one folder.
"""

from __future__ import annotations

import contextlib
import hashlib
import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from compactseg import processes
from compactseg.datasets.cases import Case
from compactseg.datasets.survey import Survey, case_bytes
from compactseg.errors import InputError, held_warnings, raise_faults, short_message, warn
from compactseg.files import atomic, checksum_of, crc32
from compactseg.formats.units import assumed
from compactseg.imaging.geometry import memory_order
from compactseg.imaging.runs import runs_of, voxels_at
from compactseg.progress_bars import progress_bar
from compactseg.version import __version__
from compactseg.workers import parallel_map

_CENTRES = 2**18  # voxels remembered for each case, shared evenly among its classes
_SPARE = 2**28  # bytes that stay free for the checkpoints


class CachedCase(NamedTuple):
    """Memory-mapped arrays on the model's grid. Voxels are given by their index in C order."""

    image: np.ndarray  # (channels, *space)
    classes: np.ndarray  # (*space), each plus 1, so that an ignored voxel is 0 and most maps take one byte a voxel
    darkest: np.ndarray  # each channel's least value, which pads it
    centres: np.ndarray  # (classes present, some): voxels of each foreground class
    annotated: np.ndarray = np.zeros(0, int)  # some voxels that aren't ignored
    palette: np.ndarray = np.zeros((0, 3), int)  # for painting: see `training.painting`


def packed(image: np.ndarray, classes: np.ndarray) -> CachedCase:
    """A case for the cache. Its image takes 16 bits if its values allow it, and stays in its memory order."""
    fits = image.size and 1e-2 < max(-image.min(), image.max()) < 1e2
    order = memory_order(classes)
    stored = (classes + 1).astype(np.min_scalar_type(int(classes.max()) + 1))
    drawn = _drawn_voxels(np.ascontiguousarray(stored.transpose(order)))
    centres, annotated = (
        np.ravel_multi_index(
            tuple(np.take(np.unravel_index(each, np.take(classes.shape, order)), order.argsort(), 0)), classes.shape
        )
        for each in drawn
    )
    image = torch.from_numpy(image).half().numpy() if fits else image
    darkest = np.array([float(channel.min()) for channel in torch.from_numpy(image)], np.float32)
    return CachedCase(image, stored, darkest, centres, annotated)


def _drawn_voxels(stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some voxels of each foreground class, and some of any. They are drawn from the runs of equal classes."""
    flat = stored.ravel()
    rng = np.random.default_rng(0)
    starts, lengths = runs_of(flat)
    order = np.argsort(flat[starts], kind="stable")
    starts = starts[order]
    lengths = lengths[order]
    owners = flat[starts]
    counts = np.bincount(owners, lengths).astype(int)
    before = np.cumsum(counts) - counts
    present = np.flatnonzero(counts[2:]) + 2
    of_classes = rng.integers(counts[present, None], size=(len(present), _CENTRES // max(len(present), 64)))
    of_any = rng.integers(counts[0], len(flat), 2**14) if counts[0] < len(flat) else np.zeros(0, int)
    return voxels_at(before[present, None] + of_classes, starts, lengths), voxels_at(of_any, starts, lengths)


def _in_one_piece(array: np.ndarray) -> np.ndarray:
    """In C or Fortran order, whichever is nearer. NumPy writes any other array value by value."""
    if array.ndim < 3 or not array.size:
        return array
    return np.asfortranarray(array) if abs(array.strides[-3]) < abs(array.strides[-1]) else np.ascontiguousarray(array)


def _reading_of(case: Case) -> list[object]:
    """What decides how a case's files are read."""
    annotation = case.annotation
    return [[path.name for path in case.volumes], *filter(None, (annotation.coarse, annotation.own_ids))]


class Cache:
    """The training cases of a survey. `prepare` makes one, and `recipe` is all else that decides its content."""

    def __init__(self, folder: Path, survey: Survey, prepare: Callable[[Case], CachedCase], recipe: object) -> None:
        self.folder = folder
        self.cases = survey.training
        self.prepare = prepare
        self.units = survey.units
        setting = checksum_of(__version__, recipe, survey.units)
        keys = (ascii((setting, survey.checksums[case.name], *_reading_of(case))) for case in self.cases)
        self.keys = [hashlib.sha256(key.encode()).hexdigest()[:32] for key in keys]

    def _file(self, index: int, field: str) -> Path:
        return self.folder / f"{self.keys[index]}_{field}.npy"

    def _checksum_file(self, index: int) -> Path:
        return self.folder / f"{self.keys[index]}.crc"

    def _checksums(self, index: int) -> bytes:
        return b" ".join(b"%08x" % crc32(self._file(index, field)) for field in CachedCase._fields)

    def _is_stored(self, index: int) -> bool:
        if not self._checksum_file(index).exists():
            return False
        with contextlib.suppress(FileNotFoundError):
            if self._checksum_file(index).read_bytes() == self._checksums(index):
                return True
        warn(f"{self.folder}: the preprocessed case {self.cases[index].name} was damaged, and is made anew")
        return False

    def _store(self, index: int) -> str | None:
        try:
            with held_warnings(), assumed(self.units):  # the survey has given this case's warnings
                case = self.prepare(self.cases[index])
            for field, array in case._asdict().items():
                with atomic(self._file(index, field), shared=True) as file:
                    np.save(file, _in_one_piece(array))
            with atomic(self._checksum_file(index), shared=True) as file:  # last, as it marks the entry as whole
                file.write(self._checksums(index))
        except Exception as error:  # MONAI's `Compose` wraps a user's mistake in an error of its own
            if (message := short_message(error)) is None:
                raise
            return message
        return None

    def fill(self, bytes_a_case: float) -> None:
        """Preprocess the cases that aren't there yet, shared among cores and ranks. All ranks call it together."""
        missing = processes.on_first_rank(lambda: self._missing(bytes_a_case))
        own = processes.share(missing)
        results = parallel_map(self._store, own, case_bytes([self.cases[index] for index in own]) if own else 0)
        bar = progress_bar("Preprocessing", len(own), "case", results)
        raise_faults("the cases can't be preprocessed", processes.gather(list(filter(None, bar))))

    def _missing(self, bytes_a_case: float) -> list[int]:
        missing = [index for index in range(len(self.cases)) if not self._is_stored(index)]
        self.folder.mkdir(parents=True, exist_ok=True)
        needed = len(missing) * bytes_a_case
        free = shutil.disk_usage(self.folder).free
        if missing and needed + min(_SPARE, needed) > free:
            raise InputError(
                f"{self.folder}: the preprocessed cases need about {math.ceil(needed / 2**20):,} MiB, and its disk has "
                f"{free // 2**20:,} MiB free; make room, or name another disk with --cache_dir"
            )
        return missing

    def load(self, index: int) -> CachedCase:
        return CachedCase(*(np.load(str(self._file(index, field)), mmap_mode="r") for field in CachedCase._fields))
