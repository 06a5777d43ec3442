"""The files of one scan's result. They are all of one model, scan and options, whenever the writing ends."""

from __future__ import annotations

import glob
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from compactseg.datasets.reading import read_structures
from compactseg.errors import InputError, held_warnings
from compactseg.files import file_name
from compactseg.formats.viewer_tables import bids_table, slicer_table, snap_table
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import name_of
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.overlaps import LabelMap
from compactseg.inference.probabilities import CONFIDENCE_MAP
from compactseg.inference.result_formats import FORMATS, LAST_ENDINGS, ResultFormat
from compactseg.ledger import Owner, is_result, locked, look_up, refusal, taken, withdraw, write_if_ours, write_result

IMAGE = "image"  # the result's name while it is unfinished


def result_path(folder: Path, case: str, ending: str = ".nii.gz", *, bids: bool = False) -> Path:
    return folder / f"{file_name(case)}{'_dseg' if bids else '_seg'}{ending}"


@dataclass(frozen=True, kw_only=True)
class StoredLabels(LabelMap):
    """Labels that lie finished in `Results.unfinished`, and are too large for memory. `ids` is a coarse copy."""

    counts: Counter[int]
    preview: Volume  # the scan, on the grid of that copy

    def counts_by_id(self) -> Counter[int]:
        return self.counts


@dataclass(frozen=True)
class Results:
    """One case's files in a folder. The ledger's notes on each say what it was made from.

    Its source is the scan and the model's weights. Its basis is all that decides its content.
    """

    folder: Path
    case: str
    table: LabelTable
    format: str
    bids: bool
    overlaps: bool = False  # the model's structures can overlap

    @property
    def _formats(self) -> list[ResultFormat]:
        """One that loses overlaps, or that isn't read back, gets a segmentation of Slicer's beside it."""
        own = FORMATS[self.format]
        return [FORMATS["seg.nrrd"], own] if (self.overlaps and not own.has_overlaps) or not own.is_read else [own]

    @cached_property
    def files(self) -> list[Path]:
        return [self._path(ending) for each in self._formats for ending in each.endings(self.table)]

    @property
    def sidecar(self) -> Path:
        return self._path(".json")

    def map_path(self, name: str) -> Path:
        """That of a map of probabilities, such as `confidence` or `prob_17`. In BIDS, `label` comes before `desc`."""
        if not self.bids:
            return self.extra(f"{name}.nii.gz")
        named, entity, description = self.case.partition("_desc-")
        return self.folder / f"{named}_label-{name.removeprefix('prob_')}{entity}{description}_probseg.nii.gz"

    def earlier_maps(self) -> dict[str, Path]:
        """The maps of probabilities that were written for this case, by their names."""
        names = [CONFIDENCE_MAP]
        pattern = self.map_path("prob_\0")
        before, _, after = pattern.name.partition("\0")
        for path in sorted(pattern.parent.glob(f"{glob.escape(before)}[0-9]*{glob.escape(after)}")):
            names.append(f"prob_{path.name.removeprefix(before).removesuffix(after)}")
        paths = {name: self.map_path(name) for name in names}
        return {name: path for name, path in paths.items() if (look_up(path)[1] or {}).get("name") == self.case}

    def _path(self, ending: str) -> Path:
        return result_path(self.folder, self.case, ending, bids=self.bids)

    def unfinished(self, basis: str) -> Path:
        """The hidden folder in which a result that is itself a folder is made."""
        return self.files[-1].with_name(f".{self.files[-1].name}.partial") / basis[:16]

    def extra(self, name: str) -> Path:
        """The path of a further file, such as `volumes.csv`."""
        return self.folder / f"{file_name(self.case)}_{name}"

    def _earlier_masks(self) -> list[Path]:
        """Without the results of other scans, whose folder may happen to have this name."""
        folder = self._path("")
        files = [path for path in sorted(folder.iterdir()) if is_result(path)] if folder.is_dir() else []
        unnamed = self.case if is_result(folder / "labels.tsv") else None
        return [path for path in files if (look_up(path)[1] or {}).get("name", unnamed) == self.case]

    def _earlier_labels(self) -> list[Path]:
        return [*filter(is_result, map(self._path, LAST_ENDINGS)), *self._earlier_masks()]

    def _earlier_files(self) -> list[Path]:
        """All that may have been written for this case, in any format. Those that mark a whole result come first."""
        tables = [self._path(ending) for ending in (".ctbl", ".label", ".tsv", ".json")]
        extras = [self.extra(name) for name in ("volumes.csv", "totals.csv", "overlay.png")]
        extras += self.earlier_maps().values()
        return [path for path in dict.fromkeys([*self._earlier_labels(), *tables, *extras]) if is_result(path)]

    def outdated(self, basis: str) -> list[Path]:
        """The files that were made from anything else."""
        found = {path: look_up(path) for path in self._earlier_files()}
        return [
            path
            for path, (owner, notes) in found.items()
            if owner is not Owner.NOBODY
            and (notes or {}).get("basis") != basis
            and not (owner is Owner.UNKNOWN and path in self.files)  # writing it compares its content
        ]

    def refuse_another_source(self, source: str, *, overwrite: bool) -> None:
        """Only the same scan and model replace a result, unless the user asks. Nothing replaces a corrected one."""
        for path in self._earlier_labels():
            owner, notes = look_up(path)
            if (notes or {}).get("source", source) == source or (owner is Owner.CHANGED and path not in self.files):
                continue
            if owner is Owner.CHANGED:
                raise refusal(path, owner)
            if not overwrite:
                raise taken(path, "the result of another scan or model")

    def _refuse_other_labels(self, labels: LabelMap, scan: Volume) -> None:
        """Where its record doesn't tell a result's source, only its labels can."""
        for name, kind in FORMATS.items():
            earlier = replace(self, format=name, overlaps=False)
            owner, notes = look_up(earlier.files[-1])
            if owner is Owner.US and "source" not in (notes or {}) and kind.is_read:
                with held_warnings(), suppress(InputError):
                    if np.array_equal(earlier.read(scan).flat(), labels.flat()):
                        continue
                raise taken(earlier.files[0], "a result with other labels, perhaps of another scan or model")

    def found(self) -> tuple[list[Path], Any]:
        """The files that were corrected since, and the notes, or None for those unless all the files are there.

        A file without a record is refused, unless its label table, also without one, shows that it may be ours.
        """
        owners, notes = zip(*map(look_up, self.files), strict=True)
        may_be_ours = self.format == "nifti" and self._path(".ctbl").is_file() and not is_result(self._path(".ctbl"))
        if Owner.OTHER in owners and not may_be_ours:
            raise refusal(self.files[owners.index(Owner.OTHER)], Owner.OTHER)
        for path in set(self._earlier_masks()) - set(self.files) if self.format == "masks" else ():
            if look_up(path)[0] is Owner.CHANGED:  # it would lie among the masks of another model
                raise refusal(path, Owner.CHANGED)
        corrected = [path for path, owner in zip(self.files, owners, strict=True) if owner is Owner.CHANGED]
        is_whole = not {Owner.NOBODY, Owner.UNKNOWN} & set(owners)
        return corrected, notes[-1] if is_whole else None

    def read(self, scan: Volume) -> LabelMap:
        """The labels, with the user's corrections."""
        if self.format != "masks":
            corrected = [path for path in self.files if look_up(path)[0] is Owner.CHANGED]
            path = corrected[0] if corrected and FORMATS[self.format].is_read else self.files[0]
            return read_structures(path, scan, self.table, strict=False)
        masks = tuple(self.files[:-1])  # they go by their files' names
        labels = (each._replace(name=name_of(path)) for each, path in zip(self.table.labels[1:], masks, strict=True))
        return read_structures(masks, scan, LabelTable((self.table.labels[0], *labels)), strict=False)

    def write(
        self,
        labels: LabelMap,
        scan: Volume,
        notes: dict[str, Any],
        extras: Mapping[Path, bytes | str],
        *,
        overwrite: bool,
    ) -> None:
        """Replace the result as a whole. `notes` has its "basis", its "source" and the case's "name".

        All that is outdated goes first, and the file with the notes comes last, so a result that was cut short is not
        current. A label map without a record stays in place if it has these labels, and is refused if it has others.
        """
        unfinished = self.unfinished(notes["basis"])
        contents = dict(zip(self.files, self._contents(labels, scan, unfinished / IMAGE), strict=True))
        origin = {"basis": notes["basis"], "source": notes["source"], "name": self.case}
        with locked(self._path("").parent):
            self.refuse_another_source(notes["source"], overwrite=overwrite)
            if not overwrite:
                self._refuse_other_labels(labels, scan)
            if corrected := self.found()[0]:  # while the scan was segmented
                raise refusal(corrected[0], Owner.CHANGED)
            if look_up(self.files[0])[0] is Owner.OTHER:
                with held_warnings():
                    if not np.array_equal(self.read(scan).ids, labels.ids):
                        raise refusal(self.files[0], Owner.OTHER)
                contents = {}
            companions = {**(self._label_tables() if contents else {}), **extras}
            for path in self.outdated(notes["basis"]):
                if path not in companions or look_up(path)[0] is Owner.US:  # else writing it says what is kept
                    withdraw(path)
            for path, content in companions.items():
                write_if_ours(path, content, origin)
            for path, made in contents.items():
                write_result(path, made, notes if path == self.files[-1] else origin)
            shutil.rmtree(unfinished.parent, ignore_errors=True)

    def _contents(self, labels: LabelMap, scan: Volume, folder: Path) -> Iterator[bytes | Path]:
        """Each file's bytes, or else `folder` once the result lies in it."""
        if isinstance(labels, StoredLabels):
            yield folder
            return
        for each in self._formats:
            for content in each.contents(labels, scan, self.table):
                if callable(content):
                    content(folder)
                yield folder if callable(content) else content

    def _label_tables(self) -> dict[Path, str]:
        if self.bids or self.format == "ome_zarr":
            return {self._path(".tsv"): bids_table(self.table)}
        if self.format == "nifti":
            return {self._path(".ctbl"): slicer_table(self.table), self._path(".label"): snap_table(self.table)}
        return {}
