"""Mistakes that a user can mend, and how they reach the screen."""

from __future__ import annotations

import errno
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType

from tqdm import tqdm

_SILENT = ContextVar("silent", default=False)


class InputError(ValueError):
    """A fault in the user's files or settings. The message names the file or setting, and the cause."""


def raise_faults(heading: str, faults: Sequence[str]) -> None:
    """Raise one `InputError` that lists all the faults, if there are any."""
    if faults:
        listing = "".join(f"\n  - {fault}" for fault in faults)
        raise InputError(f"{heading} ({len(faults)} fault{'s' * (len(faults) > 1)}):{listing}")


def warn(message: str) -> None:
    """Tell the user of something doubtful that does not stop the work."""
    if not _SILENT.get():
        tqdm.write(f"warning: {message}", file=sys.stderr)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop warnings, while reading files whose warnings the user has seen."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def short_message(error: BaseException | None) -> str | None:
    """The message for a user's mistake anywhere in a chain of exceptions, or None for a bug."""
    building = ""
    while error is not None:
        if isinstance(error, InputError):
            return str(error)
        if isinstance(error, OSError) and error.filename:
            return f"{error.filename}: {error.strerror}"
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"the results can't be written: {error.strerror}"
        if isinstance(error, TypeError) and building and "keyword argument" in str(error):
            return f"{building}: {error}"
        if isinstance(error, ModuleNotFoundError) and "Cannot locate class" in str(error):
            return str(error)
        building = str(error).split(" with keywords")[0] if str(error).startswith("Failed to instantiate") else ""
        error = error.__cause__
    return None


def print_any_name() -> None:
    """Let output escape the characters that the terminal's encoding lacks, as error output does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def show_mistakes_briefly() -> None:
    """End the program with one short message, where MONAI's parser would wrap a mistake in tracebacks."""
    previous = sys.excepthook
    if getattr(previous, "__module__", None) == __name__:
        return

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        message = short_message(error)
        if message is None:
            previous(kind, error, traceback)
        else:
            sys.stdout.flush()
            print(f"error: {message}", file=sys.stderr, flush=True)

    sys.excepthook = hook
