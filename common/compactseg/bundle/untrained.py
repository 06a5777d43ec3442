"""Writing the untrained bundles."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path

from compactseg.bundle.configs import as_text, make_configs
from compactseg.bundle.encodings import ENCODINGS, encoding_named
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
    schemes=["nonzero"] * 4,
    spacing=[1.0] * 3,
    patch_size=[32] * 3,
    filters=[32, 64, 128, 256],
    strides=[[1] * 3] + [[2] * 3] * 3,
    kernels=[[3] * 3] * 4,
    deep_supervision=True,
)


def bundle_files(name: str) -> dict[str, str]:
    """The text of each of a bundle's files, by its path."""
    encoding = encoding_named(name)
    metadata = with_plan(new_metadata(name, encoding.method), _EXAMPLE)
    configs = make_configs(encoding) | {"metadata.json": metadata}
    return {
        "LICENSE": resources.files(__package__).joinpath("LICENSE").read_text("utf-8"),
        "docs/README.md": readme(metadata, configs["train.json"]),
        **{f"configs/{file}": as_text(config) for file, config in configs.items()},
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


@contextmanager
def folder_of(bundle: str | Path) -> Iterator[Path]:
    """A bundle's folder, or for an encoding's name one that lasts as long as the block."""
    if bundle in ENCODINGS:
        with tempfile.TemporaryDirectory() as scratch:
            write_bundles(Path(scratch), [str(bundle)])
            yield Path(scratch, bundle)
    elif Path(bundle).is_dir():
        yield Path(bundle)
    else:
        raise InputError(f"{bundle}: no such folder, and none of the encodings {', '.join(ENCODINGS)}")
