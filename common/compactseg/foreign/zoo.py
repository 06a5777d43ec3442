"""A Model Zoo bundle with a sliding window and an argmax, as a pipeline. It keeps its own transforms and windows."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from monai import transforms
from monai.bundle import ConfigParser
from monai.data import MetaTensor
from monai.data.utils import compute_importance_map
from monai.inferers import SlidingWindowInferer
from monai.utils import ensure_tuple_rep
from torch import Tensor
from torch.nn import functional as F

from compactseg.datasets.reading import read_scan
from compactseg.errors import InputError, short_message, warn
from compactseg.foreign.checkpoints import read_checkpoint, streamed_with_weights
from compactseg.formats.text import STRUCTURED
from compactseg.imaging.grids import onto_grid, same_place
from compactseg.imaging.labels import Label, LabelTable
from compactseg.inference.fingerprints import fingerprint
from compactseg.inference.inferer import StreamedInferer
from compactseg.inference.pipeline import Item, Pipeline
from compactseg.inference.transforms import open_item
from compactseg.inference.windows import Windows
from compactseg.kernels.devices import checked_device, default_device, own_random_state
from compactseg.values import fraction, switch

# What may come before the argmax, as it doesn't change which class is best.
_KEEPS_ORDER = (transforms.Activationsd, transforms.EnsureTyped, transforms.ToDeviced, transforms.ToTensord)


class ZooInferer(StreamedInferer):
    """With the windows of MONAI's `SlidingWindowInferer`: a fixed stride, and its weights and padding."""

    def __init__(self, own: Any, overlap: float | None, amp: bool) -> None:
        super().__init__(own.roi_size, amp=amp)
        self.overlaps = ensure_tuple_rep(own.overlap if overlap is None else fraction("overlap", overlap), 3)
        self.mode = str(own.mode)
        self.sigma_scale = own.sigma_scale
        self.padding = own.cval
        self.padding_mode = str(own.padding_mode)

    def windows(self, shape: Sequence[int]) -> Windows:
        starts = []
        for size, roi, overlap in zip(shape, self.roi_size, self.overlaps, strict=True):
            starts.append([*range(0, size - roi, max(int(roi * (1 - overlap)), 1)), size - roi])
        return Windows(starts, compute_importance_map(self.roi_size, self.mode, self.sigma_scale))

    def pad(self, image: Tensor) -> tuple[Tensor, list[slice]]:
        whole, inner = super().pad(image)
        if self.padding_mode != "constant" and whole is not image:
            sides = [
                n for side, size in zip(inner, whole.shape[1:], strict=True) for n in (size - side.stop, side.start)
            ]
            whole = F.pad(image, sides[::-1], self.padding_mode)
        return whole, inner


class _BundleSteps:
    """The bundle's transforms, between our readers and our results."""

    def __init__(self, before: Any, after: list[Any], channels: int, settings: object) -> None:
        self._before = before
        self._after = after
        self.channels = channels
        self.settings = fingerprint(settings)

    def before(self, item: Item) -> Item:
        scan = open_item(item["image"], self.channels)
        with tempfile.TemporaryDirectory() as scratch:  # its own loader then reads every format that ours do
            image = np.moveaxis(read_scan(scan), 0, 3)
            path = Path(scratch) / "scan.nii"
            nib.save(nib.Nifti1Image(image[..., 0] if self.channels == 1 else image, scan[0].world), path)
            del image
            prepared = self._before({"image": str(path)})
        prepared["image"].meta["filename_or_obj"] = str(scan[0].path)
        return item | prepared | {"grid": scan[0]}

    def after(self, item: Item) -> Item:
        grid = item.pop("grid")
        for transform in self._after:
            item = transform(item)
        labels = MetaTensor(item["pred"])
        ids = labels.as_tensor().cpu().numpy().reshape(labels.shape[-3:])
        affine = labels.affine.numpy()
        ids = ids.round() if ids.dtype.kind == "f" else ids
        ids = ids.astype(np.uint8 if ids.max() < 2**8 else np.int32)
        if ids.shape != grid.shape or not same_place(affine, grid.world, grid.shape):
            ids = onto_grid(ids, affine, grid.shape, grid.world)
        return item | {"pred": torch.from_numpy(ids)[None]}


class _OneWay:
    """A step that `Invertd` must not undo. In MONAI 1.6.2 it would undo a normalisation, on the labels."""

    def __init__(self, step: transforms.MapTransform) -> None:
        self.step = step

    def __call__(self, item: Item) -> Item:
        done = {key: len(each.applied_operations) for key, each in item.items() if isinstance(each, MetaTensor)}
        item = self.step(item)
        for key, count in done.items():
            del item[key].applied_operations[count:]
        return item


def _keep_labels_whole(steps: Any) -> None:
    if isinstance(steps, transforms.Compose):
        steps.transforms = tuple(
            _OneWay(s) if isinstance(s, transforms.NormalizeIntensityd) else s for s in steps.transforms
        )
        for step in steps.transforms:
            _keep_labels_whole(step)


def _after_argmax(steps: list[Any], source: Path) -> list[Any]:
    """The bundle's steps that are left once the inferer has taken the argmax, without its own saving."""
    steps = [each for each in steps if "pred" in getattr(each, "keys", ["pred"])]
    at = next((n for n, each in enumerate(steps) if isinstance(each, transforms.AsDiscreted) and each.argmax[0]), None)
    if at is None:
        raise InputError(f"{source}: its postprocessing takes no argmax, so it doesn't give one label for each voxel")
    for step in steps[:at]:
        if isinstance(step, transforms.Invertd):
            step.nearest_interp = (True,) * len(step.keys)
            warn(f"{source}: it resamples its scores, and compactseg its labels, so labels can differ at boundaries")
        elif not isinstance(step, _KEEPS_ORDER) or any(getattr(step, "other", ())):
            raise InputError(f"{source}: its {type(step).__name__} works on all the scores, which are never stored")
    kept = [step for step in steps[:at] if isinstance(step, transforms.Invertd)] + steps[at + 1 :]
    return [step for step in kept if not isinstance(step, transforms.SaveImaged)]


def _weights_path(parser: ConfigParser, folder: Path) -> Path:
    loaders = [
        key
        for key, item in parser.ref_resolver.items.items()
        if key.endswith("::_target_") and str(item.get_config()).endswith("CheckpointLoader")
    ]
    if loaders:
        return Path(parser.get_parsed_content(loaders[0].replace("_target_", "load_path")))
    return folder / "models" / "model.pt"


def _table(parser: ConfigParser, classes: int) -> LabelTable:
    names = parser.get("_meta_::network_data_format::outputs::pred::channel_def") or {}
    return LabelTable(
        tuple(Label(at, " ".join(str(names.get(str(at), f"label {at}")).split())) for at in range(classes))
    )


def inference_config(folder: Path) -> Path | None:
    return next((path for ending in STRUCTURED if (path := folder / "configs" / f"inference{ending}").is_file()), None)


@contextmanager
def _building(folder: Path) -> Iterator[None]:
    """With the bundle's own `scripts` in reach, and a fault of its config as a user's mistake."""
    sys.path.insert(0, str(folder))
    try:
        with own_random_state():
            yield
    except InputError:
        raise
    except Exception as error:  # its config is a program, and can fail in any way
        cause = short_message(error) or str(error.__cause__ or error).strip().split("\n")[0]
        raise InputError(f"{folder}: its inference config can't be built: {cause}") from None
    finally:
        sys.path.remove(str(folder))


def zoo_pipeline(
    folder: Path, *, device: object = None, amp: bool | None = None, overlap: float | None = None, **overrides: Any
) -> Pipeline:
    """In 16 bits only on a GPU. `overrides` go to the bundle's config."""
    parser = ConfigParser()
    source = inference_config(folder)
    target = checked_device(device or default_device())
    assert source is not None
    with _building(folder):
        parser.read_config(source)
        if (folder / "configs" / "metadata.json").is_file():
            parser.read_meta(folder / "configs" / "metadata.json")
        if unknown := [key for key in overrides if key not in parser]:
            raise InputError(f"{source}: --{unknown[0]} is no option of this config")
        parser.update(overrides)
        settings = ascii(parser.get())
        parser.update({"bundle_root": str(folder.absolute()), "device": target})
        own = parser.get_parsed_content("inferer")
        if type(own).__name__ not in ("SlidingWindowInferer", "SlidingWindowInfererAdapt") or not isinstance(
            own, SlidingWindowInferer
        ):
            raise InputError(f"{source}: its inferer is a {type(own).__name__}, and only a sliding window is streamed")
        if np.size(own.roi_size) not in (1, 3) or np.min(own.roi_size) < 1:
            raise InputError(f"{source}: its window {own.roi_size} is not a fixed one in 3D")
        before, after = (parser.get_parsed_content(key) for key in ("preprocessing", "postprocessing"))
        steps = _after_argmax(
            list(after.flatten().transforms) if isinstance(after, transforms.Compose) else [after], source
        )
        network = parser.get_parsed_content("network_def" if "network_def" in parser else "network")
        path = _weights_path(parser, folder)
    checkpoint = read_checkpoint(path)
    weights = next(
        (checkpoint[key] for key in ("model", "state_dict") if isinstance(checkpoint.get(key), dict)), checkpoint
    )
    segmenter = streamed_with_weights(network, weights, path, target)
    given = parser.get("_meta_::network_data_format::inputs::image") or {}
    channels = given.get("num_channels") or next(m.in_channels for m in network.modules() if hasattr(m, "in_channels"))
    modalities = (
        [str(given.get("modality", "image"))]
        if channels == 1
        else [str(given.get("channel_def", {}).get(str(at), at)) for at in range(channels)]
    )
    _keep_labels_whole(before)
    own_steps = _BundleSteps(before, steps, channels, settings)
    inferer = ZooInferer(own, overlap, switch("amp", amp, target.type == "cuda"))
    return Pipeline(
        _table(parser, len(segmenter.label_ids)), modalities, own_steps.before, inferer, segmenter, own_steps.after
    )
