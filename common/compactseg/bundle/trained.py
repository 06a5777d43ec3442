"""Writing a trained bundle."""

from __future__ import annotations

import hashlib
import importlib.metadata
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser
from torch import nn

from compactseg import processes
from compactseg.bundle.configs import LOCAL_OPTIONS, PLANNED_IDS, VALIDATED_OPTIONS, as_text
from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.metadata import inert, read_metadata, with_plan
from compactseg.bundle.readme import DATA_LICENCE, readme
from compactseg.bundle.references import Config, components, definition, mark_descriptions, references
from compactseg.bundle.running import RunningConfig
from compactseg.bundle.source import BundleSource, shared_files
from compactseg.datasets.survey import Survey
from compactseg.errors import warn
from compactseg.evaluation.cases import TRAINED_ON
from compactseg.files import sha256, user_path
from compactseg.formats.codebook_files import codebook_text, has_codewords
from compactseg.formats.tensors import weights_bytes
from compactseg.formats.text import read_text
from compactseg.inference.stages import FOLDER, Stage
from compactseg.ledger import write_over
from compactseg.networks.segmenter import Segmenter
from compactseg.plan import Plan
from compactseg.training.memory import Budget, MemoryPlan
from compactseg.training.summary import PRECISIONS, advice, describe

logger = logging.getLogger(__name__)

_TRANSFORMS = "train#deterministic_transforms"
_PARTS = (
    "network_def",
    "assignment",
    "optimizer",
    "lr_scheduler",
    "train#preprocessing",
    "train#trainer#loss_function",
)


def _installed(package: str, otherwise: str) -> str:
    try:
        return importlib.metadata.version(package).split("+")[0]
    except importlib.metadata.PackageNotFoundError:
        return otherwise


def _files_of(folder: Path, prefix: str = "") -> dict[str, bytes]:
    return {prefix + path.relative_to(folder).as_posix(): path.read_bytes() for path in shared_files(folder)}


@dataclass(kw_only=True, eq=False)
class TrainedBundle:
    """The source bundle with this training's config, plan, weights and score, and without any local path.

    All that it copies is read at once, so that a fault shows before the training and not after.
    """

    config: RunningConfig
    bundle_root: object
    output_dir: object
    survey: Survey
    plan: Plan
    budget: Budget
    fit: MemoryPlan
    stage: Stage | None
    finetune_from: Path | None

    def __post_init__(self) -> None:
        folder = user_path(self.bundle_root, "bundle_root")
        source = BundleSource.read(folder)
        self.metadata = source.metadata
        self.encoding = source.metadata["compactseg"]["encoding"]
        inherited = ("LICENSE", "scripts/", "configs/")
        self.files = {name: content for name, content in _files_of(folder).items() if name.startswith(inherited)}
        self.files |= _files_of(self.stage.folder, f"{FOLDER}/") if self.stage else {}
        if self.finetune_from and (self.finetune_from / DATA_LICENCE).is_file():  # it binds derived weights
            self.files[DATA_LICENCE] = read_text(self.finetune_from / DATA_LICENCE).encode()
        pretrained = read_metadata(self.finetune_from) if self.finetune_from else {}
        # As a model hub names it. Only the user can tell what a data set's own terms make of it.
        licence = pretrained.get("license") or (self.survey.licence and "other")
        self.metadata |= {"license": licence} if licence else {}
        fingerprints = {*pretrained.get(TRAINED_ON, "").split(), *self.survey.fingerprints}
        self.metadata |= {TRAINED_ON: " ".join(sorted(fingerprints))}
        written = self.config.written()
        portable = {"bundle_root": ".", "device": source.configs["train.json"]["device"]}
        training = written | portable | dict.fromkeys(written.keys() & LOCAL_OPTIONS)
        self.configs = source.configs | {"train.json": training}
        is_trained = (folder / "models" / "model.pt").exists()
        for name in source.configs.keys() & {"inference.json", "evaluate.json"}:
            self.configs[name] = self._following(training, source.configs[name], folder / "configs" / name, is_trained)

    def _following(self, training: Config, own: Config, source: Path, is_trained: bool) -> Config:
        """An inference config with the training's network, its preprocessing, and its validation's options."""
        mark_descriptions(own)
        parser = ConfigParser(own, globals=False)
        taken = definition(training, ["network_def", _TRANSFORMS], {*PLANNED_IDS, "amp"})
        steps = taken.pop(_TRANSFORMS)
        for step in components(own["preprocessing"])[1:]:
            if step not in components(steps) and not step["_target_"].startswith("compactseg."):
                warn(f"{source}: its {step['_target_']} is left out, as the training's {_TRANSFORMS} lack it")
        for id_, content in {**taken, "preprocessing#transforms": steps}.items():
            parser.set(self.config.value(id_) if references(content) & {"recipe", "survey"} else content, id_)
        for name, default in VALIDATED_OPTIONS.items():
            if is_trained or own.get(name) == default:
                own[name] = self.config.value(name)
        return own | {"imports": list(dict.fromkeys([*own["imports"], *training["imports"]]))}

    def schedule(self) -> dict[str, Any]:
        """What shapes a run, beside its data and its network. An option that no part takes is left out."""
        used = references(self.configs["train.json"])
        value = self.config.value
        extras = {name: value(name) for name in ("averaging", "new_contrasts", "loss_name") if name in used}
        return {
            "preset": value("preset"),
            "epochs": value("train#trainer#max_epochs"),
            "iterations_per_epoch": value("train#trainer#epoch_length"),
            "batch_size": self.plan.batch_size,
            **{name: value(name) for name in ("learning_rate", "mirror", "seed", "val_interval") if name in used},
            **{name: each for name, each in extras.items() if each},
        }

    def describe(self) -> str:
        """The settings in force, a line for each."""
        return describe(
            self.survey, self.plan, self.schedule(), self.budget, self.fit, self.config.value("mirror_average")
        )

    def announce(self) -> None:
        logger.info("Training %s:\n%s", self.encoding, self.describe())
        for line in advice(self.config.value("recipe"), self.budget):
            logger.info(line)

    def identity(self) -> dict[str, Any]:
        """All that decides a run's result, and nothing of the machine's, so that the run resumes on any other."""
        plan = self.plan
        weights = self.finetune_from and self.finetune_from / "models" / "model.pt"
        identity = {
            "encoding": self.encoding,
            **self.schedule(),
            "batch_size": plan.batch_size * processes.world_size(),
            "amp": self.config.entries["amp"] is not False,
            **{name: getattr(plan, name) for name in ("spacing", "patch_size", "filters", "modalities")},
            **{name: self.config.value(name) for name in VALIDATED_OPTIONS},
            "data, its labels or its split": self.survey.digest,
            "starting weights or codebook": [
                each and sha256(each) for each in (self.config.value("codebook_file"), weights)
            ],
            "config of the parts": self.config.checksum(*_PARTS, planned=False),
        }
        if plan.first_stage:
            identity["first stage"] = [
                plan.first_stage,
                hashlib.sha256(self.files[f"{FOLDER}/models/model.pt"]).hexdigest(),
            ]
        return identity

    def _metadata(self, plan: Plan, metrics: dict[str, float], cases: str) -> dict[str, Any]:
        metadata = with_plan(self.metadata, plan)
        for key, package in (("monai", "monai"), ("pytorch", "torch"), ("numpy", "numpy")):
            metadata[f"{key}_version"] = _installed(package, metadata[f"{key}_version"])
        required = metadata["required_packages_version"]
        metadata["required_packages_version"] = {name: _installed(name, old) for name, old in required.items()}
        metadata["task"] = f"3D segmentation into {plan.num_classes} classes"
        metadata["data_source"] = inert(f"{self.survey.name or 'An unnamed data set'}: {cases}")
        metadata["eval_metrics"] = {name.removeprefix("val_"): round(value, 6) for name, value in metrics.items()}
        stock = ENCODINGS.get(self.encoding)
        if stock and metadata["description"] == stock.method and not stock.is_in(self.configs["train.json"]):
            metadata["description"] = "A network, a loss or an encoding of its author's choice: see configs/train.json."
            metadata["name"] = "custom" if metadata["name"] == self.encoding else metadata["name"]
        return metadata

    def write(self, network: nn.Module, plan: Plan, *, metrics: dict[str, float], epoch: int, codebook: str) -> None:
        """`plan` is the training's, with what validation has added to it, and `codebook` says where that came from."""
        survey = self.survey
        cases = f"{len(survey.training)} training and {len(survey.validation)} validation cases"
        metadata = self._metadata(plan, metrics, cases)
        scores = {
            "validation Dice" if name == "val_mean_dice" else name: f"{each:.4f}" for name, each in metrics.items()
        }
        facts = {
            "data set": f"{survey.name or 'unnamed'}, {cases}",
            **({"its licence": survey.licence} if survey.licence else {}),
            **plan.describe(),
            "training": ", ".join(f"{name} {value}" for name, value in self.schedule().items()),
            "precision": PRECISIONS[self.budget.precision],
            "start": "fine-tuned from another bundle" if self.finetune_from else "random weights",
            "codebook": codebook,
            "weights": f"from epoch {epoch}",
            **(scores or {"validation Dice": "not measured"}),
        }
        files: dict[str, bytes | str] = {
            **self.files,
            **{f"configs/{name}": as_text(config) for name, config in self.configs.items()},
            "models/model.pt": weights_bytes(network),
            "configs/metadata.json": as_text(metadata),
            "docs/README.md": readme(metadata, self.configs["train.json"], facts),
        }
        if isinstance(network, Segmenter) and has_codewords(network.head.codebook):
            files["models/codebook.yaml"] = codebook_text(network.head.codebook, plan.label_ids, plan.table.names)
        for name, content in files.items():
            self.write_file(name, content)

    def write_file(self, name: str, content: bytes | str) -> None:
        """What the user has changed since the last epoch is set aside."""
        root = user_path(self.output_dir, "output_dir")
        write_over(root, name, content, root / "training" / "written")
