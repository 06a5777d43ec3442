"""The command `compactseg`."""

from compactseg.cli.entry import main

__all__ = ["main"]
