"""Mistakes that a user can mend, and doubts that a user should know of."""

from __future__ import annotations

import errno
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_HELD = ContextVar[list[str] | None]("held warnings", default=None)


class InputError(ValueError):
    """A fault in the user's files or settings. The message names the file or setting, and the cause."""


class InputWarning(UserWarning):
    """Something doubtful in the user's files or settings that doesn't stop the work. The message names the file."""


def counted(count: int, noun: str) -> str:
    """Such as "1 scan" or "2 scans"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def raise_faults(heading: str, faults: Sequence[str]) -> None:
    """Raise one `InputError` that lists all the faults, if there are any."""
    if faults:
        listing = "".join(f"\n  - {fault}" for fault in faults)
        raise InputError(f"{heading} ({counted(len(faults), 'fault')}):{listing}")


def warn(message: str) -> None:
    """Give an `InputWarning`. Python would drop one that repeats, although it may be about another scan."""
    message = " ".join(message.splitlines())
    held = _HELD.get()
    if held is None:
        warn_at_once(message)
    elif message not in held:
        held.append(message)


def warn_at_once(message: str) -> None:
    """`warn`, for what is about the program and about no scan, and so is never held back."""
    warnings.warn_explicit(message, InputWarning, filename="compactseg", lineno=0, module="compactseg")


@contextmanager
def held_warnings() -> Iterator[list[str]]:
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
        if isinstance(error.__cause__, InputWarning):  # the caller has made errors of those
            raise error.__cause__ from None
        if isinstance(error, InputError) or (message := short_message(error)) is None:
            raise
        raise InputError(message) from None


def _means_no_memory(error: BaseException) -> bool:
    """torch has an error of its own for CUDA, and only a message for a CPU or an Apple GPU."""
    is_torchs = type(error).__name__ == "OutOfMemoryError"
    says_so = isinstance(error, RuntimeError) and re.search("DefaultCPUAllocator|bad_alloc|MPS backend out", str(error))
    return isinstance(error, MemoryError) or is_torchs or bool(says_so)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether that is the cause, anywhere in a chain of exceptions."""
    return error is not None and (_means_no_memory(error) or is_out_of_memory(error.__cause__))


def short_message(error: BaseException | None) -> str | None:
    """The message for a user's mistake anywhere in a chain of exceptions, or None for a bug."""
    building = ""
    while error is not None:
        if isinstance(error, InputError):
            return str(error)
        if _means_no_memory(error):
            return f"the {'device' if type(error).__name__ == 'OutOfMemoryError' else 'machine'} ran out of memory"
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
