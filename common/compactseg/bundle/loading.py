"""A bundle's parts, built from its own inference.json without running it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from torch import nn

from compactseg.bundle.launch import opened
from compactseg.bundle.weights import weights_file
from compactseg.inference.pipeline import Pipeline


def build_network(bundle: Path) -> nn.Module:
    """The bundle's `network_def`, in eval mode and without its weights."""
    with opened(bundle, "inference.json", {}) as config:
        return config.value("network_def").eval()


def load_pipeline(bundle: Path, **options: Any) -> Pipeline:
    """A trained bundle. The options are those of its inference.json."""
    weights_file(bundle)
    with opened(bundle, "inference.json", options) as config:
        plan = config.value("plan")
        steps = map(config.value, ("preprocessing", "inferer", "network", "postprocessing"))
        return Pipeline(plan.table, plan.modalities, *steps, plan=plan, checksum=config.model_checksum())  # type: ignore[misc]
