"""A Model Zoo bundle as a pipeline. It keeps its own transforms, weights and windows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from monai.bundle import ConfigParser
from torch import nn

from compactseg.errors import InputError, short_message, warn
from compactseg.files import checksum_of, sha256
from compactseg.foreign.checkpoints import load_foreign_weights, read_checkpoint
from compactseg.foreign.running import as_segmenter, made_fast, with_scores
from compactseg.foreign.zoo_inferers import OwnInferer, ZooInferer, window_of
from compactseg.foreign.zoo_postprocessing import Postprocessing
from compactseg.foreign.zoo_steps import BundleSteps, keep_labels_whole, loaded_keys
from compactseg.formats.text import STRUCTURED
from compactseg.inference.pipeline import Pipeline
from compactseg.inference.provenance import note_origin, origin_in, origins_of
from compactseg.kernels.devices import checked_device, default_device, own_random_state
from compactseg.networks.last_layers import is_2d
from compactseg.networks.segmenter import Segmenter
from compactseg.own_modules import OwnModules
from compactseg.values import fraction, switch


def inference_config(folder: Path) -> Path | None:
    return next((path for ending in STRUCTURED if (path := folder / "configs" / f"inference{ending}").is_file()), None)


def _weights_path(parser: ConfigParser, folder: Path) -> Path:
    loaders = [
        key
        for key, item in parser.ref_resolver.items.items()
        if key.endswith("::_target_") and str(item.get_config()).endswith("CheckpointLoader")
    ]
    if loaders:
        return Path(parser.get_parsed_content(loaders[0].replace("_target_", "load_path")))
    return folder / "models" / "model.pt"


@contextmanager
def _building(folder: Path, modules: OwnModules) -> Iterator[None]:
    """With a fault of its config as a user's mistake."""
    try:
        with modules.in_reach(), own_random_state():
            yield
    except InputError:
        raise
    except Exception as error:  # its config is a program, and can fail in any way
        cause = short_message(error) or str(error.__cause__ or error).strip().split("\n")[0]
        raise InputError(f"{folder}: its inference config can't be built: {cause}") from None


def _drop_needless_arguments(config: Any) -> None:
    """MONAI has dropped SwinUNETR's `img_size`, and its own reader gives a NIfTI file as ITK's does."""
    if isinstance(config, dict):
        kind = str(config.get("_target_")).rpartition(".")[2]
        if kind == "SwinUNETR":
            config.pop("img_size", None)
        if kind == "LoadImaged" and config.get("reader") == "ITKReader" and "reverse_indexing" not in config:
            del config["reader"]
    for each in config.values() if isinstance(config, dict) else config if isinstance(config, list) else ():
        _drop_needless_arguments(each)


def _read_config(source: Path, overrides: Mapping[str, Any]) -> ConfigParser:
    parser = ConfigParser()
    parser.read_config(source)
    if source.with_name("metadata.json").is_file():
        parser.read_meta(source.with_name("metadata.json"))
    if unknown := [key for key in overrides if key not in parser]:
        raise InputError(f"{source}: --{unknown[0]} is no option of this config")
    parser.update(dict(overrides))
    _drop_needless_arguments(parser.get())
    return parser


def _modalities(parser: ConfigParser, keys: list[str], network: Any) -> list[str]:
    if len(keys) > 1:
        return keys
    given = parser.get("_meta_::network_data_format::inputs::image") or {}
    channels = given.get("num_channels") or next(m.in_channels for m in network.modules() if hasattr(m, "in_channels"))
    if channels == 1:
        return [str(given.get("modality", "image"))]
    return [str(given.get("channel_def", {}).get(str(at), at)) for at in range(channels)]


def _channel_names(parser: ConfigParser, count: int) -> list[str]:
    names = parser.get("_meta_::network_data_format::outputs::pred::channel_def") or {}
    return [" ".join(str(names.get(str(at), f"label {at}")).split()) for at in range(count)]


def _load_weights(network: nn.Module, path: Path) -> None:
    checkpoint = read_checkpoint(path)
    inner = (checkpoint[key] for key in ("model", "state_dict") if isinstance(checkpoint.get(key), dict))
    load_foreign_weights(network, next(inner, checkpoint), path)


def _segmenter(
    network: nn.Module, channels: int, own_inferer: Any, after: Postprocessing, source: Path, device: torch.device
) -> tuple[Segmenter, bool]:
    """The network, and whether it has been cut before its scores. If not, a warning tells the cost."""
    window = window_of(own_inferer)
    can_stream = window is not None and after.keeps_order()
    window = window or (96,) * (2 if is_2d(network) else 3)
    if can_stream and (not after.resamples_scores() or after.takes_classes_apart()):
        return as_segmenter(network, channels, window, source, device), True
    whole = with_scores(network, channels, window, source)
    classes = whole.head.out_channels
    warn(
        f"{source}: its own steps need the scores of the whole scan, so those are stored. They take {4 * classes:,} "
        f"bytes a voxel, or {4 * classes * 256**3 // 2**20:,} MiB for 256 x 256 x 256, and a few times that while they "
        "are resampled"
    )
    return made_fast(whole, device), False


def zoo_pipeline(
    folder: Path, *, device: object = None, amp: bool | None = None, overlap: float | None = None, **overrides: Any
) -> Pipeline:
    """In 16 bits only on a GPU, and only if its evaluator asks for them. `overrides` go to the bundle's config."""
    source = inference_config(folder)
    target = checked_device(device or default_device())
    modules = OwnModules(folder)
    assert source is not None
    with _building(folder, modules):
        parser = _read_config(source, overrides)
        settings = ascii(parser.get())
        parser.update({"bundle_root": str(folder.absolute()), "device": torch.device("cpu")})
        own_inferer, before, composed = map(parser.get_parsed_content, ("inferer", "preprocessing", "postprocessing"))
        wants_amp = "evaluator::amp" in parser and bool(parser.get_parsed_content("evaluator::amp"))
        network = parser.get_parsed_content("network_def" if "network_def" in parser else "network")
        path = _weights_path(parser, folder)
        keep_labels_whole(before)
        after = Postprocessing.of(composed, source)
        modalities = _modalities(parser, loaded_keys(before)[0], network)
        _load_weights(network, path)
        segmenter, is_cut = _segmenter(network, len(modalities), own_inferer, after, source, target)
        is_streamed = is_cut and not after.resamples_scores()  # its argmax can come before its other steps
        outputs = len(segmenter.label_ids) if is_cut else segmenter.head.out_channels
        table = after.table(_channel_names(parser, outputs), source)
        after = after.after_early_argmax() if is_streamed else after
    note_origin(segmenter, origin_in(parser.get("_meta_") or {}, folder.resolve().name, sha256(path)))
    if overlap is not None:
        own_inferer.overlap = fraction("overlap", overlap)
    inferer = (ZooInferer if is_streamed else OwnInferer)(
        own_inferer, switch("amp", amp, wants_amp and target.type == "cuda"), modules
    )
    steps = BundleSteps(before, after, len(modalities), table, modules, segmenter.head if is_cut else None)
    checksum = checksum_of(settings, origins_of(segmenter), [sha256(each) for each in sorted(folder.glob("**/*.py"))])
    return Pipeline(table, modalities, steps.before, inferer, segmenter, steps.after, checksum=checksum)
