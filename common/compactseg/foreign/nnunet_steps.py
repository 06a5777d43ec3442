"""nnU-Net's steps before, around and after its network. Its readers give arrays with their axes reversed."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from nibabel.affines import voxel_sizes
from nibabel.orientations import apply_orientation, axcodes2ornt, io_orientation, ornt_transform

from compactseg.datasets.reading import read_scan
from compactseg.errors import InputError, warn
from compactseg.foreign.running import ForeignInferer
from compactseg.formats.volume import Volume
from compactseg.inference.inferer import OUTPUT_SHAPE, StreamedInferer
from compactseg.inference.pipeline import Item, Pipeline
from compactseg.inference.preprocessing import open_item
from compactseg.inference.probabilities import MAPS
from compactseg.inference.windows import Windows

_NEAREST = "nearest_axes"
_LINEAR = ("resample_data_or_seg_to_shape", "resample_torch_fornnunet")


class NnunetInferer(ForeignInferer, StreamedInferer):
    """With nnU-Net's weights and padding, and its nearest neighbours across thick slices."""

    padding = 0.0

    def windows(self, shape: Sequence[int], size: Sequence[int]) -> Windows:
        from nnunetv2.inference.sliding_window_prediction import compute_gaussian

        weight = compute_gaussian(tuple(self.roi_size), value_scaling_factor=10, device=torch.device("cpu"))
        return Windows(super().windows(shape, size).starts, weight.float().view(*size))

    def nearest_axes(self, meta: dict[str, Any]) -> Sequence[bool]:
        return meta[_NEAREST]


def managers(plans: dict[str, Any], name: str) -> tuple[Any, Any]:
    """nnU-Net's objects for some plans, and for one configuration of them."""
    from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

    manager = PlansManager(plans)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that plans have the older format, which it reads all the same
        return manager, manager.get_configuration(name)


def with_way_back(data: np.ndarray, properties: dict[str, Any], plans: Any, configuration: Any) -> MetaTensor:
    """Preprocessed data, with how the inferer must resample its output to the scan's grid."""
    from nnunetv2.preprocessing.resampling.default_resampling import determine_do_sep_z_and_axis

    kind, options = (configuration.configuration[f"resampling_fn_probabilities{end}"] for end in ("", "_kwargs"))
    shape = properties["shape_after_cropping_and_before_resampling"]
    is_linear = kind in _LINEAR and options.get("order", 1) == 1
    if not is_linear and data.shape[1:] != tuple(shape):
        raise InputError(f"the plans resample scores by {kind} with {options}, and only linear resampling is streamed")
    spacing = [properties["spacing"][axis] for axis in plans.transpose_forward]
    own_spacing = [spacing[0], *configuration.spacing][-3:]  # a 2D configuration keeps the slices
    apart, axis = determine_do_sep_z_and_axis(options.get("force_separate_z"), own_spacing, spacing)
    nearest = [bool(apart and each == axis and not options.get("order_z")) for each in range(3)]
    return MetaTensor(torch.from_numpy(np.asarray(data)), meta={OUTPUT_SHAPE: np.array(shape), _NEAREST: nearest})


def uncropped(labels: np.ndarray, properties: dict[str, Any], plans: Any) -> np.ndarray:
    """The inferer's labels, in the array that nnU-Net's reader gave."""
    whole = np.zeros(properties["shape_before_cropping"], labels.dtype)
    whole[tuple(slice(*side) for side in properties["bbox_used_for_cropping"])] = labels
    return whole.transpose(plans.transpose_backward)


def as_read(scan: Volume, reader: str) -> tuple[np.ndarray, list[float]]:
    """How one of nnU-Net's readers turns a scan, and the spacing that it gives.

    Both take a NIfTI file's spacing from `pixdim`. Only nibabel takes it from the affine, when it turns the scan.
    """
    by_itk = "SimpleITK" in reader
    place = scan.itk_world() if by_itk else None
    place = scan.world if place is None else place
    turn = io_orientation(place if "Reorient" in reader else np.eye(4))
    sizes = voxel_sizes(place if by_itk else scan.affine)
    if not by_itk and scan.header is not None and np.array_equal(turn, io_orientation(np.eye(4))):
        sizes = np.array(scan.header.get_zooms()[:3])
    if not np.allclose(sizes * (1 if by_itk else scan.unit), voxel_sizes(scan.world), rtol=0.01):
        warn(
            f"{scan.path}: its pixdim and its affine give other voxel sizes; the model sees it as nnU-Net's reader does"
        )
    return turn, sizes.astype(np.float32)[turn[:, 0].argsort()][::-1].tolist()


@dataclass(frozen=True)
class NnunetSteps:
    """From a scan to the network's input, and from its labels to the scan's grid.

    Args:
        plans: the content of plans.json.
        name: the configuration.
        description: the content of dataset.json.
        cleaning: see `read_cleaning`.
        previous: a cascade's stage before this one. Its labels become the input's last channel.
    """

    plans: dict[str, Any]
    name: str
    description: dict[str, Any]
    cleaning: list[Any]
    previous: Pipeline | None

    def before(self, item: Item) -> Item:
        plans, configuration = managers(self.plans, self.name)
        scan = open_item(item["image"], len(configuration.normalization_schemes))
        turn, spacing = as_read(scan[0], self.plans.get("image_reader_writer", ""))
        earlier = None
        if self.previous:
            labels = self.previous({"image": scan})["pred"].numpy()[0]
            earlier = apply_orientation(labels, turn).T[None].astype(np.int16)
        image = np.stack([apply_orientation(channel, turn).T for channel in read_scan(scan)])
        properties = {"spacing": spacing}
        preprocessor = configuration.preprocessor_class(verbose=False)
        prepared = preprocessor.run_case_npy(image, earlier, properties, plans, configuration, self.description)
        data, earlier = prepared[:2]
        data = np.concatenate([data, earlier], dtype=np.float32) if self.previous else data
        return item | {"image": with_way_back(data, properties, plans, configuration), "way_back": (properties, turn)}

    def after(self, item: Item) -> Item:
        properties, turn = item["way_back"]
        plans = managers(self.plans, self.name)[0]
        maps = item.get(MAPS)

        def turned_back(labels: np.ndarray) -> np.ndarray:
            return apply_orientation(labels.T, ornt_transform(axcodes2ornt("RAS"), turn)).copy()

        likeliest = uncropped(item["pred"].cpu().numpy()[0], properties, plans)
        labels = likeliest
        for function, options in self.cleaning:
            labels = function(labels, **options)
        if maps:
            maps.move(lambda values: uncropped(values, properties, plans))
            maps.doubt(labels != likeliest)
            maps.move(turned_back)
        return item | {"pred": torch.from_numpy(turned_back(labels))[None]}
