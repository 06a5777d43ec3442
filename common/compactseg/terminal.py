"""How a process that is a command of ours shows messages, warnings and mistakes. It changes process-wide state."""

from __future__ import annotations

import functools
import io
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import TracebackType
from typing import Any

from tqdm import tqdm

from compactseg.errors import InputWarning, short_message

_UNTIL_EXIT = ExitStack()


class _LineHandler(logging.Handler):
    """Writes each message to the standard output at once, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(self.format(record), file=sys.stdout)
        sys.stdout.flush()


@contextmanager
def command_output(*, level: int = logging.INFO) -> Iterator[None]:
    """Inside the block our messages are printed, each warning is one line, and MONAI's own notes are left out."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the terminal's encoding lacks
    logger = logging.getLogger("compactseg")
    with ExitStack() as undo:
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(level)
        undo.callback(setattr, logger, "propagate", logger.propagate)
        logger.propagate = False  # other libraries give the root logger handlers of their own
        handler = _LineHandler()
        undo.callback(logger.removeHandler, handler)
        logger.addHandler(handler)
        undo.enter_context(warnings.catch_warnings())
        _show_warnings_as_lines()
        warnings.simplefilter("always", InputWarning)
        if level > logging.DEBUG:
            warnings.filterwarnings("ignore", module=r"(monai|ignite|torch|pydicom)\b")
            undo.enter_context(_without_monai_messages())
        yield


def _show_warnings_as_lines() -> None:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **keywords: Any) -> None:
        if issubclass(category, InputWarning):
            tqdm.write(f"warning: {message}", file=sys.stderr)
        else:
            show_others(message, category, *place, **keywords)

    warnings.showwarning = show


@contextmanager
def _without_monai_messages() -> Iterator[None]:
    """Each of MONAI's modules has a logger with its own level and handler, so only the records themselves reach all."""
    make_record = logging.getLogRecordFactory()

    def make_quiet_record(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make_record(*arguments, **keywords)
        if record.name and record.name.startswith(("monai", "torch.onnx", "onnxscript")):
            record.levelno = logging.NOTSET - 1  # below the level of every handler
        return record

    logging.setLogRecordFactory(make_quiet_record)
    try:
        yield
    finally:
        logging.setLogRecordFactory(make_record)


def _show_mistakes_briefly() -> None:
    """End the program with one short message, where MONAI's parser would wrap a mistake in tracebacks."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        message = short_message(error)
        if message is None:
            previous(kind, error, traceback)
        else:
            sys.stdout.flush()
            print(f"error: {message}", file=sys.stderr, flush=True)

    sys.excepthook = hook


def is_monai_command() -> bool:
    return getattr(sys.modules["__main__"].__spec__, "name", None) == "monai.bundle.__main__"


@functools.cache
def take_over_monai_command() -> None:
    """If this process is `python -m monai.bundle`, it shows our messages and mistakes from now on as ours does."""
    if is_monai_command():
        _UNTIL_EXIT.enter_context(command_output())
        _show_mistakes_briefly()
