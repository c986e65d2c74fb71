"""The command line. Exit codes: 0 done, 1 no design is possible, 2 bad input, 130 interrupted."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from orblocks.cli.arguments import parser
from orblocks.errors import DesignError, ModelError


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console that lacks ± must not end the run
            stream.reconfigure(errors="replace")
    arguments = parser().parse_args(argv)
    said = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"orblocks: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show_warning
            arguments.command(arguments)
    except (DesignError, ModelError, OSError, MemoryError) as error:
        print(f"orblocks: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1 if isinstance(error, DesignError) else 2
    except KeyboardInterrupt:
        print("orblocks: interrupted", file=sys.stderr)
        return 130
    return 0
