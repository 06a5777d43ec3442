"""The references of the Schaefer model: an atlas's parcels, carried into each person's own cortex by ANTs' SyN."""

from __future__ import annotations

import json
from pathlib import Path

import ants
import nibabel as nib
import numpy as np
from scipy import ndimage

from compactseg.imaging.sides import mirrored_classes

ATLAS = Path(__file__).with_name("schaefer_atlas.nii.gz")
LOOKUP = Path(__file__).with_name("schaefer_lookup.txt")  # each parcel's number, name and colour
VALIDATION = 2  # which of the scans is held out. The brain model holds out the same
FIRST_GYRUS = 100  # in the labels of Neuromorphometrics. From there on, the left ones are odd
PARCELS = 1000  # the left half comes first. A parcel's id is its number plus this
INNER_NODES = 3000  # the first of their ids
NETWORKS = {
    "Vis": "visual",
    "SomMot": "somatomotor",
    "DorsAttn": "dorsal attention",
    "SalVentAttn": "ventral attention",
    "Limbic": "limbic",
    "Cont": "control",
    "Default": "default",
}
SIDES = {"LH": "Left", "RH": "Right"}
_MIRROR = np.diag([-1, 1, 1, 1])


class Atlas:
    """Parcels on a template. That is symmetric, so one registration serves a scan and its mirror image.

    Attributes:
        parcels: their numbers, on the template's grid.
        halves: the left and the right parcels, each grown until they fill all space.
        transforms: the folder that keeps each scan's registration.
    """

    def __init__(self, parcels: Path, template: Path, transforms: Path) -> None:
        self.template = ants.image_read(str(template))
        self.transforms = transforms
        given = ants.image_read(str(parcels))
        self.parcels = ants.resample_image_to_target(given, self.template, "nearestNeighbor").numpy()
        is_left = self.parcels <= PARCELS // 2
        self.halves = [self._grown(self.parcels * side) for side in (is_left, ~is_left)]

    @staticmethod
    def _grown(numbers: np.ndarray) -> np.ndarray:
        nearest = ndimage.distance_transform_edt(numbers == 0, return_distances=False, return_indices=True)
        return numbers[tuple(nearest)]

    def register(self, scan: Path) -> list[str]:
        """The files of the transform that carries the template to the scan."""
        folder = self.transforms / scan.name.removesuffix("_0000.nii.gz")
        if not folder.exists():
            unfinished = folder.with_suffix(".unfinished")
            unfinished.mkdir(parents=True, exist_ok=True)
            near_brain = ants.iMath(ants.threshold_image(self.template, 1e-6, 1e9), "MD", 5)
            fixed = ants.crop_image(self.template, near_brain)
            ants.registration(fixed, ants.image_read(str(scan)), "SyN", outprefix=f"{unfinished}/")
            unfinished.rename(folder)
        return [str(folder / "0GenericAffine.mat"), str(folder / "1InverseWarp.nii.gz")]

    def carried(self, numbers: np.ndarray, scan: Path) -> np.ndarray:
        """The ids of some parcels of the template's grid, on the scan's."""
        moving = self.template.new_image_like(np.where(numbers > 0, PARCELS + numbers, 0).astype(np.float32))
        fixed = ants.image_read(str(scan))
        moved = ants.apply_transforms(
            fixed, moving, self.register(scan), "nearestNeighbor", whichtoinvert=[True, False]
        )
        return moved.numpy().astype(np.int16)

    def in_cortex(self, ids: np.ndarray, scan: Path, *, mirrored: bool = False) -> np.ndarray:
        """A scan's label map with the nearest parcel of the same side in place of each voxel of its gyri."""
        left, right = (self.carried(each[::-1] if mirrored else each, scan) for each in self.halves)
        return np.where(ids >= FIRST_GYRUS, np.where(ids % 2, left, right), ids).astype(np.int16)


def _twins(names: dict[int, str]) -> np.ndarray:
    """The id that each id becomes in a mirror."""
    ids = list(names)
    partners = mirrored_classes(list(names.values()))
    assert partners is not None
    twins = np.arange(max(ids) + 1)
    twins[ids] = np.take(ids, partners)
    return twins


def _table(structures: dict[int, str], parcels: list[list[str]]) -> list[dict[str, object]]:
    """A tree of hemispheres, networks and parcels. The other structures hang from their hemisphere."""
    parents: dict[str, str] = {"all labels": "", "midline": "all labels"}
    for side in SIDES.values():
        parents[f"{side} hemisphere"] = "all labels"
        parents |= {f"{side} {network} network": f"{side} hemisphere" for network in NETWORKS.values()}
    rows: list[list[object]] = [[id_, name, parents[name], ""] for id_, name in enumerate(parents, INNER_NODES)]
    for id_, name in structures.items():
        side = name.split()[0]
        rows.append([id_, name, f"{side} hemisphere" if side in SIDES.values() else "midline", ""])
    for number, name, *colour in parcels:
        _, side, network, *_ = name.split("_")
        parent = f"{SIDES[side]} {NETWORKS[network]} network"
        rows.append([PARCELS + int(number), name, parent, f"#{bytes(map(int, colour[:3])).hex()}"])
    return [dict(zip(("id", "name", "parent", "colour"), row, strict=True)) for row in rows]


def write_data_set(data: Path, atlas: Atlas, out: Path) -> None:
    """Each training scan and its mirror image. Of the other structures, it keeps those that all the scans have."""
    if (out / "splits_final.json").exists():  # which is written last
        return
    names = {id_: name for name, id_ in json.loads((data / "dataset.json").read_text())["labels"].items()}
    maps = {path.name.removesuffix(".nii.gz"): nib.load(path) for path in sorted((data / "labelsTr").iterdir())}
    in_all = set.intersection(*(set(np.unique(each.dataobj).astype(int)) for each in maps.values()))
    twins = _twins(names)
    structures = {id_: name for id_, name in names.items() if {id_, twins[id_]} <= in_all and 0 < id_ < FIRST_GYRUS}
    for kind in ("images", "labels"):
        (out / kind).mkdir(parents=True, exist_ok=True)
    for case, labels in maps.items():
        scan = data / "imagesTr" / f"{case}_0000.nii.gz"
        image = nib.load(scan).get_fdata(dtype=np.float32)
        ids = np.asarray(labels.dataobj).astype(np.int16)
        ids *= (ids >= FIRST_GYRUS) | np.isin(ids, list(structures))
        versions = {
            case: (atlas.in_cortex(ids, scan), labels.affine),
            f"{case}_mirrored": (atlas.in_cortex(twins[ids], scan, mirrored=True), _MIRROR @ labels.affine),
        }
        for name, (parcels, affine) in versions.items():
            nib.Nifti1Image(image, affine).to_filename(out / "images" / f"{name}.nii.gz")
            nib.Nifti1Image(parcels, affine).to_filename(out / "labels" / f"{name}.nii.gz")
    table = _table(structures, [line.split() for line in LOOKUP.read_text().splitlines()])
    pairs = [[case, f"{case}_mirrored"] for case in maps]
    held_out = pairs.pop(VALIDATION)
    (out / "dataset.json").write_text(json.dumps({"channel_names": {"0": "T1"}, "labels": table}))
    (out / "splits_final.json").write_text(json.dumps([{"train": sum(pairs, []), "val": held_out}]))
