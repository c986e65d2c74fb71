"""`python -m orblocks`."""

import sys

from orblocks.cli import main

if __name__ == "__main__":
    sys.exit(main())
