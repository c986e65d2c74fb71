"""The values that a caller gives to a typed file's parameters."""

from collections.abc import Collection, Mapping

import numpy as np

from orblocks.arrays import as_array
from orblocks.errors import ModelError
from orblocks.files.mscript.expressions import Expression
from orblocks.files.mscript.tokens import tokens
from orblocks.files.mscript.values import Budget, Value


def as_overrides(parameters: Mapping[str, object]) -> dict[str, Value]:
    """Turn each given value into a matrix. It may be a number, a matrix, or an expression such as "2*pi"."""
    values: dict[str, Value] = {}
    for name, given in parameters.items():
        if isinstance(given, bool | np.bool_):
            raise ModelError(f"the parameter {name} must be a number or a matrix, but is {given}")
        if isinstance(given, str):
            try:
                given = Expression(list(tokens(given)), lambda _: None, (), Budget()).value()
            except ModelError as error:
                raise ModelError(f"the parameter {name}: {error}") from None
        values[name] = array = np.atleast_2d(as_array(f"the parameter {name}", given, allow_infinite=True))
        if array.ndim > 2:
            raise ModelError(f"the parameter {name} must be a number or a matrix")
    return values


def require_known(given: Collection[str], known: Collection[str]) -> None:
    """Refuse to set a parameter that the file does not have: the model would stay as it is."""
    for name in given:
        if name not in known:
            listed = ", ".join(list(known)[:40]) or "none; a .toml, .json or .m file can have some"
            raise ModelError(f"it has no parameter {name!r}; it has {listed}")
