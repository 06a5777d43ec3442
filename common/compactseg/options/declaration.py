"""How an option is declared. One declaration gives its flag, its help, its check and its default.

Options arrive as Python values, as JSON, and as the text of two command lines, so a check also converts.
"""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from compactseg.errors import InputError
from compactseg.values import Check, switch

# The ids that MONAI's --tracking adds to a config.
TRACKING_IDS = ("tracking_uri", "experiment_name", "run_name", "save_execute_config", "is_not_rank0")


@dataclass(frozen=True)
class Declaration:
    name: str
    check: Check
    help: str
    default: Any

    @property
    def is_switch(self) -> bool:
        """Whether its flag can stand without a value."""
        return self.check is switch


def option(check: Check, help: str, default: Any = None) -> Any:
    """A field of an `OptionGroup`. A default of None leaves the value to the preset, the plan or the model."""
    return field(default=default, metadata={"check": check, "help": help})


@dataclass(frozen=True, kw_only=True)
class OptionGroup:
    """Options that belong together. Each is checked when the group is made, and None stands for its default."""

    def __post_init__(self) -> None:
        for each in self.declarations():
            given = getattr(self, each.name)
            value = each.default if given is None else each.check(each.name, given)
            object.__setattr__(self, each.name, value)

    @classmethod
    def declarations(cls) -> list[Declaration]:
        options = [each for each in dataclasses.fields(cls) if each.metadata]
        return [Declaration(each.name, each.metadata["check"], each.metadata["help"], each.default) for each in options]

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {each.name: each.default for each in cls.declarations()}

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.defaults()}

    def updated(self, **given: Any) -> Self:
        """A copy with those of the given values that belong to this group. Expressions are left to the parser."""
        own = {name: value for name, value in given.items() if name in self.defaults() and not is_expression(value)}
        return replace(self, **own)


def is_expression(value: Any) -> bool:
    """Whether a value is one that only MONAI's parser can work out."""
    return isinstance(value, str) and value.startswith(("$", "@"))


def overrides_among(given: Mapping[str, Any], declared: Collection[str]) -> dict[str, Any]:
    """What goes to a bundle's config as it is: other ids than the declared options, and expressions."""
    return {name: value for name, value in given.items() if name not in declared or is_expression(value)}


def unknown_option(name: str, known: Collection[str], of: str = "this config") -> InputError:
    close = difflib.get_close_matches(name.rpartition("#")[2], sorted(known), 1)
    hint = f"; did you mean --{close[0]}?" if close else ""
    return InputError(f"--{name} is no option of {of}{hint}")
