"""Writing a trained bundle."""

from __future__ import annotations

import importlib.metadata
from pathlib import Path
from typing import Any

from compactseg.bundle.config_ids import LOCAL_OPTIONS, definition, without_tracking
from compactseg.bundle.configs import as_text
from compactseg.bundle.metadata import inert, read_metadata, with_plan
from compactseg.bundle.pack import shared_files
from compactseg.bundle.readme import DATA_LICENCE, readme
from compactseg.bundle.source import BundleSource
from compactseg.bundle.stored_configs import upgraded
from compactseg.compat.runs import is_unrecorded_result
from compactseg.datasets.survey import Survey
from compactseg.formats.codebook_files import codebook_text, has_codewords
from compactseg.formats.tensors import weights_bytes
from compactseg.formats.text import read_text
from compactseg.inference.stages import FOLDER
from compactseg.ledger import write_over
from compactseg.networks.segmenter import Segmenter
from compactseg.options.training import PlanOptions
from compactseg.plan import Plan
from compactseg.settings import Settings
from compactseg.training.summary import PRECISIONS


def _installed(package: str, otherwise: str) -> str:
    try:
        return importlib.metadata.version(package).split("+")[0]
    except importlib.metadata.PackageNotFoundError:
        return otherwise


def stage_folder(bundle_root: Path | None, settings: Settings | None = None) -> Path:
    """Where the first model lies, for a bundle or for a training that starts from it."""
    options = settings.options.plan if settings else PlanOptions()
    if options.region_from:
        return options.region_from
    owner = options.finetune_from or bundle_root
    assert owner is not None
    return owner / FOLDER


def _stage_files(folder: Path) -> dict[str, bytes]:
    return {f"{FOLDER}/{path.relative_to(folder).as_posix()}": path.read_bytes() for path in shared_files(folder)}


def _licence_of_weights(pretrained: Path | None, survey: Survey) -> str | None:
    """As a model hub names it. Only the user can tell what a data set's own terms make of it."""
    inherited = read_metadata(pretrained).get("license") if pretrained else None
    return inherited or ("other" if survey.licence else None)


class TrainedBundle:
    """The source bundle with this training's config, plan, weights and score, and without any local path.

    All that it copies is read at once, so that a fault shows before the training and not after.
    """

    def __init__(
        self, source: BundleSource, root: Path, config: dict[str, Any], plan: Plan, survey: Survey, settings: Settings
    ) -> None:
        self.root = root
        self.survey = survey
        self.settings = settings
        self.encoding = source.encoding
        self.metadata = source.metadata
        self.licences = {"LICENSE": source.licence}
        pretrained = settings.options.plan.finetune_from
        if pretrained and (pretrained / DATA_LICENCE).is_file():  # it binds derived weights
            self.licences[DATA_LICENCE] = read_text(pretrained / DATA_LICENCE)
        if licence := _licence_of_weights(pretrained, survey):
            self.metadata = self.metadata | {"license": licence}
        self.first_stage = _stage_files(stage_folder(source.folder, settings)) if plan.first_stage else {}
        config = without_tracking(config or source.configs["train.json"])
        portable = {"bundle_root": ".", "device": source.configs["train.json"]["device"]}
        training = config | portable | dict.fromkeys(config.keys() & LOCAL_OPTIONS)
        self.configs = source.configs | {"train.json": training}
        for name in ("inference.json", "evaluate.json"):  # they must build the very network that is trained
            self.configs[name] = upgraded(self.configs[name], name, self.encoding) | definition(
                training, ["network_def"]
            )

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
            "training": ", ".join(f"{name} {value}" for name, value in settings.schedule(plan.batch_size).items()),
            "precision": PRECISIONS[settings.precision],
            "start": "fine-tuned from another bundle" if settings.options.plan.finetune_from else "random weights",
            "codebook": codebook_origin,
            "weights": f"from epoch {epoch}",
            "validation Dice": score,
        }
        files: dict[str, bytes | str] = {
            **self.licences,
            **self.first_stage,
            **{f"configs/{name}": as_text(config) for name, config in self.configs.items()},
            "models/model.pt": weights_bytes(network),
            "configs/metadata.json": as_text(metadata),
            "docs/README.md": readme(metadata, self.configs["train.json"], facts),
        }
        if has_codewords(network.head.codebook):
            files["models/codebook.yaml"] = codebook_text(network.head.codebook, plan.label_ids, plan.table.names)
        for name, content in files.items():
            self.write_file(name, content)

    def write_file(self, name: str, content: bytes | str) -> None:
        """What the user has changed since the last epoch is set aside."""
        write_over(
            self.root,
            name,
            content,
            self.root / "training" / "written",
            unrecorded_is_ours=is_unrecorded_result(name, self.settings.format_version),
        )
