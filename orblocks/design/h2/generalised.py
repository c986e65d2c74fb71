"""The generalised plant of an H2 design, and the conditions on its target.

The target is the motion x = X eta, u = U eta, eta' = Lam eta. It must be a motion of the plant on which z vanishes::

    A X + B2 U = X Lam,    C1 X + D1 U = 0                                  (5)

X must have full column rank (Assumption 1), and no mode of Lam may decay (Assumption 2).

Source: Ludeke and Iwasaki, "Linear Optimal Regulation to Zero Dynamics" (IEEE TAC, 2024), section II-A.
"""

from dataclasses import dataclass

import numpy as np

from orblocks.errors import DesignError, spell_modes
from orblocks.hints import Array
from orblocks.linalg.similarity import balance_exosystem
from orblocks.linalg.spectrum import modes
from orblocks.linalg.tolerances import RANK, RESIDUAL
from orblocks.lti.scaling import prescale


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralisedPlant:
    """The plant (2), together with its target x = X eta, u = U eta, eta' = Lam eta::

        x' = A x + B1 n + B2 u,    z = C1 x + D1 u,    y = C2 x + D2 n

    n is white noise or an impulse, and z is the performance output. C2 and D2 are None for state feedback.
    """

    A: Array
    B1: Array
    B2: Array
    C1: Array
    D1: Array
    C2: Array | None
    D2: Array | None
    X: Array
    U: Array
    Lam: Array


def full_column_rank(M: Array, lengths: Array | None = None, tol: float = 1e-7) -> bool:
    """Return whether the columns of M are independent, whatever their units.

    Args:
        M: Any matrix.
        lengths: What to divide each column by; its norm by default.
        tol: The least singular value that counts. The default keeps M'M invertible.
    """
    lengths = np.linalg.norm(M, axis=0) if lengths is None else lengths
    if len(M) < M.shape[1] or not lengths.all():
        return False
    return bool(np.linalg.svd(M / lengths, compute_uv=False).min(initial=1.0) > tol)


def require_target(A: Array, B2: Array, C1: Array, D1: Array, X: Array, U: Array, Lam: Array) -> None:
    """Refuse a target that breaks Assumption 1 or 2. The arguments are the matrices of `GeneralisedPlant`."""
    scaled = prescale(A, B2, C1)
    Lam, eta_units = balance_exosystem(Lam)
    X, U = X * eta_units / scaled.x[:, None], U * eta_units / scaled.u[:, None]
    target = np.vstack([X, U])
    if not full_column_rank(X, np.linalg.norm(target, axis=0), 10 * RANK):
        raise DesignError(
            "X lacks full column rank, so the state cannot hold every mode of Lam "
            f"({spell_modes(np.linalg.eigvals(Lam))}); drop the dependent columns, or the modes that the pattern omits"
        )
    equations = {
        "A X + B2 U = X Lam": (np.hstack([scaled.A, scaled.B]), X @ Lam),
        "C1 X + D1 U = 0": (np.hstack([C1 * scaled.x, D1 * scaled.u]), np.zeros((len(C1), len(Lam)))),
    }
    for equation, (M, right) in equations.items():
        size = np.linalg.norm(M) * np.linalg.norm(target) + np.linalg.norm(right)
        residual = M @ target - right
        if np.linalg.norm(residual) > RESIDUAL * size:
            values, vectors = np.linalg.eig(Lam)
            worst = values[np.linalg.norm(residual @ vectors, axis=0).argmax()]
            raise DesignError(
                f"the regulator equation {equation} does not hold for the mode at "
                f"{spell_modes([worst])} (relative residual {np.linalg.norm(residual) / size:.1e}); "
                "design_h2_regulator and design_pattern solve for X and U"
            )
    if stable := [mode.value for mode in modes(Lam) if mode.value.real < 0]:
        raise DesignError(
            f"Lam has the stable mode {spell_modes(stable)}, which is no part of a steady "
            "state; remove it from Lam, X and U"
        )
