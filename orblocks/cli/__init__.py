"""The command line. Exit codes: 0 done, 1 no design is possible, 2 bad input, 130 interrupted."""

import io
import sys
from collections.abc import Sequence

from orblocks.cli.arguments import parsed
from orblocks.cli.console import say, telling_warnings
from orblocks.errors import DesignError, ModelError
from orblocks.remedies import spelled_as


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console that lacks ± must not end the run
            stream.reconfigure(errors="replace")
    arguments = parsed(sys.argv[1:] if argv is None else argv)
    from orblocks.cli import commands, designs, destinations  # only now, since they load numpy

    with spelled_as(designs.flags_by_name()):
        try:
            with telling_warnings():
                destinations.require_writable(arguments)
                getattr(commands, arguments.command)(arguments)
        except (DesignError, ModelError, OSError, MemoryError, ImportError) as error:
            say("error", str(error) or "out of memory")
            return 1 if isinstance(error, DesignError) else 2
        except KeyboardInterrupt:
            print("orblocks: interrupted", file=sys.stderr)
            return 130
    return 0
