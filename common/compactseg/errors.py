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

_HELD = ContextVar[list[str] | None]("held warnings", default=None)


class InputError(ValueError):
    """A fault in the user's files or settings. The message names the file or setting, and the cause."""


def raise_faults(heading: str, faults: Sequence[str]) -> None:
    """Raise one `InputError` that lists all the faults, if there are any."""
    if faults:
        listing = "".join(f"\n  - {fault}" for fault in faults)
        raise InputError(f"{heading} ({len(faults)} fault{'s' * (len(faults) > 1)}):{listing}")


def warn(message: str) -> None:
    """Tell the user of something doubtful that does not stop the work."""
    message = " ".join(message.splitlines())
    if (held := _HELD.get()) is None:
        tqdm.write(f"warning: {message}", file=sys.stderr)
    elif message not in held:
        held.append(message)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """Hold warnings back in a list: those that the user has seen already, or will see later."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextmanager
def unwrapped() -> Iterator[None]:
    """Raise a user's mistake as an `InputError`, where MONAI has wrapped it in errors of its own."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or (message := short_message(error)) is None:
            raise
        raise InputError(message) from None


def short_message(error: BaseException | None) -> str | None:
    """The message for a user's mistake anywhere in a chain of exceptions, or None for a bug."""
    building = ""
    while error is not None:
        if isinstance(error, InputError):
            return str(error)
        if type(error).__name__ == "OutOfMemoryError":
            return f"the device ran out of memory: {str(error).split('. ')[0]}"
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
