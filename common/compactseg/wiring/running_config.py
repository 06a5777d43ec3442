"""The config that MONAI is running, with the user's overrides.

MONAI gives a component no handle on its parser, and released configs pass neither their overrides nor their seed to the
functions that need them. So this module, and no other, reads the call stack.
"""

from __future__ import annotations

import inspect
import json
from typing import Any

from monai.bundle import ConfigParser


def running_parser() -> ConfigParser | None:
    """The parser that is calling us."""
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), ConfigParser):
        frame = frame.f_back
    return frame.f_locals["self"] if frame else None


def running_config() -> dict[str, Any]:
    """A copy of that parser's config, without the metadata; empty if no parser is calling."""
    config = parser.get() if (parser := running_parser()) else {}
    return json.loads(json.dumps({key: value for key, value in config.items() if key != "_meta_"}, default=str))


def running_value(id_: str) -> Any:
    """What an id of that config stands for, or None if it has none."""
    parser = running_parser()
    return parser.get_parsed_content(id_) if parser and id_ in parser else None
