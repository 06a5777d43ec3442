"""The config that is being run, with the user's overrides."""

from __future__ import annotations

import difflib
import gc
import json
import re
from pathlib import Path
from typing import Any

from monai.bundle import ReferenceResolver

from compactseg.bundle.configs import CONFIG_ENTRY, LOCAL_OPTIONS, PLANNED_IDS, PRESET_OPTIONS
from compactseg.bundle.references import Config, components, definition, references
from compactseg.bundle.source import model_checksum, scripts_checksum
from compactseg.errors import InputError
from compactseg.files import checksum_of, user_path
from compactseg.formats.text import read_structured
from compactseg.options.declaration import TRACKING_IDS, Declaration, OptionGroup, is_expression, unknown_option
from compactseg.options.inference import EvaluationOptions, ModelOptions, OutputOptions
from compactseg.options.training import TrainingOptions

_OF_TRAINING = [type(group) for group in TrainingOptions().groups]
_OF_INFERENCE: list[type[OptionGroup]] = [ModelOptions, OutputOptions, EvaluationOptions]


def _given_to_the_loss(config: Config, stored: list[Config]) -> set[str]:
    """The overrides that only the config's own loss takes."""
    arguments = config["loss"].keys() - {"batch"}
    options = references(config["loss"]) - references({key: config[key] for key in config.keys() - {"loss"}})
    return {
        *(
            f"loss#{key}"
            for key in arguments
            if config["loss"][key] not in [each.get("loss", {}).get(key) for each in stored]
        ),
        *(key for key in options & config.keys() if config[key] not in [each.get(key) for each in stored]),
    }


class RunningConfig:
    """For the parts that store a config, or must know whether it has changed. No other part sees it."""

    def __init__(self, resolver: ReferenceResolver) -> None:
        self._resolver = resolver

    @classmethod
    def behind(cls, resolved: dict[str, Any]) -> RunningConfig:
        """MONAI hands an expression the values that it has resolved, as `__local_refs`, and not their resolver."""
        resolvers = (each for age in range(3) for each in gc.get_objects(age) if type(each) is ReferenceResolver)
        return cls(next(each for each in resolvers if each.resolved_content is resolved))

    @property
    def entries(self) -> Config:
        """The parser's own, as they were written."""
        return self._resolver.items[""].get_config()

    def value(self, id_: str) -> Any:
        return self._resolver.get_resolved_content(id_)

    def written(self) -> Config:
        """A copy that can be stored, without the metadata and without what `--tracking` adds for one run."""
        kept = {key: value for key, value in self.entries.items() if key not in ("_meta_", *TRACKING_IDS)}
        text = json.dumps(kept | {"config": CONFIG_ENTRY}, default=str)
        config = json.loads(re.sub(r"(@\w+)((?:::\w+)+)", lambda found: found[0].replace("::", "#"), text))
        for section in (config[key] for key in ("train", "validate") if "handlers" in config.get(key, ())):
            if isinstance(section["handlers"], list):
                section["handlers"] = [
                    each for each in section["handlers"] if references(each).isdisjoint(TRACKING_IDS)
                ]
        return config

    def _declared(self) -> dict[str, Declaration]:
        groups = _OF_TRAINING if "training" in self.entries else _OF_INFERENCE
        return {each.name: each for group in groups for each in group.declarations()}

    def check_options(self) -> None:
        """Before any part is built. A command line gives text, so each option also gets its type."""
        for name, option in self._declared().items():
            given = self.entries.get(name)
            if given is None and name in self.entries and name in PRESET_OPTIONS:
                raise InputError(f"--{name} needs a value")
            if given is not None and not is_expression(given):
                self.entries[name] = option.check(name, given)
                self._resolver.items[name].update_config(self.entries[name])

    def refuse_unused(self) -> None:
        """MONAI takes a mistyped override for a new id. A value that nothing refers to would have no effect."""
        config = self.written()
        used = {each.partition("#")[0] for each in references(config)}
        files = user_path(self.value("bundle_root"), "bundle_root").glob("configs/*.json")
        stored = [each for each in map(read_structured, files) if isinstance(each, dict)]
        declared = self._declared()
        if config.get("loss_name") and (voided := _given_to_the_loss(config, stored)):
            raise InputError(f"--loss_name takes the place of the config's loss, so --{min(voided)} would be lost")
        for prefix in ("", "train#", "validate#"):
            for key, value in (config.get(prefix[:-1], {}) if prefix else config).items():
                is_code = re.search(r'"(\$|@|_target_")', json.dumps(value))
                if (
                    is_code
                    or value in (None, [], {})
                    or (prefix + key in references(config) if prefix else key in used)
                ):
                    continue
                if any((each.get(prefix[:-1], {}) if prefix else each).get(key) == value for each in stored):
                    if key in declared or not difflib.get_close_matches(key, declared, cutoff=0.8):
                        continue  # a note, or the option of a part that the user has replaced
                if key in declared and not prefix:
                    raise InputError(f"--{key} would have no effect, as no part of this config takes it")
                raise unknown_option(prefix + key, used)

    def checksum(self, *ids: str, planned: bool = True) -> str:
        """Of what these ids stand for: their text, their options and the scripts that they name.

        With `planned`, the values that they take from the plan count too, and so does the first stage.
        """
        found = definition(self.written(), ids, {*PLANNED_IDS, *LOCAL_OPTIONS})
        found |= {name: self.value(name) for name in found.keys() & self._declared().keys()}
        for part in components(found):
            part.pop("_desc_", None)
        text = json.dumps(found, sort_keys=True, default=str)
        values = [getattr(self.value("plan"), name) for name in re.findall(r"@plan\.(\w+)", text) if planned]
        stage = self.value("stage") if planned and "stage" in references(found) else None
        scripts = scripts_checksum(self._folder()) if "scripts" in text else None
        return checksum_of(text, values, stage and stage.checksum(), scripts)

    def model_checksum(self) -> str:
        """Of all that decides an inference config's labels."""
        steps = self.checksum("preprocessing", "inferer", "network", "postprocessing", planned=False)
        stage = self.value("stage") if "stage" in self.entries else None
        return checksum_of(steps, stage and stage.checksum(), model_checksum(self._folder()))

    def _folder(self) -> Path:
        return user_path(self.value("bundle_root"), "bundle_root")
