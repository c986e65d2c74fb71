"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional module, or say how to get it. `package` is its name for pip, where that differs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = package or module
        raise ImportError(
            f'{purpose} needs the package {name}: run `pip install {name}`, or install the "{extra}" extra'
        ) from error
