"""Finding the model that a user names, and opening it whichever tool made it."""

from __future__ import annotations

import inspect
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from compactseg.bundle.loading import load_pipeline
from compactseg.bundle.metadata import read_plan
from compactseg.errors import InputError
from compactseg.files import cache_folder, long_path, sha256
from compactseg.foreign.nnunet import nnunet_pipeline
from compactseg.foreign.nnunet_folder import is_nnunet
from compactseg.foreign.totalsegmentator import totalsegmentator_pipeline
from compactseg.foreign.totalsegmentator_tasks import PREFIX
from compactseg.foreign.zoo import inference_config, zoo_pipeline
from compactseg.formats.text import read_structured
from compactseg.included import included_model, model_path
from compactseg.inference.ensembles import ensemble, require_alike
from compactseg.inference.pipeline import Pipeline
from compactseg.options.inference import ModelOptions

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None


def _unpacked(path: Path) -> Path:
    """The bundle in a zip file of `compactseg pack`, which is unpacked once, into the user's cache."""
    if not zipfile.is_zipfile(path):
        return path
    folder = cache_folder() / "bundles" / sha256(path)[:32]
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            shutil.unpack_archive(path, Path(scratch, "whole"), "zip")
            Path(scratch, "whole").rename(folder)
    return next((each.parent for each in folder.glob("*/configs")), folder)


def _folders(source: Source) -> list[Path]:
    if source is None:
        return [included_model("brain")]
    if isinstance(source, str | os.PathLike):
        source = [source] if long_path(source).exists() else os.fspath(source).split(",")
    if not isinstance(source, Sequence) or not source or not all(isinstance(s, str | os.PathLike) for s in source):
        raise InputError(f"a model is a folder, or a list of folders; got {type(source).__name__}")
    folders = [_unpacked(model_path("model", each)) for each in source]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder; a model is a bundle, or a results folder of nnU-Net")
    return folders


def _is_ours(folder: Path) -> bool:
    metadata = folder / "configs" / "metadata.json"
    return metadata.is_file() and "compactseg" in read_structured(metadata)


def _is_task(source: Source) -> bool:
    return isinstance(source, str) and source.lower().startswith(PREFIX)


def own_bundle(source: Source) -> Path | None:
    """The folder, if the model is a single bundle of ours."""
    folders = [] if _is_task(source) else _folders(source)
    return folders[0] if len(folders) == 1 and _is_ours(folders[0]) else None


def _require_options_of(pipeline: Callable[..., Pipeline], options: Mapping[str, Any], source: object) -> None:
    if unknown := options.keys() - inspect.signature(pipeline).parameters.keys():
        raise InputError(f"{source}: --{min(unknown)} is no option of this kind of model")


def open_model(source: Source, given: ModelOptions) -> Pipeline:
    """One of our bundles or several, an nnU-Net results folder, a task of TotalSegmentator, or a Model Zoo bundle."""
    options = given.for_model()
    if _is_task(source):
        _require_options_of(totalsegmentator_pipeline, options, source)
        return totalsegmentator_pipeline(str(source)[len(PREFIX) :], **options)
    folders = _folders(source)
    if len(folders) > 1:
        if foreign := [folder for folder in folders if not _is_ours(folder)]:
            raise InputError(f"{foreign[0]}: only compactseg's own bundles can be averaged")
        require_alike({folder: read_plan(folder) for folder in folders})
        return ensemble([load_pipeline(folder, **options) for folder in folders])
    (folder,) = folders
    if is_nnunet(folder):
        _require_options_of(nnunet_pipeline, options, folder)
        return nnunet_pipeline(folder, **options)
    if _is_ours(folder):
        return load_pipeline(folder, **options)
    if inference_config(folder):
        return zoo_pipeline(folder, **options)
    raise InputError(f"{folder}: not a model, as it has neither a bundle's configs/ nor nnU-Net's plans.json")
