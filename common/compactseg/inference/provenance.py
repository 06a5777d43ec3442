"""What a result was made from: the package, the model, the options and the scan.

A scan is known by its checksum alone, as the names of its files and folders may be a patient's.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from compactseg.inference.inferer import MapInferer
from compactseg.version import __version__

PAPER = (
    "Kujawa, Booth, Vercauteren. Beyond one-hot encoding? Journey into compact encoding for large multi-class "
    "segmentation. arXiv:2510.00667"
)
_MONAI = "Cardoso et al. MONAI: an open-source framework for deep learning in healthcare. arXiv:2211.02701"


class Origin(NamedTuple):
    """Where a network's weights come from."""

    name: str
    sha256: str  # of their file
    version: str = ""
    data_source: str = ""
    references: tuple[str, ...] = ()


def origin_in(metadata: Mapping[str, Any], name: str, sha256: str) -> Origin:
    """That of a bundle, by its metadata."""
    references = metadata.get("references")
    cited = tuple(map(str, references)) if isinstance(references, list) else ()
    return Origin(name, sha256, str(metadata.get("version", "")), str(metadata.get("data_source", "")), cited)


def note_origin(network: nn.Module, origin: Origin) -> None:
    """It stays with the network inside any average."""
    vars(network)["_origin"] = origin


def origins_of(network: nn.Module) -> list[Origin]:
    return list(dict.fromkeys(vars(each)["_origin"] for each in network.modules() if "_origin" in vars(each)))


def options_in_force(engine: Any) -> dict[str, Any]:
    """Those of a `ScanEvaluator` that decide its labels, as far as its parts tell them."""
    inferer = engine.inferer
    device: torch.device = engine.state.device
    dtype = inferer.precision(device) if isinstance(inferer, MapInferer) else torch.float32
    steps = getattr(engine.postprocessing, "transforms", ())
    flips = [
        each for part in engine.network.modules() for member in getattr(part, "members", ()) for each in member.flips
    ]
    return {
        "window": list(getattr(inferer, "roi_size", ())),
        "overlap": getattr(inferer, "overlap", None),
        "mirror_average": getattr(inferer, "mirror", None) is not None or any(flips),
        "remove_islands": any(getattr(step, "remove_islands", False) for step in steps),
        "precision": str(dtype).removeprefix("torch."),
        "device": device.type,
        "kernels": engine.kernels,
        **engine.units.named_units(),
    }


def scan_checksum(files: Sequence[str]) -> str:
    """The SHA-256 of a scan's one file, or that of its files' sorted checksums with a newline after each."""
    return (
        files[0]
        if len(files) == 1
        else hashlib.sha256("".join(f"{each}\n" for each in sorted(files)).encode()).hexdigest()
    )


def sidecar(origins: Sequence[Origin], options: Mapping[str, Any], checksums: Sequence[str]) -> dict[str, Any]:
    """The content of a result's JSON file, in the style of BIDS."""
    return {
        "Description": "Labels made by a model. For research, not for clinical use.",
        "SpatialReference": "orig",
        "Manual": False,
        "GeneratedBy": [{"Name": "compactseg", "Version": __version__}],
        "Models": [{"Name": each.name, "Version": each.version, "SHA256": each.sha256} for each in origins],
        "Options": dict(options),
        "Inputs": [{"SHA256": each} for each in checksums],
    }


def methods_paragraph(origins: Sequence[Origin], options: Mapping[str, Any], has_head_size: bool) -> str:
    models = ", ".join(f"{each.name} (SHA-256 {each.sha256[:12]})" for each in origins) or "a trained network"
    kind = "the models " if len(origins) > 1 else "the model " if origins else ""
    sentences = [f"The scans were segmented with compactseg {__version__}, using {kind}{models}."]
    if sources := dict.fromkeys(each.data_source.rstrip(".") for each in origins if each.data_source):
        sentences.append(f"Its training data: {'; '.join(sources)}.")
    if options["window"] and options["overlap"] is not None:
        window = " x ".join(map(str, options["window"]))
        sentences.append(
            f"The network ran in {options['precision']} on windows of {window} voxels that overlapped by at least "
            f"{options['overlap']:.0%}."
        )
    steps = {
        "Each scan's scores were averaged with those of its mirror image.": options["mirror_average"],
        "Stray parts of a structure were given the label around them.": options["remove_islands"],
        f"Labels were mapped by the table {options.get('relabel')}.": options.get("relabel"),
        "Volumes are counts of voxels on each scan's own grid.": True,
        "The intracranial volume is the brain and the fluid around it, as a first network found them.": has_head_size,
    }
    return " ".join([*sentences, *(sentence for sentence, applies in steps.items() if applies)])


def citations(origins: Sequence[Origin]) -> list[str]:
    return list(dict.fromkeys([*(each for origin in origins for each in origin.references), PAPER, _MONAI]))
