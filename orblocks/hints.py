"""Names for the kinds of argument that users give, so that an editor can say what goes where."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from bdsim.blockdiagram import BlockDiagram as Diagram
    from bdsim.components import Block
else:  # bdsim takes over a second to import, and designing does not need it
    Diagram = Block = object

__all__ = ["Array", "Block", "Diagram", "MatrixLike", "PlantLike", "PolesLike", "VectorLike"]

Array: TypeAlias = NDArray[Any]


class Sparse(Protocol):
    """A scipy.sparse matrix."""

    def toarray(self) -> Array: ...


class LinearSystem(Protocol):
    """A scipy.signal or python-control system, in any of its forms."""

    @property
    def dt(self) -> float | bool | None: ...


VectorLike: TypeAlias = float | np.number | Sequence[float] | Array
"""A list, a row or a column. Where each entry has the same meaning, one number stands for all."""

MatrixLike: TypeAlias = VectorLike | Sequence[VectorLike] | Sparse
"""Rows of numbers. A number or a flat list is taken where only one shape can be meant."""

PolesLike: TypeAlias = complex | Sequence[complex] | Array
"""Poles in conjugate pairs; one number stands for all."""

PlantLike: TypeAlias = Sequence[MatrixLike | Sequence[MatrixLike]] | LinearSystem
"""(A, B, C), (A, B, C, D), (numerator, denominator), or a system."""
