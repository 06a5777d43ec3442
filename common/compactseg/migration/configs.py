"""The configs of formats 1 to 3. Each becomes today's config, with the user's edits carried over."""

from __future__ import annotations

import json
import re
from typing import Any

from compactseg.errors import InputError
from compactseg.migration.metadata import MOVED_TO_CONFIGS

Config = dict[str, Any]

_RETIRED_NAMES = ("PrepareScand", "Settings", "distribute", "mirror_classes", "place", "require", "start", "stop")
_RETIRED = re.compile(rf"@settings\b|wiring\.({'|'.join(_RETIRED_NAMES)}|make_scheduler)\b")
# The entries that the releases wrote to join the parts. Anything else is a value, or the user's.
_JOINT = re.compile(r"@[\w:#]+|\$@(plan|settings|network_def)\.\w+|\$wiring\.\w+\([@\w:#=, ]*\)|\$@plan\.overlap if .*")
_STOCK_VALUES = {"keys", "progress"}
_PARTS = ("backbone", "codebook", "head", "decoder", "network_def", "assignment", "loss")


def refuse_retired(name: str) -> None:
    """For a name that only an old config asks `compactseg.wiring` for."""
    if name in _RETIRED_NAMES:
        raise InputError("this bundle's configs are of an older format; run `compactseg upgrade FOLDER` on its folder")


def is_current(config: Config) -> bool:
    return not re.search(r"\$wiring\.(start|distribute)\(", json.dumps(config))


def _is_joint(entry: Any) -> bool:
    return isinstance(entry, str) and bool(_JOINT.fullmatch(entry))


def _is_wired(entry: Any) -> bool:
    return isinstance(entry, dict) and str(entry.get("_target_")).startswith("compactseg.wiring.")


class _Merge:
    """Puts an old config's edits into today's. `lost` has the ids of those that have no place there."""

    def __init__(self) -> None:
        self.lost: list[str] = []

    def taken(self, old: Any, otherwise: Any, id_: str) -> Any:
        """The user's own entry, unless it needs a name that is gone."""
        text = re.sub(r"@settings\.(\w+)", lambda found: f"@{found[1]}", json.dumps(old))
        text = text.replace("@steps", "(@epochs * @iterations_per_epoch)")
        if _RETIRED.search(text):
            self.lost.append(id_)
            return otherwise
        return json.loads(text)

    def entry(self, old: Any, new: Any, id_: str) -> Any:
        if old == new or old is None or _is_joint(old):
            return new
        if isinstance(old, list) and isinstance(new, list):
            return self.steps(old, new, id_)
        if isinstance(old, dict) and isinstance(new, dict):
            is_same_part = old.get("_target_") in (new.get("_target_"), "Compose") or _is_wired(old)
            return self.arguments(old, new, id_) if is_same_part else self.taken(old, new, id_)
        return self.taken(old, new, id_)

    def arguments(self, old: Config, new: Config, id_: str) -> Config:
        merged = dict(new)
        for key, value in old.items():
            if key == "_target_" or (key in _STOCK_VALUES and _is_wired(old)):
                continue
            if key == "loss_function" and value.get("_target_") == "compactseg.DeepSupervisionLoss":
                value = {"_target_": new[key]["_target_"], "loss": value["loss"]}
            if key in new:
                merged[key] = self.entry(value, new[key], f"{id_}#{key}")
            elif _is_wired(old) and not _is_joint(value) and value is not None:
                self.lost.append(f"{id_}#{key}")
            elif not _is_wired(old):
                merged[key] = self.taken(value, None, f"{id_}#{key}")
        return merged

    def steps(self, old: list[Any], new: list[Any], id_: str) -> list[Any]:
        """Each of the user's own goes before the released step that followed it, or else to the end."""
        merged = list(new)
        place = len(merged)
        for number, step in reversed(list(enumerate(old))):
            targets = [each.get("_target_") if isinstance(each, dict) else each for each in merged]
            target = step.get("_target_") if isinstance(step, dict) else step
            if target in targets and merged[targets.index(target)] in new:
                place = targets.index(target)
                merged[place] = self.entry(step, merged[place], f"{id_}#{number}")
            elif target == "compactseg.wiring.PrepareScand":
                place = 1
            elif not (_is_wired(step) or _is_joint(step)) and (own := self.taken(step, None, f"{id_}#{number}")):
                merged.insert(place, own)
        return merged


def current_config(old: Config, today: Config, metadata: dict[str, Any]) -> tuple[Config, list[str]]:
    """The config, and the ids of the edits that couldn't be carried over. `metadata` is the bundle's old one."""
    merge = _Merge()
    config = json.loads(json.dumps(today))
    old = json.loads(json.dumps(old))
    if "initialize" not in old:  # multi_gpu_train.json
        old.pop("network", None)
    for name, value in old.pop("settings", {}).items():
        if name == "bit_code":
            config["recipe"]["bit_code"] = value
        elif name in config and not _is_joint(value):
            old[name] = value
    if "train" in old:
        validation = old["validate"].pop("preprocessing", {})
        if not all(map(_is_wired, validation.get("transforms", ()))):
            merge.lost.append("validate#preprocessing")
    else:
        plan = metadata["compactseg"].get("plan", {})
        config |= {name: plan[name] for name in MOVED_TO_CONFIGS if name in plan and name in config}
    for inferer in (each["inferer"] for each in (old, old.get("validate", {})) if "inferer" in each):
        if inferer.get("_target_") == "compactseg.StreamedInferer" and inferer.get("overlap") == 0.5:
            del inferer["overlap"]  # format 1 had no option for it
    if old.get("format") == "nifti":  # the default, which now follows the scan
        del old["format"]
    if isinstance(old.get("loss"), dict) and old["loss"].get("head") == "@head":
        old["loss"]["head"] = today["loss"]["head"]
    for key, value in old.items():
        if key in _PARTS or key not in config:
            config[key] = merge.taken(value, config.get(key), key)
        else:
            config[key] = merge.entry(value, config[key], key)
    return config, merge.lost
