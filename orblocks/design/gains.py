"""State-feedback and observer gains, from whichever tuning arguments the user gave.

The gain K of u = -K x is given, or places poles, or is the LQR gain that minimises ∫ x'Qx x + u'Ru u dt. The gain G of
an observer is the transpose of a state feedback for the dual system (A', C'), so that its LQR gain is a Kalman gain.
All are computed on a scaled system, and returned in the user's units.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

from orblocks.arrays import as_array, as_matrix, as_weight
from orblocks.errors import DesignError, ModelError, counted, spell_modes
from orblocks.guard import warn
from orblocks.hints import Array, MatrixLike, PolesLike
from orblocks.linalg.eigenvalues import eigenvalues
from orblocks.linalg.riccati import square_root
from orblocks.lti.pencil import unstabilisable_modes
from orblocks.lti.placement import place, pole_tolerance
from orblocks.lti.scaling import ScaledSystem, prescale

# A pole of the loop may miss its place by this many times the tolerance of pole placement, since the loop's matrices
# are rounded once more. That is 1 %, which changes no response.
_LOOP_SLACK = 10.0


def as_poles(name: str, value: PolesLike, count: int, reason: str, dt: float | None = None) -> Array:
    """Check that an argument holds stable poles in conjugate pairs, and return them with the real ones first.

    Args:
        name: The argument's name, for messages.
        value: The poles. A single number is repeated.
        count: How many there must be.
        reason: Why there must be that many, for messages.
        dt: The sample time of a discrete plant. The poles are then values of z, and are returned in delta form.
    """
    poles = as_array(name, value, allow_complex=True)
    poles = np.full(count, poles) if poles.ndim == 0 else poles.ravel()
    if len(poles) != count:
        raise ModelError(f"{name} must hold {counted(count, 'pole')}, {reason}, but holds {len(poles)}")
    poles = np.where(np.abs(poles.imag) <= 1e-12 * np.abs(poles), poles.real, poles)
    distance = np.abs(poles[:, None] - poles.conj())
    unpaired = distance[linear_sum_assignment(distance)] > 1e-9 * np.abs(poles)
    if unpaired.any():
        raise ModelError(f"{name} must come in conjugate pairs, but {poles[unpaired][0]:.5g} has no partner")
    if dt is not None:
        if (np.abs(poles) >= 1).any():
            raise DesignError(
                f"{name} of a discrete plant are values of z, inside the unit circle, but hold "
                f"{spell_modes(poles[np.abs(poles) >= 1])}; a rate s is z = exp(s dt)"
            )
        poles = (poles - 1) / dt
    if (poles.real >= 0).any():
        raise DesignError(
            f"{name} must be stable, with negative real parts, but holds {spell_modes(poles[poles.real >= 0])}"
        )
    upper = poles[poles.imag > 0]
    return np.concatenate([poles[poles.imag == 0], upper, upper.conj()])


def one_of(**choices: bool) -> None:
    """Refuse tuning arguments that exclude each other, rather than ignore one."""
    names = [name for name, present in choices.items() if present]
    if len(names) > 1:
        raise ModelError(f"{' and '.join(names)} each determine the gain; give only one of them")


def given(*arguments: object) -> bool:
    """Return whether any of the arguments is not None."""
    return any(argument is not None for argument in arguments)


def scaled_weights(
    system: ScaledSystem, Qx: MatrixLike | None, Ru: MatrixLike | None, default: Callable[[], Array]
) -> tuple[Array, Array]:
    """Return the LQR weights Q (n x n) and R (m x m) in the units of a scaled system.

    Args:
        system: The scaled plant.
        Qx: The user's weight on x. It is the identity if only `Ru` is given.
        Ru: The user's weight on u. It is the identity if only `Qx` is given.
        default: Computes the scaled Q if neither is given. R is then the identity.
    """
    n, m = system.B.shape
    if not given(Qx, Ru):
        return default(), np.eye(m)
    Q = as_weight("Qx", 1.0 if Qx is None else Qx, n)
    R = as_weight("Ru", 1.0 if Ru is None else Ru, m, definite=True)
    return Q * np.outer(system.x, system.x), R * np.outer(system.u, system.u)


def unweighted_modes(A: Array, Q: Array, dt: float | None = None, *, on_axis: bool = False) -> list[complex]:
    """Return the modes of A that do not decay and that the weight Q misses; with `on_axis`, only the undamped ones."""
    dual = prescale(A.T, square_root(Q).T)
    return unstabilisable_modes(dual.A, dual.B, dual.size, dt, on_axis=on_axis)


def require_weighted(A: Array, Q: Array, dt: float | None = None) -> None:
    """Refuse a weight that misses a mode on the imaginary axis: no optimal gain then stabilises."""
    if unweighted := unweighted_modes(A, Q, dt, on_axis=True):
        raise DesignError(
            f"the mode at {spell_modes(unweighted)} lies on the imaginary axis and Qx does not weigh it, so the "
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
    """Return a gain K (m x n) that makes A - B K stable. At most one way to determine it may be given.

    Args:
        system: The scaled plant, which must be stabilisable.
        K: The gain itself, which is only checked.
        poles: The n poles to place.
        Qx: The LQR weight on x.
        Ru: The LQR weight on u.
        default: Computes the weight on the scaled states, if nothing else is given.
    """
    one_of(**{"K": given(K), "poles": given(poles), "Qx or Ru": given(Qx, Ru)})
    n, m = system.B.shape
    if K is not None:
        K = as_matrix("K", K, m, n)
        _require_stable(system, K, "K does not stabilise: A - B K", "u = -K x")
        return K
    if poles is not None:
        poles = as_poles("poles", poles, n, "one for each state that is fed back", system.dt)
        return system.gain(place(system.A, system.B, poles, system.size, "poles", "moved by any input"))
    Q, R = scaled_weights(system, Qx, Ru, default)
    if Qx is not None:
        require_weighted(system.A, Q, system.dt)
    return system.gain(system.time_base.delta_gain(system.A, system.B, Q, R))


def observer_gain(
    dual: ScaledSystem, G: MatrixLike | None, poles: PolesLike | None, default: Callable[[], Array]
) -> Array:
    """Return a gain G (n x p) that makes A - G C stable. For a discrete plant, it is that of the delta form.

    Args:
        dual: The scaled dual (A', C') of a detectable pair.
        G: The gain itself, which is only checked.
        poles: The n poles to place.
        default: Computes the intensity of the process noise on the scaled states, if neither is given.
    """
    one_of(G=given(G), observer_poles=given(poles))
    n, p = dual.B.shape
    if G is not None:
        G = dual.time_base.per_time(as_matrix("G", G, n, p))
        _require_stable(dual, G.T, "G does not stabilise: the observer", "+ G (y - y_hat), with the rows of x first")
        return G
    if poles is not None:
        poles = as_poles("observer_poles", poles, n, "one for each state that is estimated", dual.dt)
        return dual.gain(place(dual.A, dual.B, poles, dual.size, "observer_poles", "seen in the measurement")).T
    return dual.gain(dual.time_base.delta_gain(dual.A, dual.B, default(), np.eye(p))).T


def warn_if_moved(loop: Array, *placed: PolesLike | None, dt: float | None = None) -> None:
    """Warn where a gain places its poles, but the loop that is built from it is too sensitive to keep them.

    Args:
        loop: The poles of the closed loop.
        placed: The arguments that asked for poles. Those that are None are skipped.
        dt: The sample time of a discrete plant, whose poles are asked for as values of z.
    """
    lists = [np.ravel(np.asarray(poles, dtype=complex)) for poles in placed if given(poles)]
    if any(len(poles) == 1 for poles in lists):
        return  # one number stands for a pole of any multiplicity, which rounding is known to split
    wanted = np.concatenate([[], *lists])
    if dt is not None:  # they are compared in delta form, where a pole at z = 0 has a size too
        wanted, loop = (wanted - 1) / dt, np.append(np.expm1(loop * dt), -1) / dt
    for s, allowed in zip(wanted, _LOOP_SLACK * pole_tolerance(wanted), strict=True):
        nearest = loop[np.abs(loop - s).argmin()]
        if abs(nearest - s) > allowed:
            warn(
                f"the gain places a pole at {spell_modes([s])}, but is so large that rounding in the loop moves it to "
                f"{spell_modes([nearest])}; keep the poles nearer to the plant's own"
            )
            return


def _require_stable(system: ScaledSystem, K: Array, what: str, convention: str) -> None:
    """Refuse a given gain that does not stabilise, and say so if the opposite sign would."""
    feedback = system.B @ system.balanced_gain(K)
    time_base = system.time_base

    def unstable_with(A: Array) -> Array:
        return time_base.unstable_poles(eigenvalues(time_base.from_delta(A)), system.size)

    unstable = unstable_with(system.A - feedback)
    if unstable.size:
        flipped = not unstable_with(system.A + feedback).size
        hint = "the opposite sign would do: " if flipped else ""
        raise DesignError(f"{what} has a pole at {spell_modes(unstable)}; {hint}the convention is {convention}")
