"""Opening and running a bundle's config in this process. The command and the Python API both come through here."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from monai.bundle import DEFAULT_EXP_MGMT_SETTINGS, ComponentLocator, ConfigParser, ConfigWorkflow

from compactseg.bundle.references import mark_descriptions
from compactseg.bundle.running import RunningConfig
from compactseg.bundle.source import BundleSource
from compactseg.errors import InputError, unwrapped, warn
from compactseg.kernels.devices import own_random_state
from compactseg.options.declaration import unknown_option
from compactseg.own_modules import OwnModules

_LOCATOR = ComponentLocator()  # it lists all of MONAI's classes when it is first asked


@contextmanager
def _parsed(bundle: Path, name: str, overrides: Mapping[str, Any]) -> Iterator[ConfigParser]:
    source = BundleSource.read(bundle)
    for message in source.lost:
        warn(message)
    if name not in source.configs:
        raise InputError(f"{bundle}: it has no configs/{name}")
    parser = ConfigParser(source.configs[name] | {"_meta_": {"compactseg": source.metadata["compactseg"]}})
    parser.locator = _LOCATOR
    given = {"bundle_root": bundle, **overrides}
    tracking = given.pop("tracking", None)
    for id_, value in given.items():
        try:
            parser[id_] = _as_entry(value) if isinstance(value, Path) else value
        except (KeyError, IndexError, ValueError, TypeError):
            raise unknown_option(id_, source.configs[name]) from None
    with unwrapped(), own_random_state(), OwnModules(bundle).in_reach():
        if tracking is not None:
            ConfigWorkflow.patch_bundle_tracking(parser, _tracking_settings(tracking))
        parser["config"] = RunningConfig(parser.ref_resolver)
        yield parser


def _as_entry(path: Path) -> str:
    """The parser would take a leading $, @ or % for code."""
    return str(path.absolute() if str(path)[0] in "$@%" else path)


def _tracking_settings(tracking: str | dict[str, Any]) -> dict[str, Any]:
    if isinstance(tracking, str) and tracking in DEFAULT_EXP_MGMT_SETTINGS:
        return copy.deepcopy(DEFAULT_EXP_MGMT_SETTINGS[tracking])
    return ConfigParser.load_config_files(tracking)


@contextmanager
def opened(bundle: Path, name: str, overrides: Mapping[str, Any]) -> Iterator[RunningConfig]:
    """A config, by its file's name, whose parts can be built inside the block."""
    with _parsed(bundle, name, overrides) as parser:
        mark_descriptions(parser.get())
        config = parser.get_parsed_content("config")
        config.check_options()
        config.refuse_unused()
        yield config


def run_config(bundle: Path, name: str, overrides: Mapping[str, Any]) -> None:
    """What `python -m monai.bundle run` does, without its changes to the process.

    Args:
        bundle: the bundle's folder.
        name: that of the config's file.
        overrides: any entries of the config, and MONAI's `tracking`.
    """
    with _parsed(bundle, name, overrides) as parser:

        def run(section: str) -> None:
            steps = parser.get(section, [])
            for id_ in [f"{section}#{at}" for at in range(len(steps))] if isinstance(steps, list) else [section]:
                parser.get_parsed_content(id_)

        run("initialize")
        try:
            run("run")
        finally:
            run("finalize")
