"""Which ids of a config refer to which."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterable
from typing import Any

from monai.bundle import ConfigParser

Config = dict[str, Any]


def references(content: Any) -> set[str]:
    """The ids that some part of a config refers to, as in `train#handlers`."""
    return set(re.findall(r"@(\w+(?:#\w+)*)", json.dumps(content, default=str).replace("::", "#")))


def definition(config: Config, ids: Iterable[str], short_of: Collection[str]) -> Config:
    """These ids and all that they refer to, short of some, each with its content."""
    parser = ConfigParser(config, globals=False)
    found: Config = {}
    pending = set(ids)
    while pending := {each for each in pending - found.keys() if each in parser and each not in short_of}:
        found |= {each: parser[each] for each in sorted(pending)}
        pending = references([found[each] for each in pending])
    return found


def components(content: Any) -> list[Config]:
    """Every mapping with a `_target_` in some part of a config, at any depth."""
    if not isinstance(content, dict | list):
        return []
    inner = [part for each in (content.values() if isinstance(content, dict) else content) for part in components(each)]
    return [content, *inner] if isinstance(content, dict) and "_target_" in content else inner


def mark_descriptions(config: Config) -> None:
    """MONAI would pass a part's "description" to its class. Its own word for that is `_desc_`."""
    for part in components(config):
        if "description" in part:
            part["_desc_"] = part.pop("description")
