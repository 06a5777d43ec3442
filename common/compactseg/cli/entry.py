"""Where the command begins, and where a mistake ends it."""

from __future__ import annotations

import logging
import signal
import sys
from collections.abc import Sequence

from compactseg.cli.arguments import parse
from compactseg.cli.commands import COMMANDS
from compactseg.errors import short_message
from compactseg.terminal import command_output


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    level = logging.WARNING if arguments.quiet else logging.INFO
    with command_output(level=logging.DEBUG if arguments.debug else level):
        try:
            COMMANDS[arguments.command](arguments)
        except KeyboardInterrupt:
            if arguments.debug:
                raise
            print("Interrupted. Repeat the command to go on from what is finished.", file=sys.stderr)
            sys.exit(128 + signal.SIGINT)
        except Exception as error:
            message = short_message(error)
            if message is None or arguments.debug:
                raise
            sys.stdout.flush()
            sys.exit(f"error: {message}")
