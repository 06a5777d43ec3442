"""Writing a trained bundle."""

from __future__ import annotations

import importlib.metadata
from pathlib import Path
from typing import Any

from compactseg.bundle.configs import as_text
from compactseg.bundle.live_config import LOCAL_OPTIONS, definition, without_tracking
from compactseg.bundle.metadata import inert, read_metadata, with_plan
from compactseg.bundle.pack import shared_files
from compactseg.bundle.readme import readme
from compactseg.bundle.upgrade import upgraded
from compactseg.bundle.weights import weights_bytes
from compactseg.datasets.survey import Survey
from compactseg.formats.codebook_files import codebook_text, has_codewords
from compactseg.formats.text import read_structured, read_text
from compactseg.inference.stages import FOLDER
from compactseg.ledger import write_over
from compactseg.network import Segmenter
from compactseg.plan import Plan
from compactseg.settings import Settings

_DATA_LICENCE = "docs/data_license.txt"


def _installed(package: str, otherwise: str) -> str:
    try:
        return importlib.metadata.version(package).split("+")[0]
    except importlib.metadata.PackageNotFoundError:
        return otherwise


def stage_folder(bundle_root: Path, settings: Settings | None = None) -> Path:
    """Where the first model lies, for a bundle or for a training that starts from it."""
    if settings and settings.region_from:
        return settings.region_from
    return (settings and settings.finetune_from or bundle_root) / FOLDER


def _stage_files(folder: Path) -> dict[str, bytes]:
    return {f"{FOLDER}/{path.relative_to(folder).as_posix()}": path.read_bytes() for path in shared_files(folder)}


class TrainedBundle:
    """The source bundle with this training's config, plan, weights and score, and without any local path.

    The source is read at once, so that a fault in it shows before the training and not after.
    """

    def __init__(
        self, source: Path, root: Path, config: dict[str, Any], plan: Plan, survey: Survey, settings: Settings
    ) -> None:
        self.root = root
        self.survey = survey
        self.settings = settings
        self.metadata = read_metadata(source)
        self.licences = {"LICENSE": read_text(source / "LICENSE")}
        if settings.finetune_from and (settings.finetune_from / _DATA_LICENCE).is_file():  # it binds derived weights
            self.licences[_DATA_LICENCE] = read_text(settings.finetune_from / _DATA_LICENCE)
        names = ("train", "inference", "evaluate", "multi_gpu_train")
        self.configs = {name: read_structured(source / "configs" / f"{name}.json") for name in names}
        config = without_tracking(config or self.configs["train"])
        portable = {"bundle_root": ".", "device": self.configs["train"]["device"]}
        self.configs["train"] = config | portable | dict.fromkeys(config.keys() & LOCAL_OPTIONS)
        self.first_stage = _stage_files(stage_folder(source, settings)) if plan.first_stage else {}
        for name in ("inference", "evaluate"):  # they must build the very network that is trained
            self.configs[name] = upgraded(self.configs[name], f"{name}.json", self.metadata["compactseg"]["encoding"])
            self.configs[name] |= definition(self.configs["train"], ["network_def"])

    def write(self, network: Segmenter, plan: Plan, *, dice: float | None, epoch: int, codebook_origin: str) -> None:
        """`plan` is the training's, with what validation has added to it."""
        survey = self.survey
        settings = self.settings
        cases = f"{len(survey.training)} training and {len(survey.validation)} validation cases"
        metadata = with_plan(self.metadata, plan, network.head.out_channels)
        for key, package in (("monai", "monai"), ("pytorch", "torch"), ("numpy", "numpy")):
            metadata[f"{key}_version"] = _installed(package, metadata[f"{key}_version"])
        required = metadata["required_packages_version"]
        metadata["required_packages_version"] = {name: _installed(name, old) for name, old in required.items()}
        metadata["task"] = f"3D segmentation into {plan.num_classes} classes"
        metadata["data_source"] = inert(f"{survey.name or 'An unnamed data set'}: {cases}")
        metadata["eval_metrics"] = {} if dice is None else {"mean_dice": round(dice, 6)}
        score = (
            "not measured" if dice is None else f"{dice:.4f}, over structures and then cases, on each scan's own grid"
        )
        facts = {
            "data set": f"{survey.name or 'unnamed'}, {cases}",
            **({"its licence": survey.licence} if survey.licence else {}),
            **plan.describe(),
            "training": ", ".join(f"{name} {value}" for name, value in settings.schedule().items()),
            "start": "fine-tuned from another bundle" if settings.finetune_from else "random weights",
            "codebook": codebook_origin,
            "weights": f"from epoch {epoch}",
            "validation Dice": score,
        }
        files: dict[str, bytes | str] = {
            **self.licences,
            **self.first_stage,
            **{f"configs/{name}.json": as_text(config) for name, config in self.configs.items()},
            "models/model.pt": weights_bytes(network),
            "configs/metadata.json": as_text(metadata),
            "docs/README.md": readme(metadata, self.configs["train"], facts),
        }
        if has_codewords(network.head.codebook):
            files["models/codebook.yaml"] = codebook_text(network.head.codebook, plan.label_ids, plan.table.names)
        for name, content in files.items():
            self.write_file(name, content)

    def write_file(self, name: str, content: bytes | str) -> None:
        """What the user has changed since the last epoch is set aside. Format 1 kept no record to tell that by."""
        write_over(
            self.root,
            name,
            content,
            self.root / "training" / "written",
            unrecorded_is_ours=self.settings.format_1 and name.endswith(".pt"),
        )
