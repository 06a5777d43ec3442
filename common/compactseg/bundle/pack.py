"""A bundle as a zip file for the Model Zoo's tools."""

from __future__ import annotations

import hashlib
import io
import re
import tempfile
import zipfile
from pathlib import Path

import torch
from monai.bundle import ConfigWorkflow

from compactseg.bundle.export import warn_of_other_tools
from compactseg.bundle.loading import build_network
from compactseg.bundle.metadata import read_metadata, read_plan
from compactseg.bundle.readme import DATA_LICENCE, hub_card
from compactseg.bundle.source import shared_files
from compactseg.bundle.upgrade import current_files
from compactseg.bundle.weights import load_weights, weights_file
from compactseg.encoding.scores import features_of
from compactseg.errors import InputError, raise_faults, warn
from compactseg.files import write_bytes
from compactseg.formats.text import read_structured, read_text
from compactseg.inference.stages import FOLDER
from compactseg.ledger import write_result
from compactseg.own_modules import OwnModules

_NEEDED = ("LICENSE", "docs/README.md", "configs/train.json", "configs/inference.json")
_TEXT_FIELDS = "schema version monai_version pytorch_version numpy_version task description authors copyright".split()


def check_bundle(bundle: Path) -> None:
    """Refuse a bundle that breaks the Model Zoo's rules, or whose weights don't fit its config."""
    metadata = read_metadata(bundle)
    heading = f"{bundle} can't be shared"
    faults = [f"{bundle / name} is missing" for name in _NEEDED if not (bundle / name).is_file()]
    kinds = dict.fromkeys(_TEXT_FIELDS, str) | {"required_packages_version": dict, "network_data_format": dict}
    faults += [
        f"metadata.json lacks a valid '{k}'" for k, kind in kinds.items() if not isinstance(metadata.get(k), kind)
    ]
    raise_faults(heading, faults)
    for path in sorted(bundle.glob("configs/*.json")):
        config = read_structured(path)
        faults += [f"{path}: {key} holds a local path" for key in ("dataset_dir", "output_dir") if config.get(key)]
    raise_faults(heading, faults)
    network = build_network(bundle)
    plan = read_plan(bundle)
    if "eval_metrics" in metadata or (bundle / "models" / "model.pt").exists():
        load_weights(network, weights_file(bundle))
    else:
        warn(f"{bundle}: this bundle is untrained, and is packed without weights")
    if plan.first_stage:
        check_bundle(bundle / FOLDER)
    with tempfile.TemporaryDirectory() as scratch, OwnModules(bundle).in_reach():
        texts = current_files(bundle)
        for path in bundle.glob("configs/*.json"):
            write_bytes(Path(scratch, path.name), texts[path].encode() if path in texts else path.read_bytes())
        for name, kind in (("train.json", "train"), ("inference.json", "infer")):
            workflow = ConfigWorkflow(str(Path(scratch, name)), workflow_type=kind, logging_file=False, device="cpu")
            workflow.initialize()
            faults += [f"{name} lacks the property {missing}" for missing in workflow.check_properties() or ()]
    with torch.no_grad():
        output = network(torch.randn(1, plan.in_channels, *plan.patch_size))
    if output.shape[1] != metadata["network_data_format"]["outputs"]["pred"]["num_channels"]:
        faults.append(f"the network has {output.shape[1]} output channels, and metadata.json says otherwise")
    if not features_of(output).isfinite().all():
        faults.append("the network's output is not finite")
    raise_faults(heading, faults)


def _hub_card(bundle: Path) -> str:
    metadata = read_metadata(bundle)
    page = read_text(bundle / "docs" / "README.md")
    has_own_terms = (bundle / DATA_LICENCE).is_file() or "| its licence |" in page
    return hub_card(metadata, page, has_own_terms=has_own_terms)


def pack(bundle: Path, folder: Path, *, name: str | None = None) -> Path:
    """Check the bundle, and write folder/<name>_v<version>.zip and its .sha256. The default name is the folder's.

    The zip gets today's configs in place of those of an older format. The bundle itself stays as it is.
    """
    check_bundle(bundle)
    name = name or bundle.resolve().name
    version = read_metadata(bundle)["version"]
    if not re.fullmatch(r"[^./\\][^/\\]*", name) or not re.fullmatch(r"[\w.+-]+", version):
        raise InputError(f"{bundle}: the name {name!r} and the version {version!r} don't make a file name")
    target = folder / f"{name}_v{version}.zip"
    warn_of_other_tools(bundle, read_plan(bundle))
    content = io.BytesIO()
    texts = current_files(bundle) | {bundle / "README.md": _hub_card(bundle)}
    with zipfile.ZipFile(content, "w") as archive:
        for path in [*shared_files(bundle), bundle / "README.md"]:
            # With a fixed date, so that the same bundle has the same checksum.
            entry = zipfile.ZipInfo(f"{name}/{path.relative_to(bundle).as_posix()}")
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, texts.get(path) or path.read_bytes(), zipfile.ZIP_DEFLATED)
    write_result(target, content.getvalue())
    checksum = hashlib.sha256(content.getvalue()).hexdigest()
    write_result(target.with_name(f"{target.name}.sha256"), f"{checksum}  {target.name}\n")
    return target
