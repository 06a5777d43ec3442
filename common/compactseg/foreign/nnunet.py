"""An nnU-Net results folder as a pipeline. Plans, network and preprocessing are those of nnU-Net's own package."""

from __future__ import annotations

import importlib.util
import itertools
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from nibabel.affines import voxel_sizes
from nibabel.orientations import apply_orientation, axcodes2ornt, io_orientation, ornt_transform

from compactseg.datasets.reading import read_scan
from compactseg.errors import InputError, warn
from compactseg.foreign.checkpoints import NUMPY_NUMBERS, read_checkpoint, streamed_with_weights
from compactseg.formats.tables import table_from_content
from compactseg.formats.text import read_structured
from compactseg.inference.inferer import OUTPUT_SHAPE, StreamedInferer
from compactseg.inference.joined import Member, joined
from compactseg.inference.pipeline import Item, Pipeline
from compactseg.inference.transforms import open_item
from compactseg.inference.windows import Windows
from compactseg.kernels.devices import checked_device, default_device, own_random_state
from compactseg.networks.lean.backbones import lean, unet_layers
from compactseg.networks.segmenter import Segmenter
from compactseg.values import switch

_CHECKPOINT = "checkpoint_final.pth"
_STOCK_TRAINERS = ("nnUNetTrainer", "nnUNetTrainerStreamed")
_NEAREST = "nearest_axes"


def is_nnunet(folder: Path) -> bool:
    return (folder / "plans.json").is_file() or (
        folder.name.startswith("fold_") and (folder.parent / "plans.json").is_file()
    )


class NnunetInferer(StreamedInferer):
    """With nnU-Net's weights and padding, and its nearest neighbours across thick slices."""

    padding = 0.0

    def windows(self, shape: Sequence[int]) -> Windows:
        from nnunetv2.inference.sliding_window_prediction import compute_gaussian

        weight = compute_gaussian(tuple(self.roi_size), value_scaling_factor=10, device=torch.device("cpu"))
        return Windows(super().windows(shape).starts, weight.float())

    def nearest_axes(self, meta: dict[str, Any]) -> Sequence[bool]:
        return meta[_NEAREST]


def require_covered(source: object, configuration: Any, labels: Any) -> None:
    kinds = {
        "a 2D configuration": len(configuration.patch_size) != 3,
        "the second stage of a cascade": configuration.previous_stage_name is not None,
        "a model of overlapping regions": labels.has_regions,
    }
    for kind, applies in kinds.items():
        if applies:
            raise InputError(f"{source}: it is {kind}, which compactseg doesn't stream; use nnU-Net itself")


def with_way_back(data: np.ndarray, properties: dict[str, Any], plans: Any, configuration: Any) -> MetaTensor:
    """Preprocessed data, with how the inferer must resample its output to the scan's grid."""
    from nnunetv2.preprocessing.resampling.default_resampling import determine_do_sep_z_and_axis

    kind, options = (configuration.configuration[f"resampling_fn_probabilities{end}"] for end in ("", "_kwargs"))
    if kind not in ("resample_data_or_seg_to_shape", "resample_torch_fornnunet") or options.get("order", 1) != 1:
        raise InputError(f"the plans resample scores by {kind} with {options}, and only linear resampling is streamed")
    spacing = [properties["spacing"][axis] for axis in plans.transpose_forward]
    apart, axis = determine_do_sep_z_and_axis(options.get("force_separate_z"), configuration.spacing, spacing)
    nearest = [bool(apart and each == axis and not options.get("order_z")) for each in range(3)]
    meta = {OUTPUT_SHAPE: np.array(properties["shape_after_cropping_and_before_resampling"]), _NEAREST: nearest}
    return MetaTensor(torch.from_numpy(np.asarray(data)), meta=meta)


def uncropped(labels: torch.Tensor, properties: dict[str, Any], plans: Any) -> np.ndarray:
    """The inferer's labels, (1, *crop), in the array that nnU-Net's reader gave."""
    cropped = labels.cpu().numpy()[0]
    whole = np.zeros(properties["shape_before_cropping"], cropped.dtype)
    whole[tuple(slice(*side) for side in properties["bbox_used_for_cropping"])] = cropped
    return whole.transpose(plans.transpose_backward)


def averaged(networks: Sequence[Segmenter], mirror_axes: Sequence[int] | None) -> Segmenter:
    """The mean over folds, and over the image flipped along each set of these axes."""
    axes = mirror_axes or ()
    flips = [each for count in range(len(axes) + 1) for each in itertools.combinations(axes, count)]
    return joined([Member(network, flips) for network in networks])


class _NnunetSteps:
    """nnU-Net's steps before and after the network. Its readers give arrays with their axes reversed."""

    def __init__(self, plans: dict[str, Any], name: str, description: dict[str, Any], cleaning: list[Any]) -> None:
        self.plans = plans
        self.name = name
        self.description = description
        self.cleaning = cleaning

    def _managers(self) -> tuple[Any, Any]:
        from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

        return (plans := PlansManager(self.plans)), plans.get_configuration(self.name)

    def _turn(self, affine: np.ndarray) -> np.ndarray:
        reorients = "Reorient" in self.plans.get("image_reader_writer", "")
        return io_orientation(affine if reorients else np.eye(4))

    def before(self, item: Item) -> Item:
        plans, configuration = self._managers()
        scan = open_item(item["image"], len(configuration.normalization_schemes))
        turn = self._turn(scan[0].world)
        image = np.stack([apply_orientation(channel, turn).T for channel in read_scan(scan)])
        sizes = voxel_sizes(scan[0].world).astype(np.float32)[turn[:, 0].argsort()]
        properties = {"spacing": sizes[::-1].tolist()}
        preprocessor = configuration.preprocessor_class(verbose=False)
        data = preprocessor.run_case_npy(image, None, properties, plans, configuration, self.description)[0]
        return item | {"image": with_way_back(data, properties, plans, configuration), "way_back": (properties, turn)}

    def after(self, item: Item) -> Item:
        properties, turn = item["way_back"]
        plans = self._managers()[0]
        labels = uncropped(item["pred"], properties, plans)
        for function, options in self.cleaning:
            labels = function(labels, **options)
        labels = apply_orientation(labels.T, ornt_transform(axcodes2ornt("RAS"), turn))
        return item | {"pred": torch.from_numpy(labels.copy())[None]}


class _Cleaning(pickle.Unpickler):
    """postprocessing.pkl may name the one function that nnU-Net chooses from, and numbers."""

    def find_class(self, module: str, name: str) -> Any:
        from nnunetv2.postprocessing.remove_connected_components import (
            remove_all_but_largest_component_from_segmentation as known,
        )

        if name == known.__name__ and module in (known.__module__, "__main__"):
            return known
        if f"{module}.{name}" not in NUMPY_NUMBERS:
            raise pickle.UnpicklingError(f"loading it would run {module}.{name}")
        return NUMPY_NUMBERS[f"{module}.{name}"]


def _cleaning(folder: Path) -> list[Any]:
    found = [*folder.glob("postprocessing.pkl"), *sorted(folder.glob("crossval_results_folds_*/postprocessing.pkl"))]
    if not found:
        return []
    try:
        with open(found[0], "rb") as file:
            return list(zip(*_Cleaning(file).load(), strict=True))
    except Exception as error:  # a damaged pickle can fail in any way
        raise InputError(f"{found[0]}: it is not loaded, as {error}") from None


def _checkpoints(folder: Path) -> list[Path]:
    """Those of the one fold that is named, or else of all numbered folds, or else of `fold_all`."""
    folds = (
        [folder]
        if not (folder / "plans.json").is_file()
        else sorted(folder.glob("fold_[0-9]*")) or [folder / "fold_all"]
    )
    finished = [fold / _CHECKPOINT for fold in folds if (fold / _CHECKPOINT).is_file()]
    if not finished:
        raise InputError(f"{folder}: no fold has a {_CHECKPOINT}, so its training hasn't finished")
    for fold in set(folds) - {path.parent for path in finished}:
        warn(f"{fold}: it has no {_CHECKPOINT}, so this fold is not used")
    return finished


def _architecture(trainer: str, plans: Any, configuration: Any, classes: int, source: Path) -> torch.nn.Module:
    from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name
    from nnunetv2.utilities.get_network_from_plans import get_network_from_plans

    channels = len(configuration.normalization_schemes)
    options = configuration.network_arch_init_kwargs
    imported = configuration.network_arch_init_kwargs_req_import
    for name in (configuration.network_arch_class_name, *filter(None, (options[key] for key in imported))):
        if not name.startswith(("dynamic_network_architectures.", "torch.nn.")):
            raise InputError(f"{source}: its plans would run {name}, which is none of nnU-Net's networks or layers")
    if trainer not in _STOCK_TRAINERS:
        try:
            build = recursive_find_trainer_class_by_name(trainer).build_network_architecture
            return build(plans, configuration, channels, classes, enable_deep_supervision=False)
        except (RuntimeError, TypeError):
            warn(f"{source}: its trainer {trainer} can't be used here, so the network is built from the plans alone")
    name = configuration.network_arch_class_name
    return get_network_from_plans(name, options, imported, channels, classes, allow_init=False, deep_supervision=False)


def nnunet_pipeline(
    folder: Path,
    *,
    device: object = None,
    amp: bool | None = None,
    overlap: float = 0.5,
    mirror_average: bool | None = None,
) -> Pipeline:
    """As `nnUNetv2_predict` runs it, in 16 bits only on a GPU, and then with its post-processing if it has any."""
    if importlib.util.find_spec("nnunetv2") is None:
        raise InputError(f"{folder}: an nnU-Net model needs compactseg's extra [nnunet]")
    from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

    root = folder if (folder / "plans.json").is_file() else folder.parent
    target = checked_device(device or default_device())
    stored = read_structured(root / "plans.json")
    description = read_structured(root / "dataset.json")
    networks = []
    try:
        plans = PlansManager(stored)
        labels = plans.get_label_manager(description)
        table = table_from_content(description, root / "dataset.json")
        for path in _checkpoints(folder):
            checkpoint = read_checkpoint(path)
            name = checkpoint["init_args"]["configuration"]
            axes = checkpoint.get("inference_allowed_mirroring_axes")
            configuration = plans.get_configuration(name)
            require_covered(folder, configuration, labels)
            with own_random_state():
                network = _architecture(checkpoint["trainer_name"], plans, configuration, len(table), path)
                size = 2 * np.prod(configuration.network_arch_init_kwargs["strides"], 0)
                example = torch.randn(
                    1, len(configuration.normalization_schemes), *np.minimum(size, configuration.patch_size)
                )
            networks.append(
                streamed_with_weights(network, checkpoint["network_weights"], path, target, example=example)
            )
            del checkpoint, network
            if unet_layers(networks[-1].backbone):
                networks[-1] = lean(networks[-1])
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder}: not a results folder of nnU-Net version 2, or a damaged one: {type(error).__name__} {error}"
        ) from None
    own_steps = _NnunetSteps(stored, name, description, _cleaning(root))
    inferer = NnunetInferer(configuration.patch_size, overlap=overlap, amp=switch("amp", amp, target.type == "cuda"))
    network = averaged(networks, axes if switch("mirror_average", mirror_average, True) else None)
    modalities = list(description.get("channel_names", description.get("modality")).values())
    return Pipeline(table, modalities, own_steps.before, inferer, network, own_steps.after)
