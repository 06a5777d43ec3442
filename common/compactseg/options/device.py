"""The options that say where and how a network runs."""

from __future__ import annotations

from dataclasses import dataclass

from compactseg.options.declaration import OptionGroup, option
from compactseg.values import switch, text


@dataclass(frozen=True, kw_only=True)
class DeviceOptions(OptionGroup):
    """Where and how the network runs."""

    device: str | None = option(text, "such as cpu or cuda:1; by default a GPU if there is one")
    amp: bool | None = option(switch, "true for 16 bits where the hardware has them, false for fp32")
    kernels: str | None = option(text, "reference for torch's own operations in place of the fused kernels")
