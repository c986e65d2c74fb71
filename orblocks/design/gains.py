"""State-feedback and observer gains: given, placed or optimal."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

from orblocks.arrays import as_array, as_matrix, as_weight
from orblocks.design.bandwidth import TargetBandwidth
from orblocks.errors import DesignError, ModelError, counted, spell_modes
from orblocks.guard import warn
from orblocks.hints import Array, MatrixLike, PolesLike
from orblocks.linalg.eigenvalues import eigenvalues
from orblocks.linalg.riccati import solve_lqr, square_root
from orblocks.lti.pencil import unstabilisable_modes
from orblocks.lti.placement import place, slack
from orblocks.lti.scaling import ScaledSystem, prescale
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem

_LOOP_SLACK = 10.0  # times that of a gain: the loop's matrices are rounded once more, and 1 % changes no response


def as_poles(name: str, value: PolesLike, count: int, reason: str) -> Array:
    """`count` stable poles in conjugate pairs. A single number is repeated."""
    poles = as_array(name, value, allow_complex=True)
    poles = np.full(count, poles) if poles.ndim == 0 else poles.ravel()
    if len(poles) != count:
        raise ModelError(f"{name} must hold {counted(count, 'pole')}, {reason}, but holds {len(poles)}")
    poles = np.where(np.abs(poles.imag) <= 1e-12 * np.abs(poles), poles.real, poles)
    distance = np.abs(poles[:, None] - poles.conj())
    lonely = distance[linear_sum_assignment(distance)] > 1e-9 * np.abs(poles)
    if lonely.any():
        raise ModelError(f"{name} must come in conjugate pairs, but {poles[lonely][0]:.5g} has no partner")
    if (poles.real >= 0).any():
        raise DesignError(
            f"{name} must be stable, with negative real parts, but holds {spell_modes(poles[poles.real >= 0])}"
        )
    upper = poles[poles.imag > 0]
    return np.concatenate([poles[poles.imag == 0], upper, upper.conj()])


def one_of(**choices: bool) -> None:
    """Refuse tuning arguments that exclude each other, rather than ignore one."""
    given = [name for name, present in choices.items() if present]
    if len(given) > 1:
        raise ModelError(f"{' and '.join(given)} each determine the gain; give only one of them")


def given(*arguments: object) -> bool:
    """Whether any of these arguments was."""
    return any(argument is not None for argument in arguments)


def balanced_weights(
    system: ScaledSystem, Qx: MatrixLike | None, Ru: MatrixLike | None, default: Callable[[], Array]
) -> tuple[Array, Array]:
    """The user's weights in balanced units. With one given, the other is the identity; with none, the default."""
    n, m = system.B.shape
    if Qx is None and Ru is None:
        return default(), np.eye(m)
    Q = as_weight("Qx", 1.0 if Qx is None else Qx, n)
    R = as_weight("Ru", 1.0 if Ru is None else Ru, m, definite=True)
    return Q * np.outer(system.x, system.x), R * np.outer(system.u, system.u)


def unweighted_modes(A: Array, Q: Array, *, on_axis: bool = False) -> list[complex]:
    """The modes that do not decay, or only those on the imaginary axis, which the weight Q misses."""
    dual = prescale(A.T, square_root(Q).T)
    return unstabilisable_modes(dual.A, dual.B, dual.size, on_axis=on_axis)


def require_weighted(A: Array, Q: Array) -> None:
    """Refuse a weight that misses a mode on the imaginary axis: no optimal gain then stabilises."""
    if unseen := unweighted_modes(A, Q, on_axis=True):
        raise DesignError(
            f"the mode at {spell_modes(unseen)} lies on the imaginary axis and Qx does not weigh it, so the "
            "optimal gain would leave it there; give weight to a state that moves in this mode"
        )


def feedback_gain(
    system: ScaledSystem,
    K: MatrixLike | None,
    poles: PolesLike | None,
    Qx: MatrixLike | None,
    Ru: MatrixLike | None,
    default: Callable[[], Array],
) -> Array:
    """K with A - BK stable, for a stabilisable pair."""
    one_of(**{"K": given(K), "poles": given(poles), "Qx or Ru": given(Qx, Ru)})
    n, m = system.B.shape
    if K is not None:
        K = as_matrix("K", K, m, n)
        _require_stable(system, K, "K does not stabilise: A - B K", "u = -K x")
        return K
    if poles is not None:
        poles = as_poles("poles", poles, n, "one for each state that is fed back")
        return system.gain(place(system.A, system.B, poles, system.size, "poles", "moved by any input"))
    Q, R = balanced_weights(system, Qx, Ru, default)
    if Qx is not None:
        require_weighted(system.A, Q)
    return system.gain(solve_lqr(system.A, system.B, Q, R)[0])


def observer_gain(
    dual: ScaledSystem, G: MatrixLike | None, poles: PolesLike | None, default: Callable[[], Array]
) -> Array:
    """G with A - GC stable, from the balanced dual (A', C') of a detectable pair."""
    one_of(G=G is not None, observer_poles=poles is not None)
    n, p = dual.B.shape
    if G is not None:
        G = as_matrix("G", G, n, p)
        _require_stable(dual, G.T, "G does not stabilise: the observer", "+ G (y - y_hat), with the rows of x first")
        return G
    if poles is not None:
        poles = as_poles("observer_poles", poles, n, "one for each state that is estimated")
        return dual.gain(place(dual.A, dual.B, poles, dual.size, "observer_poles", "seen in the measurement")).T
    return dual.gain(solve_lqr(dual.A, dual.B, default(), np.eye(p))[0]).T


def warn_if_moved(loop: Array, *placed: PolesLike | None) -> None:
    """Say so where a gain places its poles, but the loop that is built from it is too sensitive to keep them."""
    lists = [np.ravel(np.asarray(poles, dtype=complex)) for poles in placed if given(poles)]
    if any(len(poles) == 1 for poles in lists):
        return  # one number stands for a pole of any multiplicity, which rounding is known to split
    wanted = np.concatenate([[], *lists])
    for s, allowed in zip(wanted, _LOOP_SLACK * slack(wanted), strict=True):
        if np.abs(loop - s).min() > allowed:
            warn(
                f"the gain places a pole at {spell_modes([s])}, but is so large that rounding in the loop moves it to "
                f"{spell_modes([loop[np.abs(loop - s).argmin()]])}; keep the poles nearer to the plant's own"
            )
            return


def _require_stable(system: ScaledSystem, K: Array, what: str, convention: str) -> None:
    feedback = system.B @ system.balanced_gain(K)
    unstable = unstable_poles(eigenvalues(system.A - feedback), system.size)
    if unstable.size:
        flipped = not unstable_poles(np.linalg.eigvals(system.A + feedback), system.size).size
        hint = "the opposite sign would do: " if flipped else ""
        raise DesignError(f"{what} has a pole at {spell_modes(unstable)}; {hint}the convention is {convention}")


def plant_gain(
    problem: Problem,
    K: MatrixLike | None,
    poles: PolesLike | None,
    Qx: MatrixLike | None,
    Ru: MatrixLike | None,
    *,
    estimated: bool = False,
    pace: TargetBandwidth | None = None,
) -> Array:
    """The state feedback of a problem's plant. The default weights have the natural pace, unless one is given."""
    pace = pace or TargetBandwidth.natural(problem)
    return feedback_gain(pace.system, K, poles, Qx, Ru, lambda: pace.state_weight(estimated=estimated))
