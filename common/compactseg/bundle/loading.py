"""A bundle's parts, built from its own inference.json without running it."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser

from compactseg.bundle.config_ids import refuse_unused
from compactseg.bundle.metadata import read_metadata
from compactseg.bundle.stored_configs import upgraded
from compactseg.bundle.weights import weights_file
from compactseg.errors import unwrapped
from compactseg.formats.text import read_structured
from compactseg.inference.pipeline import Pipeline
from compactseg.inference.stages import Stage
from compactseg.kernels.devices import own_random_state
from compactseg.networks.segmenter import Segmenter
from compactseg.plan import Plan


def _parts(bundle: Path, ids: list[str], options: dict[str, Any]) -> list[Any]:
    metadata = read_metadata(bundle)
    config = read_structured(bundle / "configs" / "inference.json")
    parser = ConfigParser(upgraded(config, "inference.json", metadata["compactseg"].get("encoding")))
    parser.update(options)
    refuse_unused(parser.get())
    parser.update({"_meta_": {"compactseg": metadata["compactseg"]}, "bundle_root": bundle})
    with unwrapped(), own_random_state():  # new layers draw random weights
        return [parser.get_parsed_content(each) for each in ids]


def build_network(bundle: Path) -> Segmenter:
    """The bundle's network, in eval mode and without its weights."""
    return _parts(bundle, ["network_def"], {})[0].eval()


def load_pipeline(bundle: Path, **options: Any) -> Pipeline:
    """A trained bundle. The options are those of its inference.json."""
    weights_file(bundle)
    ids = ["plan", "preprocessing", "inferer", "network", "postprocessing"]
    plan, preprocessing, inferer, network, postprocessing = _parts(bundle, ids, options)
    return Pipeline(plan.table, plan.modalities, preprocessing, inferer, network, postprocessing, plan)


def load_stage(plan: Plan, folder: Path, device: object, *, amp: bool) -> Stage:
    """The first model of a plan that has one."""
    assert plan.first_stage is not None
    return Stage(partial(load_pipeline, folder, device=device, amp=amp), plan.first_stage)
