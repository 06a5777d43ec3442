"""The configs that a bundle or a run has stored, beside those of today."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

from monai.bundle import ConfigParser
from torch import nn

from compactseg.bundle.config_ids import definition, references
from compactseg.bundle.configs import Config, as_text, make_configs
from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.metadata import read_metadata
from compactseg.compat.configs import earlier_trainings, is_current, with_todays_ids
from compactseg.formats.text import read_structured
from compactseg.networks.segmenter import Segmenter
from compactseg.plan import Plan

_PARTS = ("codebook", "head", "decoder", "loss", "assignment", "network_def")


def parts_checksum(config: Config) -> str:
    """Of the network and the loss, as a training's config defines them."""
    return hashlib.sha256(json.dumps(definition(config, _PARTS)).encode()).hexdigest()


def config_as_begun(config: Config, checksum: str) -> Config:
    """The training's config with the earlier defaults that give a run's checksum. If none do, the config itself."""
    if "loss" not in config or parts_checksum(config) == checksum:
        return config
    defaults = [make_configs(encoding)["train.json"] for encoding in ENCODINGS.values()]
    return next((each for each in earlier_trainings(config, defaults) if parts_checksum(each) == checksum), config)


def rebuilt_loss(config: Config, plan: Plan, network: Segmenter) -> nn.Module:
    """The loss that a training's config defines, for a network that exists already."""
    parser = ConfigParser({"imports": config["imports"], **definition(config, ["loss"])})
    parser.update({"plan": plan, "head": network.head, "network_def": network})
    parser["whole"] = config["train"]["trainer"]["loss_function"]
    return parser.get_parsed_content("whole")


def upgraded(config: Config, name: str, encoding: str) -> Config:
    """An inference or evaluation config, by its file's name, with today's ids."""
    if is_current(config) or encoding not in ENCODINGS:
        return config
    today = make_configs(ENCODINGS[encoding])[name]
    merged = with_todays_ids(config, {key: today[key] for key in today if key not in ENCODINGS[encoding].options})
    used = references(merged)  # an option that a user's own part doesn't take would be refused
    return {key: value for key, value in merged.items() if key in config or key in used}


def current_configs(bundle: Path) -> dict[Path, str]:
    """The text of each config that needs bringing up to date. train.json never does."""
    encoding = read_metadata(bundle)["compactseg"].get("encoding")
    texts = {}
    for name in ("inference.json", "evaluate.json"):
        path = bundle / "configs" / name
        if path.is_file():
            config = read_structured(path)
            newer = upgraded(config, name, encoding)
            if newer != config:
                texts[path] = as_text(newer)
    return texts
