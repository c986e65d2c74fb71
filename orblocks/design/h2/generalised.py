"""The generalised plant, and what its target has to satisfy."""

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
    """x' = A x + B1 n + B2 u,  z = C1 x + D1 u,  y = C2 x + D2 n, with the target x = X eta, u = U eta.

    n is white noise or an impulse, and eta' = Lam eta. C2 and D2 are None for state feedback.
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
    """Whatever the units of the columns. The default tolerance keeps M'M invertible."""
    lengths = np.linalg.norm(M, axis=0) if lengths is None else lengths
    if len(M) < M.shape[1] or not lengths.all():
        return False
    return bool(np.linalg.svd(M / lengths, compute_uv=False).min(initial=1.0) > tol)


def require_target(A: Array, B2: Array, C1: Array, D1: Array, X: Array, U: Array, Lam: Array) -> None:
    """Refuse a target that is no motion of the plant with z = 0, or that decays."""
    b, (Lam, d) = prescale(A, B2, C1), balance_exosystem(Lam)
    A, B2, C1, D1, X, U = b.A, b.B, C1 * b.x, D1 * b.u, X * d / b.x[:, None], U * d / b.u[:, None]
    target = np.vstack([X, U])
    if not full_column_rank(X, np.linalg.norm(target, axis=0), 10 * RANK):
        raise DesignError(
            "X lacks full column rank, so the state cannot hold every mode of Lam "
            f"({spell_modes(np.linalg.eigvals(Lam))}); drop the dependent columns, or the modes that the pattern omits"
        )
    equations = {
        "A X + B2 U = X Lam": (np.hstack([A, B2]), X @ Lam),
        "C1 X + D1 U = 0": (np.hstack([C1, D1]), np.zeros((len(C1), len(Lam)))),
    }
    for equation, (M, right) in equations.items():
        size = np.linalg.norm(M) * np.linalg.norm(target) + np.linalg.norm(right)
        left = M @ target - right
        if np.linalg.norm(left) > RESIDUAL * size:
            values, vectors = np.linalg.eig(Lam)
            worst = values[np.linalg.norm(left @ vectors, axis=0).argmax()]
            raise DesignError(
                f"the regulator equation {equation} does not hold for the mode at "
                f"{spell_modes([worst])} (relative residual {np.linalg.norm(left) / size:.1e}); "
                "design_h2_regulator and design_pattern solve for X and U"
            )
    if stable := [mode.value for mode in modes(Lam) if mode.value.real < 0]:
        raise DesignError(
            f"Lam has the stable mode {spell_modes(stable)}, which is no part of a steady "
            "state; remove it from Lam, X and U"
        )
