"""Output regulators for linear plants, as bdsim blocks: design, simulate, compare."""

import lazy_loader

__version__ = "0.4.0"

# Each name in __init__.pyi loads on first use, so that `orblocks --help` needs no numpy, and a design no simulator.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
