"""How an encoding's parts are joined to a network: in a config, and in Python."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from compactseg.bundle.encodings import Encoding
from compactseg.bundle.parts import Planned, part
from compactseg.networks.segmenter import Segmenter
from compactseg.networks.unet import FeatureUNet
from compactseg.plan import Plan

_BACKBONE = part(FeatureUNet, **{name: Planned(name) for name in ("in_channels", "filters", "strides", "kernels")})
_LABELS = {"label_ids": Planned("label_ids"), "coarse_channels": Planned("coarse_channels")}


def network_config(encoding: Encoding) -> dict[str, Any]:
    return {
        "backbone": _BACKBONE.as_config(),
        "codebook": encoding.codebook.as_config(num_classes=Planned("num_classes")),
        "head": encoding.head.as_config(in_channels=Planned("features"), codebook="@codebook"),
        "decoder": encoding.decoder.as_config(head="@head"),
        "network_def": part(Segmenter).as_config(backbone="@backbone", head="@head", decoder="@decoder", **_LABELS),
    }


def new_network(encoding: Encoding, plan: Plan, options: Mapping[str, Any]) -> Segmenter:
    """What `network_config` gives. The parts draw their weights in the same order."""
    backbone = _BACKBONE.build(plan, options)
    codebook = encoding.codebook.build(plan, options, num_classes=plan.num_classes)
    head = encoding.head.build(plan, options, in_channels=plan.features, codebook=codebook)
    decoder = encoding.decoder.build(plan, options, head=head)
    return part(Segmenter).build(plan, options, backbone=backbone, head=head, decoder=decoder, **_LABELS)
