"""Segmenting and training from Python."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from monai.data import MetaTensor

from compactseg.datasets.scans import find_scans
from compactseg.errors import InputError, unwrapped
from compactseg.formats.nifti import label_image, volume_in_memory
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import open_volume
from compactseg.kernels.choice import forced
from compactseg.options.inference import ModelOptions
from compactseg.options.training import TrainingOptions
from compactseg.workflows import train as training
from compactseg.workflows.models import Source, open_model

AnyPath = str | os.PathLike[str]


class Model:
    """A model that is loaded once, for many scans.

    Args:
        model: the folder of a trained bundle, of nnU-Net's results or of a Model Zoo bundle, or a list of our own
            bundles to average. The default is the brain model.
        **options: those of inference that decide the labels, such as `device`, `amp`, `overlap` and `mirror_average`.

    Attributes:
        labels: each label's name, by its id.
    """

    def __init__(self, model: Source = None, **options: Any) -> None:
        checked = ModelOptions.of(**options)
        self._kernels = checked.kernels or "auto"
        with unwrapped(), forced(self._kernels):
            self._pipeline = open_model(model, checked)
        self.labels: dict[int, str] = {label.id: label.name for label in self._pipeline.table.labels}

    def segment(self, image: Any, *, affine: Any = None) -> nib.Nifti1Image:
        """The label ids on the scan's own grid.

        Args:
            image: a path, a nibabel image, or an array (x, y, z) or (x, y, z, modalities). For several modalities
                it may also be a list of those.
            affine: from an array's indices to RAS millimetres, 4 x 4. Only an array takes one, and it must.
        """
        with unwrapped(), forced(self._kernels):
            volumes = self._volumes(image, affine)
            return label_image(self._pipeline({"image": volumes})["pred"].numpy()[0], volumes[0])

    def _volumes(self, image: Any, affine: Any) -> list[Volume]:
        if isinstance(image, str | os.PathLike) and affine is None:
            first, *others = find_scans(Path(image).expanduser(), self._pipeline.modalities)
            if others:
                raise InputError(f"{image}: it holds {1 + len(others)} scans; name one, or use `compactseg segment`")
            image = list(first.images)
        if isinstance(image, list | tuple) and not image:
            raise InputError("the list of images is empty")
        return [_volume(each, affine) for each in (image if isinstance(image, list | tuple) else [image])]


def _volume(image: Any, affine: Any) -> Volume:
    if isinstance(image, np.ndarray | torch.Tensor):
        if affine is None:
            own = ", which a MetaTensor has as its `.affine`" if isinstance(image, MetaTensor) else ""
            raise InputError(f"an array has no voxel size and no sides; pass its `affine`{own}")
        if np.shape(affine) != (4, 4) or not np.isfinite(np.asarray(affine, float)).all():
            raise InputError(f"the affine must be 4 x 4 finite numbers, got the shape {np.shape(affine)}")
        array = image.detach().cpu().float().numpy() if isinstance(image, torch.Tensor) else image
        array = array.astype(np.float32) if array.dtype in (bool, np.float16) else array
        try:
            image = nib.Nifti1Image(array, np.asarray(affine, float), dtype=array.dtype)
        except (nib.spatialimages.HeaderDataError, ValueError) as error:
            raise InputError(f"the array and its affine make no image: {str(error).splitlines()[0]}") from None
    elif affine is not None:
        raise InputError("`affine` is for an array; a file or a nibabel image has its own")
    if isinstance(image, str | os.PathLike):
        return open_volume(Path(image).expanduser())
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise InputError(f"an image is a path, a nibabel image or an array with its affine; got {type(image).__name__}")
    return volume_in_memory(image, "the image")


def segment(image: Any, model: Model | Source = None, *, affine: Any = None, **options: Any) -> nib.Nifti1Image:
    """Segment one scan, and return its label ids on its own grid.

    Args:
        image: a path, a nibabel image or an array, as for `Model.segment`.
        model: a `Model`, or what one is made from. The default is the brain model.
        affine: from an array's indices to RAS millimetres, 4 x 4.
        **options: those of `Model`, unless `model` is one already.
    """
    if isinstance(model, Model) and options:
        raise InputError(f"{', '.join(options)}: a Model takes its options when it is made")
    return (model if isinstance(model, Model) else Model(model, **options)).segment(image, affine=affine)


def train(dataset_dir: AnyPath, output_dir: AnyPath, *, bundle: AnyPath = "onehot", **options: Any) -> Path:
    """Train in this process, or resume, and return the folder of the trained bundle.

    Args:
        dataset_dir: the data set.
        output_dir: becomes the trained bundle.
        bundle: the name of an encoding, or the folder of a bundle.
        **options: those of `compactseg train`, such as `preset="fast"`.
    """
    output = Path(output_dir).expanduser()
    source = bundle if isinstance(bundle, str) else Path(bundle)
    training.train(Path(dataset_dir).expanduser(), output, source, TrainingOptions.of(**options))
    return output
