"""The one way in for text files: their encoding, JSON and YAML."""

from __future__ import annotations

import itertools
import json
import re
from pathlib import Path
from typing import Any

import yaml
from bs4.dammit import UnicodeDammit

from compactseg.errors import InputError

STRUCTURED = (".json", ".yaml", ".yml")


def read_text(path: Path) -> str:
    """Unicode or Windows-1252, as Excel saves it, with plain line ends."""
    try:
        decoded = UnicodeDammit(path.read_bytes() or b"\n", user_encodings=["utf-8", "windows-1252"])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = re.sub(r"\r+\n?", "\n", (decoded.unicode_markup or "").replace("\ufeff", "").rstrip("\x1a\0"))
    if "\0" in text or decoded.contains_replacement_characters:
        raise InputError(f"{path}: not a text file; save it as UTF-8")
    return text


def _without_repeats(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    mapping: dict[Any, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key {key!r} occurs twice")
        mapping[key] = value
    return mapping


def _size(node: yaml.Node, known: dict[int, int]) -> int:
    """How long the text would be with each alias written out. Aliases of aliases can make a few lines endless."""
    if id(node) not in known:
        if isinstance(node, yaml.ScalarNode):
            known[id(node)] = 1 + len(node.value)
        else:
            children = itertools.chain(*node.value) if isinstance(node, yaml.MappingNode) else node.value
            known[id(node)] = 1 + sum(_size(child, known) for child in children)
    return known[id(node)]


class _TextLoader(yaml.BaseLoader):
    """Keeps every value as text, so that the name `no` and the word `011` stay what they are."""

    def construct_document(self, node: yaml.Node) -> Any:
        if _size(node, {}) > 10 * node.end_mark.index + 10_000:
            raise ValueError("its aliases make it far larger than its text")
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        return _without_repeats([(self.construct_scalar(k), self.construct_object(v, deep)) for k, v in node.value])


def read_structured(path: Path) -> Any:
    """The content of a JSON or YAML file. A repeated key is refused, where parsers would keep the last."""
    text = read_text(path)
    is_json = path.suffix.lower() == ".json"
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if is_json else yaml.load(text, _TextLoader)
    except (ValueError, OverflowError, yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'YAML'}: {cause}") from None
