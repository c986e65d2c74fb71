"""The inputs that decoupling leaves free, and the internal dynamics that they move. All in balanced units.

V is an orthonormal basis of the internal states; equation numbers are Bernhard and Adamy's.
"""

import numpy as np

from orblocks.design.decoupling.falb_wolovich import Decoupled
from orblocks.design.gains import require_weighted, unweighted_modes
from orblocks.errors import DesignError, spell_modes
from orblocks.hints import Array
from orblocks.linalg.riccati import solve_lqr, square_root
from orblocks.linalg.spectrum import abscissa
from orblocks.linalg.subspaces import reachable
from orblocks.linalg.tolerances import STAIRCASE
from orblocks.lti.constrained_sylvester import Solutions, solve_regulator_equations
from orblocks.lti.pencil import unstabilisable_modes
from orblocks.lti.scaling import ScaledSystem, prescale
from orblocks.lti.stationary import steady_state_map, unstable_poles
from orblocks.problem import Problem


def movable(law: Decoupled, V: Array, decay: float, pace: float, size: float) -> Array:
    """V, without the zeros that are slower than `pace`: the internal modes that the free inputs cannot move.

    An unstable zero is refused, and so is one slower than `decay`, which was asked of every internal mode.
    """
    A = V.T @ law.A @ V
    B = V.T @ law.B / np.linalg.norm(law.free, axis=0)
    size = max(size, float(np.linalg.norm(A)))

    def slower_than(rate: float) -> list[complex]:
        return [s - rate for s in unstabilisable_modes(A + rate * np.eye(len(A)), B, size)]

    if fixed := slower_than(0.0):
        raise DesignError(
            f"decoupling would cancel the plant's unstable zero at {spell_modes(fixed)} with a pole, and no "
            "spare input can move it; add an actuator, regulate other outputs, or use design_feedforward"
        )
    if decay and (fixed := slower_than(decay)):
        raise DesignError(
            f"the internal dynamics cannot decay at the rate {decay:g}: the plant's zero at "
            f"{spell_modes(fixed)} becomes a pole that no spare input moves; lower decay"
        )
    if not B.size:
        return V[:, :0]
    return V @ reachable(A, B, STAIRCASE * size) if pace and slower_than(pace) else V


def optimal_feedback(law: Decoupled, V: Array, Q: Array, R: Array, rate: float) -> tuple[Array, Array, Array]:
    """(Kz, P_s, what was added to Q) from (16).

    Where the rate is not met, the Riccati equation of the internal dynamics alone is shifted by it.
    Adding 2 rate times its solution to their weight makes that the internal block of the unshifted
    equation, so that gain and pre-filter are optimal for one cost.
    """
    Q = Q + law.K.T @ R @ law.K
    A, B, unit = V.T @ law.A @ V, V.T @ law.B, np.eye(law.B.shape[1])
    extra = np.zeros_like(Q)
    if not rate:
        require_weighted(A, V.T @ Q @ V)
    elif not _meets_rate(A, B, V.T @ Q @ V, rate):
        shift = rate * (1 + 1e-6)  # so that rounding cannot leave the rate just unmet
        extra = 2 * shift * V @ solve_lqr(A + shift * np.eye(len(A)), B, V.T @ Q @ V, unit)[1] @ V.T
    return *solve_lqr(law.A, law.B, Q + extra, unit), extra


def _meets_rate(A: Array, B: Array, Q: Array, rate: float) -> bool:
    try:
        return abscissa(A - B @ solve_lqr(A, B, Q, np.eye(B.shape[1]))[0]) <= -rate
    except DesignError:  # Q misses a mode on the imaginary axis
        return False


def optimal_prefilter(law: Decoupled, V: Array, R: Array, Kz: Array, Ps: Array, S: Array, growth: float) -> Array:
    """V' Pi_v of (17), which is all that the free input feels of it.

    Both sides are shifted by the signals' growth. The cost has a limit only where the loop's decay exceeds it.
    """
    A = V.T @ (law.A - law.B @ Kz).T @ V + growth * np.eye(V.shape[1])
    poles, Pi_v = steady_state_map(A, V.T @ (Ps @ law.P - law.K.T @ R @ law.F), growth * np.eye(len(S)) - S)
    if Pi_v is None:
        raise DesignError(
            f"the reference grows at the rate {growth:g}, faster than the internal dynamics decay with their pole at "
            f"{spell_modes(unstable_poles(poles) - growth)}, so the cost has no limit; give decay= above {growth:g}, "
            'or use freedom="trace"'
        )
    return Pi_v


def require_seen(law: Decoupled, V: Array, Q: Array) -> None:
    """Refuse an unstable internal mode that the weight Q misses."""
    if V.size and (unseen := unweighted_modes(V.T @ law.A @ V, V.T @ Q @ V)):
        raise DesignError(
            f"the internal mode at {spell_modes(unseen)} is unstable and costs nothing, so the finite-horizon "
            "optimum would let it grow; give it weight in Qx"
        )


def require_fast_loop(freedom: str, internal: Array, rate: float, size: float) -> None:
    """Refuse internal poles that are unstable, or slower than `rate`."""
    if (unstable := unstable_poles(internal, size)).size:
        raise DesignError(
            f'freedom="{freedom}" leaves the internal dynamics unstable, with a pole at {spell_modes(unstable)}; '
            'use freedom="optimal"'
        )
    if (slow := internal[internal.real > -rate * (1 - 1e-6)]).size:
        raise DesignError(
            f'freedom="{freedom}" leaves an internal pole at {spell_modes(slow)}, which does not decay at the '
            f'rate {rate:g}; use freedom="optimal"'
        )


def stationary(
    problem: Problem,
    b: ScaledSystem,
    law: Decoupled,
    tracked: Array,
    free_law: tuple[Array, Array, Array] | None = None,
) -> Solutions:
    """The stationary motions of the decoupled plant; with `free_law`, the rows that fix z, the one of (21).

    A tracked output is stated as e = 0, which keeps the equations regular where one of its poles
    coincides with a decaying mode of S.
    """
    keep = tracked[:, None]
    rows = [
        np.where(keep, b.D, law.matrix),
        np.where(keep, b.C, law.M),
        np.where(keep, problem.Q / b.y[:, None], law.Mw),
    ]
    if free_law is not None:
        rows = [np.vstack(pair) for pair in zip(rows, free_law, strict=True)]
    D, C, Q = rows
    return solve_regulator_equations(prescale(b.A, b.B, C, D), problem.P / b.x[:, None], Q, problem.S)


def least_trace(found: Solutions, Q: Array, R: Array) -> tuple[Array, Array]:
    """(23): the stationary motion with the least trace(Pi'Q Pi + Gamma'R Gamma)."""
    if found.unsolvable:
        raise DesignError(
            f'freedom="trace" has no stationary motion to choose from: the signal at {spell_modes(found.unsolvable)} '
            'resonates with a pole or zero of the loop; move the pole, or use freedom="optimal"'
        )
    n = len(Q)
    X, basis = np.vstack([found.Pi, found.Gamma]), found.basis()
    weigh = np.vstack([square_root(Q) @ np.eye(n, len(X)), square_root(R) @ np.eye(len(R), len(X), k=n)])
    if len(basis):
        theta = np.linalg.lstsq((weigh @ basis).reshape(len(basis), -1).T, -(weigh @ X).ravel())[0]
        X = X + np.tensordot(theta, basis, axes=1)
    return X[:n], X[n:]
