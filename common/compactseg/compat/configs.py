"""The configs of format 1. Those of format 2 need no change."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

Config = dict[str, Any]


def earlier_trainings(config: Config, defaults: Sequence[Config]) -> Iterator[Config]:
    """A training's config as format 1 may have had it, where it holds a default that has changed since.

    Args:
        config: today's config, with the user's overrides.
        defaults: today's training configs without any.
    """
    losses = [config["loss"]]
    if isinstance(config["loss"], dict) and config["loss"].get("batch") in [
        each["loss"].get("batch") for each in defaults
    ]:
        losses.append({key: value for key, value in config["loss"].items() if key != "batch"})
    exponents: list[Config] = [{}]
    if config.get("weight_exponent") in [each["weight_exponent"] for each in defaults if "weight_exponent" in each]:
        exponents.append({"weight_exponent": 1.0})
    for loss, exponent in itertools.product(losses, exponents):
        yield config | {"loss": loss} | exponent


def is_current(config: Config) -> bool:
    """Whether an inference or evaluation config has today's ids."""
    return "stage" in config


def with_todays_ids(config: Config, today: Config) -> Config:
    """An inference or evaluation config with today's ids. It keeps its own network, options and whatever was added."""
    merged = today | config | {"plan": today["plan"]}
    for key in ("inferer", "evaluator"):
        if config[key].get("_target_") == today[key]["_target_"]:
            merged[key] = today[key] | config[key]
    if config["inferer"].get("overlap") == 0.5:
        merged["inferer"] = merged["inferer"] | {"overlap": today["inferer"]["overlap"]}
    for key in ("preprocessing", "postprocessing"):
        merged[key] = config[key] | {"transforms": _with_new(config[key]["transforms"], today[key]["transforms"])}
    merged["handlers"] = _with_new(config["handlers"], today["handlers"])
    return merged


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
