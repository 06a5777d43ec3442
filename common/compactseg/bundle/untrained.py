"""Writing the untrained bundles."""

from __future__ import annotations

from collections.abc import Iterable
from importlib import resources
from pathlib import Path

import torch
from monai.bundle import ConfigParser

from compactseg.bundle.configs import as_text, make_configs
from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.metadata import new_metadata, with_plan
from compactseg.bundle.readme import readme
from compactseg.errors import InputError
from compactseg.files import write_text
from compactseg.imaging.labels import LabelTable
from compactseg.ledger import set_aside
from compactseg.plan import Plan

# The paper's 108 classes and 4 modalities, so that MONAI's tools can build an untrained bundle's network.
_EXAMPLE = Plan(
    table=LabelTable.unnamed(range(108), "the example"),
    class_volumes=[1] * 108,
    unknown_labels="refuse",
    modalities=["T1", "T1Gd", "T2", "T2-FLAIR"],
    windows=[None] * 4,
    spacing=[1.0] * 3,
    patch_size=[32] * 3,
    filters=[32, 64, 128, 256],
    strides=[[1] * 3] + [[2] * 3] * 3,
    kernels=[[3] * 3] * 4,
    deep_supervision=True,
)


def bundle_files(name: str) -> dict[str, str]:
    """The text of each of a bundle's files, by its path."""
    if name not in ENCODINGS:
        raise InputError(f"there is no bundle {name!r}; the bundles are {', '.join(ENCODINGS)}")
    configs = make_configs(ENCODINGS[name])
    parser = ConfigParser(configs["inference.json"] | {"plan": _EXAMPLE})
    with torch.random.fork_rng(devices=[]):  # a new head draws its weights
        channels = parser.get_parsed_content("head").out_channels
    metadata = with_plan(new_metadata(name, ENCODINGS[name].method), _EXAMPLE, channels)
    return {
        "LICENSE": resources.files(__package__).joinpath("LICENSE").read_text("utf-8"),
        "docs/README.md": readme(metadata, configs["train.json"]),
        **{f"configs/{file}": as_text(config) for file, config in (configs | {"metadata.json": metadata}).items()},
    }


def write_bundles(folder: Path, names: Iterable[str] = ENCODINGS, *, force: bool = False) -> None:
    """Write each bundle to folder/<name>. A file with other content is refused, or with `force` set aside."""
    files = {folder / name / path: text for name in names for path, text in bundle_files(name).items()}
    for path, text in files.items():
        if (path.parent / "models" / "model.pt").exists():
            raise InputError(f"{path.parent}: a trained bundle lies here; choose another folder")
        if not force and path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path}: it exists with other content; choose another folder, or pass --force")
    for path, text in files.items():
        if path.exists() and path.read_bytes() != text.encode():
            set_aside(path)
        if not path.exists() or path.read_bytes() != text.encode():
            write_text(path, text)
