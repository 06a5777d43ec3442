"""The configs of format 1, and the runs that they began."""

from __future__ import annotations

import hashlib
import itertools
import json
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser
from torch import nn

from compactseg.bundle.configs import Config, as_text, make_configs
from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.live_config import definition, references
from compactseg.formats.text import read_structured
from compactseg.network import Segmenter
from compactseg.plan import Plan

_PARTS = ("codebook", "head", "decoder", "loss", "assignment", "network_def")
_NO_ENTRY = object()
# Where today's train.json may differ from format 1's, by path, and the values that format 1 had there.
_EARLIER: dict[tuple[str, ...], tuple[Any, ...]] = {
    ("loss", "batch"): (_NO_ENTRY,),
    ("weight_exponent",): (1.0, 0.5),
}


def parts_checksum(config: Config) -> str:
    """Of the network and the loss, as a training's config defines them."""
    return hashlib.sha256(json.dumps(definition(config, _PARTS)).encode()).hexdigest()


def as_begun(config: Config, checksum: str) -> Config:
    """The config with format 1's values in place of today's defaults, if that gives a run's checksum."""
    default = [make_configs(encoding)["train.json"] for encoding in ENCODINGS.values()]

    def value(of: Config, path: tuple[str, ...]) -> Any:
        return (of.get(path[0]) or {}).get(path[1], _NO_ENTRY) if len(path) > 1 else of.get(path[0], _NO_ENTRY)

    paths = [
        p
        for p in _EARLIER
        if value(config, p) is not _NO_ENTRY and any(value(config, p) == value(d, p) for d in default)
    ]
    for values in itertools.product(*((value(config, path), *_EARLIER[path]) for path in paths)):
        earlier = json.loads(json.dumps(config))
        for path, each in zip(paths, values, strict=True):
            section = earlier[path[0]] if len(path) > 1 else earlier
            section.pop(path[-1]) if each is _NO_ENTRY else section.update({path[-1]: each})
        if parts_checksum(earlier) == checksum:
            return earlier
    return config


def rebuilt_loss(config: Config, plan: Plan, network: Segmenter) -> nn.Module:
    """The loss that a training's config defines, for a network that exists already."""
    parser = ConfigParser({"imports": config["imports"], **definition(config, ["loss"])})
    parser.update({"plan": plan, "head": network.head, "network_def": network})
    parser["whole"] = config["train"]["trainer"]["loss_function"]
    return parser.get_parsed_content("whole")


def upgraded(config: Config, name: str, encoding: str) -> Config:
    """An inference or evaluation config with today's ids. It keeps its own network, options and whatever was added."""
    if "stage" in config or encoding not in ENCODINGS:
        return config
    today = make_configs(ENCODINGS[encoding])[name]
    merged: Config = {
        key: config.get(key, value) for key, value in today.items() if key not in ENCODINGS[encoding].options
    }
    merged |= config | {"plan": today["plan"]}
    for key in ("inferer", "evaluator"):
        if config[key].get("_target_") == today[key]["_target_"]:
            merged[key] = today[key] | config[key]
    if config["inferer"].get("overlap") == 0.5:
        merged["inferer"] = merged["inferer"] | {"overlap": today["inferer"]["overlap"]}
    for key in ("preprocessing", "postprocessing"):
        merged[key] = config[key] | {"transforms": _with_new(config[key]["transforms"], today[key]["transforms"])}
    merged["handlers"] = _with_new(config["handlers"], today["handlers"])
    used = references(merged)  # an option that a user's own part doesn't take would be refused
    return {key: value for key, value in merged.items() if key in config or key in used}


def _with_new(own: list[Any], today: list[Config]) -> list[Any]:
    """Each of today's components gets its new arguments, and one that is missing goes before its successor."""
    result = list(own)
    for number, component in reversed(list(enumerate(today))):
        targets = [each.get("_target_") if isinstance(each, dict) else None for each in result]
        if component["_target_"] in targets:
            at = targets.index(component["_target_"])
            result[at] = component | result[at]
        elif component["_target_"].endswith("ReviewLabelsd") and today[number + 1]["_target_"] in targets:
            result.insert(targets.index(today[number + 1]["_target_"]), component)
    return result


def current_configs(bundle: Path) -> dict[Path, str]:
    """The text of each config that needs bringing up to date. train.json never does."""
    encoding = read_structured(bundle / "configs" / "metadata.json")["compactseg"].get("encoding")
    texts = {}
    for path in (bundle / "configs" / name for name in ("inference.json", "evaluate.json")):
        if path.is_file() and (newer := upgraded(config := read_structured(path), path.name, encoding)) != config:
            texts[path] = as_text(newer)
    return texts
