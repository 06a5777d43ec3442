"""A bundle's weights."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from torch import nn

from compactseg.bundle.metadata import read_metadata
from compactseg.errors import InputError
from compactseg.files import sha256, user_path
from compactseg.formats.tensors import read_tensors
from compactseg.inference.provenance import Origin, note_origin, origin_in
from compactseg.kernels.devices import place
from compactseg.networks.cutting import segmenter_of
from compactseg.networks.segmenter import Segmenter
from compactseg.plan import Plan


def weights_file(bundle_root: object) -> Path:
    """The bundle's models/model.pt. A bundle without it is refused."""
    bundle = user_path(bundle_root, "bundle_root")
    path = bundle / "models" / "model.pt"
    if not path.is_file():
        read_metadata(bundle)
        raise InputError(
            f"{path}: this bundle has no weights. Train it with configs/train.json and then use that training's "
            "--output_dir as --bundle_root, or download a trained bundle"
        )
    return path


def load_weights(network: nn.Module, path: Path) -> None:
    """Load all of the weights or none."""
    given = read_tensors(path)
    wanted = network.state_dict()
    shapes = [{key: tuple(getattr(t, "shape", ())) for key, t in state.items()} for state in (given, wanted)]
    odd = sorted(key for key in {*given, *wanted} if shapes[0].get(key) != shapes[1].get(key))
    if odd:
        in_file, in_config = (each.get(odd[0], "missing") for each in shapes)
        raise InputError(
            f"{path}: the weights don't match the config: {odd[0]} is {in_file} here and {in_config} there"
        )
    if "label_ids" in wanted and not torch.equal(given["label_ids"], wanted["label_ids"].cpu()):
        raise InputError(f"{path}: the weights don't match the config: they are for other label ids")
    network.load_state_dict(given)


def _origin(weights: Path) -> Origin:
    """A training gives a bundle its encoding's name, so it goes by its folder until it has one of its own."""
    bundle = weights.parents[1]
    metadata = read_metadata(bundle) if (bundle / "configs" / "metadata.json").is_file() else {}
    is_named = metadata.get("name") not in (None, metadata.get("compactseg", {}).get("encoding"))
    return origin_in(metadata, str(metadata["name"]) if is_named else bundle.resolve().name, sha256(weights))


def trained_network(network: nn.Module, plan: Plan, bundle_root: object, device: object) -> Segmenter:
    """The network with the bundle's weights, in eval mode. One that gives class scores becomes a `Segmenter`.

    MONAI's checks build the network of an untrained bundle too, so missing weights are refused only when it runs.
    """
    segmenter = segmenter_of(place(network, device).eval(), plan.in_channels, plan.patch_size, plan.label_ids)
    try:
        path = weights_file(bundle_root)
    except InputError as error:
        message = str(error)

        def refuse(*_: Any) -> None:
            raise InputError(message)

        guard = segmenter.register_forward_pre_hook(refuse)
        network.register_load_state_dict_post_hook(lambda *_: guard.remove())
    else:
        load_weights(network, path)
        note_origin(segmenter, _origin(path))
    return segmenter
