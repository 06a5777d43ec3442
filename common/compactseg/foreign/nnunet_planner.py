"""nnU-Net's planner, with a memory budget that leaves the class count out."""

from __future__ import annotations

from typing import Any

from nnunetv2.experiment_planning.experiment_planners.default_experiment_planner import ExperimentPlanner

from compactseg.errors import InputError

PLANS = "nnUNetPlansStreamed"


class StreamedPlanner(ExperimentPlanner):
    """For the streamed trainers, which never store the scores."""

    @staticmethod
    def static_estimate_VRAM_usage(patch_size: Any, input_channels: int, output_channels: int, *network: Any) -> Any:
        return ExperimentPlanner.static_estimate_VRAM_usage(patch_size, input_channels, 2, *network)


def plan_dataset(dataset: str, gib: float) -> None:
    """Write the plans into the data set's preprocessed folder, which must have its fingerprint."""
    try:
        planner = StreamedPlanner(dataset, gib, plans_name=PLANS)
    except (RuntimeError, AssertionError, OSError, ValueError, TypeError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"nnU-Net can't plan the data set {dataset}: {cause}") from None
    planner.plan_experiment()
