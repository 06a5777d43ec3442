"""Segmenting and training from Python."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from monai.data import MetaTensor

from compactseg.datasets.scans import find_scans
from compactseg.errors import InputError, unwrapped
from compactseg.files import long_path
from compactseg.formats.nifti import label_image, probability_image, volume_in_memory
from compactseg.formats.relabel_tables import relabelling_of
from compactseg.formats.units import assumed
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import open_volume
from compactseg.inference.pipeline import output_labels
from compactseg.inference.probabilities import CONFIDENCE_MAP, MAPS, map_request
from compactseg.kernels.choice import forced
from compactseg.options.inference import ModelOptions, OutputOptions
from compactseg.options.training import TrainingOptions
from compactseg.workflows import train as training
from compactseg.workflows.models import Source, open_model

AnyPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Prediction:
    """All that a model says of one scan, as images on the scan's own grid.

    Args:
        labels: the label ids. Where structures overlap, the smallest has the voxel.
        layers: a few label maps, in one of which each structure is whole. Without overlaps there is just `labels`.
        confidence: the probability of each voxel's label, if it was asked for.
        probabilities: the map of each id that was asked for.
    """

    labels: nib.Nifti1Image
    layers: list[nib.Nifti1Image]
    confidence: nib.Nifti1Image | None
    probabilities: dict[int, nib.Nifti1Image]


class Model:
    """A model that is loaded once, for many scans.

    Args:
        model: the folder of a trained bundle, of nnU-Net's results or of a Model Zoo bundle, a list of our own
            bundles to average, or a name such as "schaefer" or "totalsegmentator:total". The default is "brain".
        relabel: "freesurfer", the file of a table that gives the structures other ids, or some nodes of an atlas.
        level: the depth in an atlas's tree whose nodes become the labels. The root is 0.
        **options: those of inference that decide the labels, such as `device`, `amp`, `overlap` and `mirror_average`.

    Attributes:
        labels: each label's name, by its id.
    """

    def __init__(
        self,
        model: Source = None,
        *,
        relabel: AnyPath | Sequence[int] | None = None,
        level: int | None = None,
        **options: Any,
    ) -> None:
        checked = ModelOptions.of(**options)
        self._kernels = checked.kernels or "auto"
        self._units = checked.units
        with unwrapped(), forced(self._kernels):
            self._pipeline = open_model(model, checked)
        ids = OutputOptions().updated(relabel=relabel, level=level)
        self._relabelling = relabelling_of(self._pipeline.table, ids.relabel, ids.level)
        structures = self._pipeline.table.structures
        self._table = self._relabelling.table(structures) if self._relabelling else structures
        self.labels: dict[int, str] = {label.id: label.name for label in self._table.labels}

    def segment(self, image: Any, *, affine: Any = None) -> nib.Nifti1Image:
        """The label ids on the scan's own grid.

        Args:
            image: a path, a nibabel image, or an array (x, y, z) or (x, y, z, modalities). For several modalities
                it may also be a list of those.
            affine: from an array's indices to RAS millimetres, 4 x 4. Only an array takes one, and it must.
        """
        return self.predict(image, affine=affine).labels

    def predict(
        self,
        image: Any,
        *,
        affine: Any = None,
        confidence: bool = False,
        probabilities: Sequence[int] = (),
        temperature: float | None = None,
    ) -> Prediction:
        """The labels, with their overlaps and with maps of probabilities. Those come in steps of 1/255.

        Args:
            image: as for `segment`.
            affine: as for `segment`.
            confidence: also give the probability of each voxel's label.
            probabilities: the ids whose maps are wanted.
            temperature: divides the scores for these maps. The default is the model's.
        """
        pipeline = self._pipeline
        wanted = OutputOptions().updated(confidence=confidence, probabilities=probabilities, temperature=temperature)
        request = map_request(pipeline.table, self._relabelling, wanted, pipeline.plan)
        with unwrapped(), forced(self._kernels), assumed(self._units):
            volumes = self._volumes(image, affine)
            output = pipeline({"image": volumes}, request)
        scan = volumes[0]
        labels = output_labels(output, pipeline.table, self._relabelling)
        maps = {name: probability_image(output[MAPS].arrays[name], scan) for name in request.names}
        flat = label_image(labels.flat().astype(self._table.dtype, copy=False), scan)
        layers = labels.layers() if labels.combinations else []
        return Prediction(
            labels=flat,
            layers=[label_image(layer.astype(self._table.dtype), scan) for layer in layers] or [flat],
            confidence=maps.get(CONFIDENCE_MAP),
            probabilities={id_: maps[f"prob_{id_}"] for id_ in wanted.probabilities or ()},
        )

    def _volumes(self, image: Any, affine: Any) -> list[Volume]:
        if isinstance(image, str | os.PathLike) and affine is None:
            first, *others = find_scans(long_path(image), self._pipeline.modalities)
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
            image.header.set_xyzt_units("mm")
        except (nib.spatialimages.HeaderDataError, ValueError) as error:
            raise InputError(f"the array and its affine make no image: {str(error).splitlines()[0]}") from None
    elif affine is not None:
        raise InputError("`affine` is for an array; a file or a nibabel image has its own")
    if isinstance(image, str | os.PathLike):
        return open_volume(long_path(image))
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
    output = long_path(output_dir)
    source = bundle if isinstance(bundle, str) else Path(bundle)
    training.train(long_path(dataset_dir), output, source, TrainingOptions.of(**options))
    return output
