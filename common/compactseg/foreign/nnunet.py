"""An nnU-Net results folder as a pipeline. Plans, network and preprocessing are those of nnU-Net's own package."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from compactseg.errors import InputError, is_out_of_memory
from compactseg.files import checksum_of, sha256
from compactseg.foreign.checkpoints import load_foreign_weights, read_checkpoint
from compactseg.foreign.nnunet_folder import checkpoints_of, folds_in, previous_stage, read_cleaning, root_of
from compactseg.foreign.nnunet_networks import architecture, averaged
from compactseg.foreign.nnunet_steps import NnunetInferer, NnunetSteps, managers
from compactseg.foreign.running import as_segmenter
from compactseg.formats.tables import table_from_content
from compactseg.formats.text import read_structured
from compactseg.imaging.labels import Label
from compactseg.inference.pipeline import Pipeline
from compactseg.inference.provenance import Origin, note_origin, origins_of
from compactseg.kernels.devices import checked_device, default_device, own_random_state
from compactseg.networks.segmenter import Segmenter
from compactseg.values import switch


def nnunet_pipeline(
    folder: Path,
    *,
    device: object = None,
    amp: bool | None = None,
    overlap: float = 0.5,
    mirror_average: bool | None = None,
    checkpoint: str | None = None,
) -> Pipeline:
    """As `nnUNetv2_predict` runs it, and then with its post-processing if it has any."""
    target = checked_device(device or default_device())
    running = Running(
        target, switch("amp", amp, target.type == "cuda"), overlap, switch("mirror_average", mirror_average, True)
    )
    require_nnunet(folder)
    return load_folds(folder, folds_in(folder), checkpoint, running, read_cleaning(root_of(folder)))


def require_nnunet(source: object) -> None:
    if importlib.util.find_spec("nnunetv2") is None:
        raise InputError(f"{source}: an nnU-Net model needs compactseg's extra [nnunet]")


class Running(NamedTuple):
    """How a model is run."""

    device: torch.device
    amp: bool
    overlap: float
    mirror_average: bool
    trainers: Mapping[str, Any] = {}  # by name: those that nnU-Net's own search wouldn't find
    notes_origin: bool = True  # which reads each checkpoint once more, for its checksum


class _Fold(NamedTuple):
    network: Segmenter
    configuration: str
    mirror_axes: Sequence[int] | None


def _load_fold(path: Path, stored: dict[str, Any], description: dict[str, Any], running: Running) -> _Fold:
    from nnunetv2.utilities.label_handling.label_handling import determine_num_input_channels

    checkpoint = read_checkpoint(path)
    name = checkpoint["init_args"]["configuration"]
    axes = checkpoint.get("inference_allowed_mirroring_axes")
    plans, configuration = managers(stored, name)
    labels = plans.get_label_manager(description)
    channels = (determine_num_input_channels(plans, configuration, description), labels.num_segmentation_heads)
    with own_random_state():
        network = architecture(checkpoint["trainer_name"], plans, configuration, channels, path, running.trainers)
    load_foreign_weights(network, checkpoint["network_weights"], path)
    del checkpoint
    segmenter = as_segmenter(
        network, channels[0], configuration.patch_size, path, running.device, regions=labels.has_regions
    )
    if running.notes_origin:
        note_origin(segmenter, Origin("/".join(path.absolute().parts[-4:]), sha256(path)))
    return _Fold(segmenter, name, axes)


def load_folds(
    folder: Path, folds: Sequence[Path], checkpoint: str | None, running: Running, cleaning: list[Any]
) -> Pipeline:
    """The average of some of a results folder's folds."""
    root = root_of(folder)
    stored = read_structured(root / "plans.json")
    description = read_structured(root / "dataset.json")
    try:
        table = table_from_content(description, root / "dataset.json")
        loaded = [_load_fold(path, stored, description, running) for path in checkpoints_of(folds, checkpoint)]
        plans, configuration = managers(stored, loaded[0].configuration)
        labels = plans.get_label_manager(description)
        modalities = list(description.get("channel_names", description.get("modality")).values())
    except (KeyError, TypeError, AttributeError, AssertionError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise InputError(
            f"{folder}: not a results folder of nnU-Net version 2, or a damaged one: {type(error).__name__} {error}"
        ) from None
    axes = loaded[0].mirror_axes if running.mirror_average else None
    network = averaged([each.network for each in loaded], axes, configuration, labels)
    unnamed = table.unknown(network.label_ids.tolist())  # a region may be written as an id that no label has
    table = table.with_labels([Label(each, f"label {each}") for each in unnamed], root / "dataset.json")
    previous = None
    if configuration.previous_stage_name is not None:
        earlier = previous_stage(folder, configuration.previous_stage_name)
        previous = load_folds(earlier, folds_in(earlier), checkpoint, running, [])
    steps = NnunetSteps(stored, loaded[0].configuration, description, cleaning, previous)
    inferer = NnunetInferer(configuration.patch_size, overlap=running.overlap, amp=running.amp)
    weights = [each.sha256 for each in origins_of(network)]
    cleaned_by = [(function.__name__, options) for function, options in cleaning]
    checksum = checksum_of(weights, stored, description, cleaned_by, previous and previous.checksum)
    return Pipeline(table, modalities, steps.before, inferer, network, steps.after, checksum=checksum)
