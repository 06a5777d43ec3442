"""One pass over a data set: find all its faults, and gather what planning needs."""

from __future__ import annotations

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from compactseg import processes
from compactseg.datasets.cases import Case
from compactseg.datasets.figure_cache import FigureCache
from compactseg.datasets.inner_nodes import classes_of_tree, with_inner_nodes
from compactseg.datasets.layout import Layout
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.measure import Measured, Rules
from compactseg.datasets.odd_cases import Profile, odd_cases
from compactseg.datasets.splits import split_cases
from compactseg.datasets.targets import never_annotated
from compactseg.errors import InputError, counted, held_warnings, raise_faults, warn
from compactseg.files import user_path
from compactseg.formats.tissues import Tissue, read_tissues
from compactseg.formats.units import assumed
from compactseg.formats.volumes import open_volume
from compactseg.imaging.intensity import Window
from compactseg.imaging.labels import Label, LabelTable, id_list
from compactseg.imaging.overlaps import with_combinations
from compactseg.imaging.sides import mirrored_classes
from compactseg.options.training import DataOptions
from compactseg.options.units import UnitOptions
from compactseg.progress_bars import progress_bar
from compactseg.workers import memory_limit, parallel_map

Teaching = Callable[[Layout, bool], Layout]  # completes the cases' labels, and may refuse unknown ones
_SAMPLES = 2**20  # foreground intensities kept from the whole data set
_AIR = -900  # an unnamed modality that falls below this in every scan, and has no huge values, is taken for CT
BYTES_A_VOXEL = 24  # of memory, for each channel while a case is prepared


@dataclass(frozen=True)
class Survey:
    """A data set without faults.

    As in nnU-Net, grids and intensities are those of all cases, so that all folds get one plan. What is known of the
    classes comes from the training cases alone.
    """

    name: str | None
    licence: str | None
    training: list[Case]
    validation: list[Case]
    table: LabelTable
    unknown_labels: str  # what became of ids that the table lacks
    modalities: list[str]
    windows: list[Window | None]
    resampled: list[bool]  # whether a modality lies on another grid than the first in any case
    spacings: np.ndarray  # (cases, 3), in RAS order
    shapes: np.ndarray  # (cases, 3), of the crop
    lowest: list[float]  # each modality's least value in the scan where that is highest
    cut: float  # the most that the edge of a scan's content cuts through its labels: see `cut_faces`
    gap: float  # the mm^3 of the largest gap amid the labels of a masked scan
    any_padding: bool  # padding of any constant value can be cut away without losing labels
    volumes: np.ndarray  # of each class inside the crop, in mm^3, summed over the cases
    volume_ranges: np.ndarray  # (classes, 2): the least and the most in one case
    contrast: np.ndarray  # (classes, channels): see `class_contrast`
    adjacency: sparse.csr_array
    masked_ml: float | None  # if the scans are zero nearly everywhere outside their labels: the most that one fills
    tissues: dict[int, Tissue]
    checksums: dict[str, list[str]]  # of each case's files, by its name
    digest: str  # changes with any file's content, the split or the table
    fingerprints: list[str]  # of the training cases' scans
    folds: int  # how many the split has
    units: UnitOptions  # of the files that state none

    @property
    def painted(self) -> bool:
        """Whether there are only label maps."""
        return not self.training[0].images

    @property
    def spacing(self) -> np.ndarray:
        return np.median(self.spacings, 0)

    @property
    def extent(self) -> np.ndarray:
        """The median size of the crop, in mm."""
        return np.median(self.spacings * self.shapes, 0)


class _Tally:
    """Sums over cases. They are kept by label id, as the table may be known only at the end."""

    def __init__(self, samples: int) -> None:
        self.samples = samples
        self.digest = hashlib.sha256()
        self.checksums: dict[str, list[str]] = {}
        self.fingerprints: dict[str, str] = {}
        self.profiles: dict[str, Profile] = {}
        self.overlaps: dict[frozenset[int], tuple[int, ...]] = {}  # each combination's ids, the smallest first
        self.ids: set[int] = set()
        self.present: list[set[int]] = []  # the ids in each case
        self.columns = defaultdict[str, list[Any]](list)
        self.volumes = defaultdict[int, list[float]](lambda: [0, 0, math.inf, 0])  # cases, sum, least, most
        self.contrast: dict[int, np.ndarray] = {}  # the number of cases, and then each channel's sum
        self.faces = Counter[tuple[int, int]]()

    def add_case(self, case: Case, figures: dict[str, Any], for_training: bool) -> None:
        self.checksums[case.name] = list(map(str, figures["checksums"]))
        self.fingerprints[case.name] = str(figures["fingerprint"])
        self.profiles[case.name] = Profile.of(figures)
        self.digest.update(repr((for_training, self.checksums[case.name])).encode())
        if annotation := case.annotation.as_item():
            self.digest.update(repr(annotation).encode())
        self.present.append(set(figures["present"].tolist()))
        self.ids |= self.present[-1]
        for row in figures["overlaps"]:
            self.overlaps.setdefault(frozenset(row[row > 0].tolist()), tuple(row[row > 0].tolist()))

    def add_scan(self, figures: dict[str, Any]) -> None:
        for key in ("spacing", "shape", "ranges", "pads", "moved", "filled_ml", "cut", "gap"):
            self.columns[key].append(figures[key])
        self.columns["labelled_ml"].append(figures["volumes"][figures["ids"] > 0].sum() / 1000)
        self.columns["samples"].append(figures["samples"][:, : self.samples].copy())

    def add_classes(self, figures: dict[str, Any]) -> None:
        for id_, volume in zip(figures["ids"].tolist(), figures["volumes"].tolist(), strict=True):
            cases, total, least, most = self.volumes[id_]
            self.volumes[id_] = [cases + 1, total + volume, min(least, volume), max(most, volume)]
        self.faces.update({(first, second): count for first, second, count in figures["faces"].T.tolist()})
        for id_, means in zip(figures["sampled_ids"], figures["contrast"], strict=True):
            self.contrast[int(id_)] = self.contrast.get(int(id_), 0) + np.append(1, means)


def case_bytes(cases: list[Case]) -> float:
    """About how much memory preparing one of these cases takes."""
    try:
        with held_warnings():
            first = [open_volume(case.volumes[0]) for case in cases[:: len(cases) // 8 + 1]]
    except InputError:
        return math.inf
    return (
        BYTES_A_VOXEL * max((math.prod(v.shape) * v.channels for v in first), default=0) * max(len(cases[0].images), 1)
    )


def _measured(cases: list[Case], cache: FigureCache) -> Iterator[Measured]:
    """In the order of the cases. Each rank measures a share of them, and gets all."""
    own = processes.share(cases)
    results = parallel_map(cache.measure, own, case_bytes(own) if own else 0)
    results = iter(progress_bar("Checking", len(own), "case", results))
    if processes.world_size() == 1:
        return results
    numbered = processes.gather(list(zip(processes.share(range(len(cases))), results, strict=True)))
    return (result for _, result in sorted(numbered, key=lambda each: each[0]))


def survey(
    dataset_dir: object,
    options: DataOptions,
    *,
    seed: int = 0,
    memory: float | None = None,
    has_begun: bool = False,
    teacher: Teaching | None = None,
) -> Survey:
    """Read every file of a data set, and raise one `InputError` with all its faults. All ranks call it together."""
    with held_warnings() if processes.rank() else nullcontext(), memory_limit(memory), assumed(options):
        return _survey(dataset_dir, options, seed, has_begun, teacher)


def _survey(dataset_dir: object, options: DataOptions, seed: int, has_begun: bool, teacher: Teaching | None) -> Survey:
    path = user_path(dataset_dir, "dataset_dir")
    modalities = None if options.modalities is None else list(options.modalities)
    layout = read_layout(
        path, labels=options.labels, modalities=modalities, entities=options.entities, fold=options.fold
    )
    strict = options.unknown_labels == "refuse"
    layout = teacher(layout, strict) if teacher and not layout.faults else layout
    faults = layout.faults
    tissues = read_tissues(options.tissues) if options.tissues else {}
    if tissues and layout.cases and layout.cases[0].images:
        faults.append(f"{options.tissues}: --tissues is for label maps without images, and {path} has images")
    try:
        training, validation, folds = split_cases(layout, options, seed, has_begun=has_begun)
    except InputError as error:
        faults.append(str(error))
        training = layout.cases
        validation = []
    cases = [*training, *validation]
    # A power of two, so that one more case leaves the cache valid.
    samples = max(2 ** (_samples_a_case(len(cases)) - 2).bit_length() // 2, 2**13)
    rules = Rules(layout.channels, layout.table, layout.table_is_partial, strict, samples, tissues)
    with held_warnings() as warnings:
        tally = _tally(cases, len(training), rules, faults)
    if not faults and (twins := _twins(tally.fingerprints)):
        warn(f"{path}: these cases are copies of one scan, and so stay on one side of the split: {id_list(twins)}")
        training, validation, folds = split_cases(layout, options, seed, tally.fingerprints, has_begun=has_begun)
        cases = [*training, *validation]
        with held_warnings():
            tally = _tally(cases, len(training), rules, faults)
    table = None if faults else _whole_table(layout, tally.ids)
    if table and table.tree:
        table = classes_of_tree(table, tally.present)
        training, validation = (with_inner_nodes(each, table, tally.ids) for each in (training, validation))
        cases = [*training, *validation]
    if table and ((combined := _with_overlaps(table, tally.overlaps, cases)) or table.tree):
        table = combined or table  # only now are the classes known, so the cases are measured again
        tally = _tally(cases, len(training), replace(rules, table=table, table_is_partial=False), faults)
    else:
        for message in warnings:
            warn(message)
    if not faults and not any(tally.volumes) and not any(case.annotation.coarse for case in training):
        faults.append(f"{path}: the training cases hold nothing but background")
    if (named := table or layout.table) and (table or not layout.table_is_partial):
        faults += _annotation_faults(cases, named)
    raise_faults(f"{path} can't be used", faults)
    assert table is not None
    digest = tally.digest
    digest.update(repr(table).encode())
    if tissues:
        digest.update(repr(sorted(tissues.items())).encode())
    if options.voxel_size or options.unit not in (None, "mm"):
        digest.update(repr(options.units).encode())
    if not validation:
        warn("no case is held out for validation, so the last weights count as the best")
    if not training[0].images:
        warn(f"{path}: there are only label maps, so training paints a random image for each patch")
    scans = _scan_figures(tally, layout.modalities)
    for name, doubt in odd_cases(tally.profiles, scans["modalities"], table):
        warn(f"{path}: the case {name} stands out, as {doubt}")
    return Survey(
        name=layout.name,
        licence=layout.licence,
        training=training,
        validation=validation,
        table=table,
        unknown_labels=options.unknown_labels,
        tissues=tissues,
        checksums=tally.checksums,
        digest=digest.hexdigest(),
        fingerprints=[tally.fingerprints[case.name] for case in training],
        folds=folds,
        units=options.units,
        **scans,
        **_class_figures(tally, table, training),
    )


def _twins(fingerprints: dict[str, str]) -> list[str]:
    names = defaultdict(list)
    for name, fingerprint in sorted(fingerprints.items()):
        names[fingerprint].append(name)
    return [" and ".join(each) for each in names.values() if len(each) > 1]


def _samples_a_case(cases: int) -> int:
    return _SAMPLES // max(cases, 1) + 1


def _tally(cases: list[Case], training: int, rules: Rules, faults: list[str]) -> _Tally:
    """Measure all cases, and add their faults. The first so many are for training."""
    tally = _Tally(_samples_a_case(len(cases)))
    channels = rules.channels
    for index, (case, result) in enumerate(zip(cases, _measured(cases, FigureCache(rules)), strict=True)):
        for message in result.warnings:
            warn(message)
        faults += result.faults
        if result.faults:
            continue
        found = len(result.figures["ranges"])
        channels = channels or found
        if case.images and found != channels:
            faults.append(f"{', '.join(map(str, case.images))}: {counted(found, 'channel')}, {channels} expected")
            continue
        tally.add_case(case, result.figures, index < training)
        tally.add_scan(result.figures)
        if index < training:
            tally.add_classes(result.figures)
    return tally


def _with_overlaps(
    table: LabelTable, overlaps: dict[frozenset[int], tuple[int, ...]], cases: list[Case]
) -> LabelTable | None:
    """The table with a class for each combination of its structures and for its mirror image, if there is any."""
    kept = {key: members for key, members in overlaps.items() if key <= set(table.ids)}
    if not kept or not cases[0].images:  # a painted map has one tissue for each voxel
        return None
    if partners := mirrored_classes(table.names):
        twin = {id_: table.ids[partner] for id_, partner in zip(table.ids, partners, strict=True)}
        for members in list(kept.values()):
            kept.setdefault(frozenset(twin[each] for each in members), tuple(twin[each] for each in members))
    coarse = [each.id for case in cases for each in case.annotation.coarse]
    return with_combinations(table, sorted(kept.values()), max(*table.ids, table.ignore or 0, *coarse) + 1)


def _annotation_faults(cases: list[Case], table: LabelTable) -> list[str]:
    faults = []
    for case in cases:
        source = case.volumes[len(case.images)]
        if unknown := case.annotation.with_coarse(table).unknown(case.annotation.annotated or ()):
            faults.append(f"{source}: case {case.name} has ids in 'annotated' that are no labels: {id_list(unknown)}")
        if case.annotation.as_item() and not case.images:
            faults.append(f"{source}: a map without an image must be labelled whole, as its image is painted from it")
    return faults


def _whole_table(layout: Layout, ids: set[int]) -> LabelTable:
    if layout.table is None:
        labels = (layout.usual_labels.get(each, Label(each, f"label {each}")) for each in ids if each)
        return LabelTable.of(labels, layout.root)
    unnamed = layout.table.unknown(ids) if layout.table_is_partial else []
    further = [Label(each, f"label {each}") for each in unnamed]
    return layout.table.with_labels(further, layout.root)


def _scan_figures(tally: _Tally, modalities: list[str] | None) -> dict[str, Any]:
    columns = {key: np.array(values) for key, values in tally.columns.items() if key != "samples"}
    figures = {"spacings": columns["spacing"], "shapes": columns["shape"], "any_padding": bool(columns["pads"].all())}
    figures |= {key: float(columns[key].max()) for key in ("cut", "gap")}
    if not columns["ranges"].size:
        painted = {"modalities": ["any contrast"], "windows": [None], "resampled": [False]}
        return figures | painted | {"lowest": [0.0], "masked_ml": None}
    lowest, highest = np.moveaxis(columns["ranges"], 2, 0)
    like_ct = ((lowest < _AIR) & (lowest >= -10_000) & (highest < 40_000)).all(0)
    modalities = modalities or ["CT" if ct else f"channel {index}" for index, ct in enumerate(like_ct)]
    samples = np.concatenate(tally.columns["samples"], axis=1)
    windows = [Window.of(s) if name.upper() == "CT" else None for name, s in zip(modalities, samples, strict=True)]
    boxes_ml = np.prod(columns["spacing"] * columns["shape"], 1).sum() / 1000
    masked = columns["filled_ml"].sum() < 1.25 * columns["labelled_ml"].sum() < 0.9 * boxes_ml
    return figures | {
        "modalities": modalities,
        "windows": windows,
        "resampled": columns["moved"].any(0).tolist(),
        "lowest": lowest.max(0).tolist(),
        "masked_ml": round(float(columns["filled_ml"].max()), 3) if masked else None,
    }


def _class_figures(tally: _Tally, table: LabelTable, training: list[Case]) -> dict[str, Any]:
    seen, total, least, most = np.array([tally.volumes[each] for each in table.ids], dtype=float).T
    if unannotated := never_annotated(training, table):
        warn(f"no training case annotates the classes {id_list(unannotated)}, so they can't be learned")
    excused = {
        0,
        *unannotated,
        *(each for combination in table.combinations for each in (combination.id, *combination.members)),
    }
    if absent := [each for each, volume in zip(table.ids, total, strict=True) if not volume and each not in excused]:
        warn(
            f"{len(absent)} of the {len(table)} classes occur in no training case, and can't be learned: "
            f"{id_list(absent)}"
        )
    pairs = table.classes(np.array(list(tally.faces), dtype=np.int64).reshape(-1, 2))
    unseen = np.full(len(tally.columns["ranges"][0]) + 1, np.nan)
    sums = np.array([tally.contrast.get(each, unseen) for each in table.ids])
    return {
        "volumes": total,
        "volume_ranges": np.stack([np.where(seen == len(training), least, 0), most], 1),
        "contrast": sums[:, 1:] / sums[:, :1],
        "adjacency": sparse.csr_array((list(tally.faces.values()), tuple(pairs.T)), shape=(len(table), len(table))),
    }
