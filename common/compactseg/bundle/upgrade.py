"""`compactseg upgrade`: the migration, applied to a folder's files."""

from __future__ import annotations

import logging
from pathlib import Path

from compactseg.bundle.configs import as_text
from compactseg.bundle.source import BundleSource
from compactseg.errors import InputError, warn
from compactseg.files import json_text, write_text
from compactseg.formats.text import read_structured
from compactseg.inference.stages import FOLDER
from compactseg.ledger import write_input
from compactseg.training.folder import RunFolder

logger = logging.getLogger(__name__)

KEPT = "before_upgrade"  # the folder that keeps the old files


def current_files(bundle: Path) -> dict[Path, str]:
    """The text of each of a bundle's files that needs bringing up to date, with those of its first stage."""
    source = BundleSource.read(bundle)
    for message in source.lost:
        warn(message)
    # The metadata comes last, as the migration of the configs reads the old one.
    contents = {
        bundle / "configs" / name: each for name, each in (source.configs | {"metadata.json": source.metadata}).items()
    }
    texts = {path: as_text(content) for path, content in contents.items() if content != read_structured(path)}
    return (current_files(bundle / FOLDER) if (bundle / FOLDER).is_dir() else {}) | texts


def upgrade(folder: Path) -> None:
    """Bring a bundle or an interrupted run to today's format, in place."""
    run = RunFolder(folder)
    is_bundle = (folder / "configs" / "metadata.json").is_file()
    if not is_bundle and not run.record.is_file():
        raise InputError(f"{folder}: it is neither a bundle nor a training, as it has no configs/metadata.json")
    texts = current_files(folder) if is_bundle else {}
    if run.record.is_file() and (record := run.read_record()) != read_structured(run.record):
        texts[run.record] = json_text(record)
    for path in texts:
        write_input(folder / KEPT / path.relative_to(folder), path.read_bytes())
    for path, text in texts.items():
        write_text(path, text)
    done = f"has been upgraded, and its old files are in {KEPT}/" if texts else "has today's format already"
    logger.info("%s %s.", folder, done)
