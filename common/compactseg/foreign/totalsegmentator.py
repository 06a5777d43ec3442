"""One of TotalSegmentator's tasks as a pipeline: crop, resample, run each of its nnU-Net models, and come back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import nibabel as nib
import numpy as np
import torch
from monai.data import MetaTensor
from monai.transforms import Compose
from nibabel.orientations import apply_orientation, axcodes2ornt, io_orientation, ornt_transform
from scipy import ndimage
from torch import Tensor, nn

from compactseg.errors import InputError, held_warnings, warn
from compactseg.files import checksum_of, sha256
from compactseg.foreign.nnunet import Running, load_folds, require_nnunet
from compactseg.foreign.nnunet_folder import checkpoints_of
from compactseg.foreign.running import ForeignInferer
from compactseg.foreign.totalsegmentator_tasks import PREFIX, CropRule, Part, Task, find_task
from compactseg.formats.nifti import volume_in_memory
from compactseg.imaging.labels import Label, LabelTable, renumbered
from compactseg.imaging.padding import box_of
from compactseg.inference.pipeline import Pipeline
from compactseg.inference.preprocessing import LoadScand
from compactseg.inference.probabilities import CERTAIN, CONFIDENCE_MAP, MAPS, MapRequest, ProbabilityMaps
from compactseg.inference.provenance import Origin, note_origin
from compactseg.kernels.devices import checked_device, default_device, return_freed_memory
from compactseg.values import switch

_BACKGROUND = "background"  # the name of the map that joins the parts' probabilities
_LEAST_LIMB = 50_000  # mm^3. The task `body` drops smaller pieces

_CITATION = (
    "Wasserthal et al. TotalSegmentator: robust segmentation of 104 anatomic structures in CT images. Radiology: "
    "Artificial Intelligence 5 (2023)"
)


def totalsegmentator_pipeline(
    name: str, *, device: object = None, amp: bool | None = None, overlap: float | None = None
) -> Pipeline:
    """As that tool runs the task with its defaults."""
    task = find_task(name)
    require_nnunet(f"{PREFIX}{name}")
    target = checked_device(device or default_device())
    inferer = TaskInferer(task, target, switch("amp", amp, target.type == "cuda"), overlap)
    table = LabelTable.of([Label(id_, title) for id_, title in task.names.items()], name)
    modality = "MR" if task.name.endswith("_mr") or task.name == "brain_aneurysm" else "CT"
    reading = Compose([LoadScand("image", channels=1)])
    weights = _Weights(task, table, target)
    return Pipeline(table, [modality], reading, inferer, weights, dict, checksum=checksum_of(name, weights.checksums))


class _Weights(nn.Module):
    """Stands for a task's networks, which are loaded one at a time."""

    def __init__(self, task: Task, table: LabelTable, device: torch.device) -> None:
        super().__init__()
        self.label_ids = torch.tensor(table.ids, device=device)
        self.checksums: list[str] = []
        for path in (path for part in task.every_part() for path in checkpoints_of(part.folds, "final")):
            self.checksums += map(sha256, (path, path.parents[1] / "plans.json"))
            stand_in = nn.Module()
            note_origin(stand_in, Origin(path.parts[-4], self.checksums[-2], references=(_CITATION,)))
            self.add_module(str(len(self.checksums)), stand_in)


class TaskInferer(ForeignInferer):
    """From a scan as it was read to its labels, on the same grid."""

    def __init__(self, task: Task, device: torch.device, amp: bool, overlap: float | None) -> None:
        super().__init__()
        self.task = task
        self.device = device
        self.amp = amp
        self.overlap = task.overlap if overlap is None else overlap

    def __call__(self, inputs: Tensor, network: Any, *, maps: ProbabilityMaps | None = None) -> Tensor:
        assert isinstance(inputs, MetaTensor)
        source = inputs.meta.get("filename_or_obj")
        if maps and maps.request.confidence and maps.request.merged and len(self.task.parts) > 1:
            raise InputError("--confidence can't follow a --relabel that merges the structures of several networks")
        scan = nib.Nifti1Image(inputs.as_tensor().numpy()[0, 0], inputs.affine.numpy().reshape(4, 4))
        return torch.from_numpy(self._labels(self.task, scan, source, maps))[None, None]

    def _labels(self, task: Task, scan: Any, source: object, maps: ProbabilityMaps | None = None) -> np.ndarray:
        box = self._box(task.crop, scan, source) if task.crop else (slice(None),) * 3
        if box is None:
            warn(f"{source}: it shows none of the structures that the task {task.name} looks near, so it has no labels")
            _start(maps, scan.shape)
            return np.zeros(scan.shape, np.uint8)
        cropped = scan
        if task.crop:
            cropped = nib.Nifti1Image(scan.dataobj[box].astype(np.int32), scan.slicer.slice_affine(box))
        upright = nib.as_closest_canonical(cropped)
        image = _resampled(upright, task.spacing)
        turn = ornt_transform(axcodes2ornt("RAS"), io_orientation(scan.affine))

        def restored(labels: np.ndarray) -> np.ndarray:
            whole = np.zeros(scan.shape, labels.dtype)
            whole[box] = apply_orientation(_nearest(labels, upright.shape), turn)
            return whole

        likeliest = self._of_parts(task, image, maps)
        try:
            labels = restored(_cleaned(likeliest, task, image.header.get_zooms()))
        except (IndexError, ValueError) as error:  # as it does where it finds only one vertebra
            raise InputError(f"{source}: TotalSegmentator's own post-processing fails on it: {error!r}") from None
        if task.bodies:
            labels = _refined(labels, self._labels(task.bodies, scan, source), task, scan.header.get_zooms())
        if maps:
            maps.move(restored)
            maps.doubt(labels != restored(likeliest))
        return labels

    def _box(self, crop: CropRule, scan: Any, source: object) -> tuple[slice, ...] | None:
        found = np.isin(self._labels(crop.task, scan, source), crop.ids)
        if not found.any():
            return None
        margins = (np.array(crop.margin) / scan.header.get_zooms()).astype(int)
        sides = zip(box_of(found), margins, scan.shape, strict=True)
        return tuple(slice(max(side.start - margin, 0), min(side.stop + margin, size)) for side, margin, size in sides)

    def _of_parts(self, task: Task, image: Any, maps: ProbabilityMaps | None) -> np.ndarray:
        overlap = self.overlap if task is self.task else task.overlap
        running = Running(
            self.device, self.amp, overlap, mirror_average=False, trainers=_own_trainers(), notes_origin=False
        )
        labels = np.zeros(image.shape, np.uint8)
        _start(maps, image.shape)
        for part in task.parts:
            pipeline = load_folds(part.folder, part.folds, "final", running, [])
            return_freed_memory()
            request = _request_for(maps.request, task, part, pipeline.table) if maps else None
            with held_warnings():  # they would be about the resampled image
                output = pipeline({"image": [volume_in_memory(image, "the resampled scan")]}, request)
            own = renumbered(output["pred"].numpy()[0], dict.fromkeys(pipeline.table.ids, 0) | part.new_ids)
            np.copyto(labels, own, casting="unsafe", where=own != 0)
            if maps:
                _overwrite(maps, output[MAPS], own != 0)
            del pipeline, output
            return_freed_memory()
        return labels


def _own_trainers() -> dict[str, Any]:
    from totalsegmentator import custom_trainers

    return {name: each for name, each in vars(custom_trainers).items() if name.startswith("nnUNetTrainer")}


def _resampled(image: Any, spacing: Sequence[float] | None) -> Any:
    """Linearly, between the centres of the outer voxels, and cut to whole numbers."""
    own = np.array(image.header.get_zooms())
    if spacing is None or np.array_equal(own, spacing):
        return image
    zoom = own / spacing
    values = ndimage.zoom(np.asarray(image.dataobj), zoom, np.float64, order=1, mode="nearest")
    fits = np.iinfo(np.int16).min <= values.min() and values.max() <= np.iinfo(np.int16).max
    return nib.Nifti1Image(values.astype(np.int16 if fits else np.int32), image.affine / np.append(zoom, 1))


def _nearest(labels: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`ndimage.zoom` of order 0, one axis at a time."""
    for axis, (old, new) in enumerate(zip(labels.shape, shape, strict=True)):
        labels = labels.take(ndimage.zoom(np.arange(old), new / old, order=0, mode="nearest"), axis)
    return labels


def _cleaned(labels: np.ndarray, task: Task, spacing: Sequence[float]) -> np.ndarray:
    """Two kinds of task have a post-processing, for which the tool's own functions are called."""
    from totalsegmentator import postprocessing

    voxel = np.prod(spacing)
    if task.name == "body":
        trunk = postprocessing.keep_largest_blob_multilabel(labels.copy(), task.names, ["body_trunc"], quiet=True)
        sizes = [_LEAST_LIMB / voxel, 1e10]
        return postprocessing.remove_small_blobs_multilabel(trunk, task.names, ["body_extremities"], sizes, quiet=True)
    if task.name.startswith("vertebrae_pp"):
        return postprocessing.postprocess_vertebrae_pp(
            labels.copy(), task.names, voxel_volume=voxel, voxel_spacing=spacing
        )
    return labels


def _refined(labels: np.ndarray, bodies: np.ndarray, task: Task, spacing: Sequence[float]) -> np.ndarray:
    from totalsegmentator import postprocessing

    return postprocessing.refine_vertebrae_pp_with_body_mask(labels, bodies, task.names, voxel_spacing=spacing)


def _start(maps: ProbabilityMaps | None, shape: Sequence[int]) -> None:
    """Before any part has run, the background is certain."""
    if maps:
        maps.arrays = {
            name: np.full(shape, CERTAIN * maps.has_background(name), np.uint8) for name in maps.request.names
        }


def _request_for(request: MapRequest, task: Task, part: Part, table: LabelTable) -> MapRequest:
    """The same maps in a part's own classes, without its background, which gets a map of its own."""
    ids = [0, *sorted(task.names)]
    in_task = [ids.index(part.new_ids.get(each, 0)) for each in table.ids]
    classes = {
        name: [own for own, index in enumerate(in_task) if index and index in wanted]
        for name, wanted in request.classes.items()
    }
    classes[_BACKGROUND] = [own for own, index in enumerate(in_task) if not index]
    merged = [request.merged[index] for index in in_task] if request.merged else in_task
    return MapRequest(request.confidence, classes, merged, request.temperature)


def _overwrite(maps: ProbabilityMaps, own: ProbabilityMaps, labelled: np.ndarray) -> None:
    """What the earlier parts found stays as far as this one finds background."""
    for name, earlier in maps.arrays.items():
        kept = (earlier.astype(np.uint16) * own.arrays[_BACKGROUND] + CERTAIN // 2) // CERTAIN
        if name == CONFIDENCE_MAP:
            earlier[...] = np.where(labelled, own.arrays[name], kept)
        else:
            earlier[...] = np.minimum(kept + own.arrays[name], CERTAIN)
