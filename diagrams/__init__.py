"""Each paper's example, wired by hand: `python -m diagrams` runs them all."""
