"""From the words of a command line to checked arguments."""

from __future__ import annotations

import argparse
import ast
import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from compactseg.cli.parser import Command, make_parser
from compactseg.files import long_path
from compactseg.options.declaration import TRACKING_IDS, is_expression, unknown_option

_GLOBAL_FLAGS = ("--debug", "--quiet")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments. `given` has the declared options that were given, and the overrides of a config."""
    parser, commands = make_parser()
    own = [word for word in words if word not in _GLOBAL_FLAGS]
    if not own or own[0] not in commands:
        parser.parse_args(own)  # ends in the help, the version or a usage error
        parser.error("the command must come first")
    command = commands[own[0]]
    rest, overrides = _split(own[1:], command)
    arguments = command.parse_args(rest) if "--" in rest else command.parse_intermixed_args(rest)
    arguments.command = own[0]
    _refuse_mistyped(overrides, command, getattr(arguments, "bundle", None) or getattr(arguments, "model", None))
    arguments.debug = "--debug" in words
    arguments.quiet = "--quiet" in words
    arguments.given = {name: getattr(arguments, name) for name in command.options if name in arguments} | overrides
    return arguments


def _split(words: Sequence[str], command: Command) -> tuple[list[str], dict[str, Any]]:
    """The command's own words, with a value joined to each switch, and the overrides that it passes on."""
    own = []
    overrides = {}
    left = list(words)
    while left and left[0] != "--":
        word = left.pop(0)
        flag, has_value, value = word.partition("=")
        following = left[0] if left else "--"
        if word in command.switches:  # any other word after it is a path
            value = left.pop(0) if following.lower() in ("true", "false") else "true"
            own.append(f"{flag}={value}")
        elif command.epilog and flag.startswith("--") and flag not in command.flags:
            if not has_value:
                value = "true" if following.startswith("--") else left.pop(0)
            overrides[flag[2:]] = _literal(value)
        else:
            own.append(word)
    return own + left, overrides


def _literal(text: str) -> Any:
    """A number, a list or a mapping where the text spells one in JSON or in Python."""
    for read in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError):
            return read(text)
    return text


def _refuse_mistyped(overrides: Mapping[str, Any], command: Command, bundles: object) -> None:
    """A plain value can't replace a part, so its name must be one that a config or another override uses."""
    folders = [long_path(each) for each in (str(bundles), *str(bundles).split(","))] if bundles else []
    configs = [
        path.read_text(errors="replace") for each in folders for path in each.glob("configs/*") if path.is_file()
    ]
    used = set(re.findall(r"\w+", " ".join([*configs, *map(str, overrides.values())])))
    for name, value in overrides.items():
        is_plain = isinstance(value, str | int | float) and not is_expression(value) and not re.search("#|::", name)
        if is_plain and name not in {*used, "tracking", *TRACKING_IDS}:
            known = [flag[2:] for flag in command.flags if flag.startswith("--")]
            command.error(str(unknown_option(name, known, command.prog)))
