"""Writing a trained bundle."""

from __future__ import annotations

import importlib.metadata
from pathlib import Path
from typing import Any

from compactseg.bundle.configs import as_text
from compactseg.bundle.live_config import LOCAL_OPTIONS, definition
from compactseg.bundle.metadata import inert, read_metadata, with_plan
from compactseg.bundle.readme import readme
from compactseg.bundle.weights import write_weights
from compactseg.data.survey import Survey
from compactseg.data.text import read_structured, read_text
from compactseg.encoding.codebook_files import has_codewords, save_codebook
from compactseg.files import write_text
from compactseg.network import Segmenter
from compactseg.plan import Plan
from compactseg.settings import Settings

_DATA_LICENCE = "docs/data_license.txt"


def _installed(package: str, otherwise: str) -> str:
    try:
        return importlib.metadata.version(package).split("+")[0]
    except importlib.metadata.PackageNotFoundError:
        return otherwise


class TrainedBundle:
    """The source bundle with this training's config, plan, weights and score, and without any local path.

    The source is read at once, so that a fault in it shows before the training and not after.
    """

    def __init__(
        self, source: Path, root: Path, config: dict[str, Any], plan: Plan, survey: Survey, settings: Settings
    ) -> None:
        self.root, self.plan, self.survey, self.settings = root, plan, survey, settings
        self.metadata = read_metadata(source)
        self.licences = {"LICENSE": read_text(source / "LICENSE")}
        if settings.finetune_from and (settings.finetune_from / _DATA_LICENCE).is_file():  # it binds derived weights
            self.licences[_DATA_LICENCE] = read_text(settings.finetune_from / _DATA_LICENCE)
        names = ("train", "inference", "evaluate", "multi_gpu_train")
        self.configs = {name: read_structured(source / "configs" / f"{name}.json") for name in names}
        portable = {"bundle_root": ".", "device": self.configs["train"]["device"], **dict.fromkeys(LOCAL_OPTIONS)}
        self.configs["train"] = (config or self.configs["train"]) | portable
        for name in ("inference", "evaluate"):  # they must build the very network that is trained
            self.configs[name] |= definition(self.configs["train"], ["network_def"])

    def write(self, network: Segmenter, *, dice: float | None, epoch: int, codebook_origin: str) -> None:
        survey, settings = self.survey, self.settings
        cases = f"{len(survey.training)} training and {len(survey.validation)} validation cases"
        metadata = with_plan(self.metadata, self.plan, network.head.out_channels)
        for key, package in (("monai", "monai"), ("pytorch", "torch"), ("numpy", "numpy")):
            metadata[f"{key}_version"] = _installed(package, metadata[f"{key}_version"])
        required = metadata["required_packages_version"]
        metadata["required_packages_version"] = {name: _installed(name, old) for name, old in required.items()}
        metadata["task"] = f"3D segmentation into {self.plan.num_classes} classes"
        metadata["data_source"] = inert(f"{survey.name or 'An unnamed data set'}: {cases}")
        metadata["eval_metrics"] = {} if dice is None else {"mean_dice": round(dice, 6)}
        score = (
            "not measured" if dice is None else f"{dice:.4f}, over structures and then cases, on each scan's own grid"
        )
        facts = {
            "data set": f"{survey.name or 'unnamed'}, {cases}",
            **({"its licence": survey.licence} if survey.licence else {}),
            **self.plan.describe(),
            "training": ", ".join(f"{name} {value}" for name, value in settings.schedule().items()),
            "start": "fine-tuned from another bundle" if settings.finetune_from else "random weights",
            "codebook": codebook_origin,
            "weights": f"from epoch {epoch}",
            "validation Dice": score,
        }
        for name, text in self.licences.items():
            write_text(self.root / name, text)
        for name, config in self.configs.items():
            write_text(self.root / "configs" / f"{name}.json", as_text(config))
        write_weights(self.root / "models" / "model.pt", network)
        write_text(self.root / "configs" / "metadata.json", as_text(metadata))
        write_text(self.root / "docs" / "README.md", readme(metadata, self.configs["train"], facts))
        if has_codewords(network.head.codebook):
            path, table = self.root / "models" / "codebook.yaml", self.plan.table
            save_codebook(network.head.codebook, path, label_ids=table.ids, names=table.names)
