"""A part of a bundle, described once: for its config to name, and for Python to build."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from compactseg.plan import Plan


class Argument(Protocol):
    """An argument that is known only once there are a plan and options."""

    def expression(self) -> str:
        """How a config refers to it, without the sign that begins code."""

    def value(self, plan: Plan, options: Mapping[str, Any]) -> Any:
        """What that stands for."""


@dataclass(frozen=True)
class Planned:
    """A field of the plan."""

    name: str

    def expression(self) -> str:
        return f"@plan.{self.name}"

    def value(self, plan: Plan, options: Mapping[str, Any]) -> Any:
        return getattr(plan, self.name)


@dataclass(frozen=True)
class Option:
    """An option of the training, which is a top-level id of its config."""

    name: str

    def expression(self) -> str:
        return f"@{self.name}"

    def value(self, plan: Plan, options: Mapping[str, Any]) -> Any:
        return options[self.name]


@dataclass(frozen=True)
class Call:
    """The result of a function that `compactseg` exports."""

    function: Callable[..., Any]
    first: Argument
    keywords: Mapping[str, Argument]

    def expression(self) -> str:
        keywords = [f"{name}={each.expression()}" for name, each in self.keywords.items()]
        return f"compactseg.{self.function.__name__}({', '.join([self.first.expression(), *keywords])})"

    def value(self, plan: Plan, options: Mapping[str, Any]) -> Any:
        keywords = {name: each.value(plan, options) for name, each in self.keywords.items()}
        return self.function(self.first.value(plan, options), **keywords)


@dataclass(frozen=True)
class Part:
    """A class that `compactseg` exports, and its arguments. Those that are other parts are given when it is used."""

    kind: Callable[..., Any]
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def as_config(self, **joined: Any) -> dict[str, Any]:
        arguments = {name: _entry(each) for name, each in {**self.arguments, **joined}.items()}
        return {"_target_": f"compactseg.{self.kind.__name__}", **arguments}

    def build(self, plan: Plan, options: Mapping[str, Any], **joined: Any) -> Any:
        arguments = {name: _value(each, plan, options) for name, each in {**self.arguments, **joined}.items()}
        return self.kind(**arguments)


def part(kind: Callable[..., Any], **arguments: Any) -> Part:
    return Part(kind, arguments)


def _entry(argument: Any) -> Any:
    if isinstance(argument, Option):
        return argument.expression()
    return f"${argument.expression()}" if isinstance(argument, Planned | Call) else argument


def _value(argument: Any, plan: Plan, options: Mapping[str, Any]) -> Any:
    return argument.value(plan, options) if isinstance(argument, Planned | Option | Call) else argument
