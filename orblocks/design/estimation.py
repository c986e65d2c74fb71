"""Observers of plant and exosystem, with the exosystem reduced to what y can tell apart (Francis, 1977).

Two causes may look alike in y: a set point and a constant load, or a set point and the state of an integrator.
Their difference is a motion of (x, w) that y does not show. If e does not show it either, the regulator has no
need to know it, and one state of w is dropped for each such motion.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from orblocks.analysis.controller import Controller
from orblocks.arrays import as_matrix
from orblocks.design.defaults import Rates, cascade_weight
from orblocks.design.gains import observer_gain
from orblocks.design.regulator import steady_motion
from orblocks.design.tuning import Pace
from orblocks.errors import DesignError, spell_modes
from orblocks.hints import Array, MatrixLike, PolesLike
from orblocks.linalg.cascade import joint_dual
from orblocks.linalg.pencil import Pencil, unreachable_modes
from orblocks.linalg.scaling import Balanced, balance
from orblocks.linalg.spectrum import modes, restricted
from orblocks.linalg.subspaces import split_rows
from orblocks.linalg.tolerances import RANK, RESIDUAL, STAIRCASE
from orblocks.problem import Problem, assumptions

_PREFERENCE = 1e3  # a pivot may be this much smaller than the best: three digits, for the state that suits


@dataclass(frozen=True)
class Estimable:
    """`problem` has the same plant, and the signals that y tells apart. Its (x, w) is `project` times the whole.

    `embed` goes back, with zeros for the states of w that were dropped.
    """

    problem: Problem
    project: Array
    embed: Array

    @property
    def dropped(self) -> int:
        return len(self.embed) - len(self.project)

    def motion(self) -> tuple[Array, Array]:
        """(Pi, Gamma) for the whole of w, which ask for the same input wherever y is the same."""
        n = self.problem.n
        Pi, Gamma = steady_motion(self.problem)
        return Pi @ self.project[n:, n:] - self.project[:n, n:], Gamma @ self.project[n:, n:]

    def dual(self, pace: Pace) -> Balanced:
        """The balanced transpose of plant and exosystem together, from y back to u."""
        return pace.suited(_dual(self.problem))

    def gain(self, pace: Pace, G: MatrixLike | None, poles: PolesLike | None) -> Array:
        """The observer's gain, on the reduced state. A given G is on the whole."""
        dual = self.dual(pace)
        if G is not None:
            G = self.project @ as_matrix("G", G, len(self.embed), len(self.problem.Cm))
        return observer_gain(dual, G, poles, lambda: default_noise(dual, self.problem.n, pace.rates))

    def controller(self, K: Array, L: Array, G: Array) -> Controller:
        """u = -K x_hat + L w_hat, for an L on the whole of w and a G on the reduced state."""
        return Controller.observed(*self.problem.with_exosystem(), self.problem.Dm, np.hstack([K, -L]) @ self.embed, G)


def default_noise(dual: Balanced, n: int, rates: Rates) -> Array:
    """The default noise intensity on the balanced (x, w), of which n are x, beside the identity on the balanced y."""
    plant = Balanced(dual.A[:n, :n], dual.B[:n], dual.C[:, :n], dual.D, dual.x[:n], dual.u, dual.y, dual.size)
    return cascade_weight(plant, dual.A, dual.B, rates)


def estimable(problem: Problem) -> Estimable:
    """The part of a problem that an observer can estimate; a DesignError if e needs more."""
    identity = np.eye(problem.n + problem.q)
    found = Estimable(problem, identity, identity)
    if _plant_is_detectable(problem):
        while (unseen := _unseen(found.problem)) is not None:
            smaller = _without(found.problem, *unseen)
            found = Estimable(smaller.problem, smaller.project @ found.project, found.embed @ smaller.embed)
    assumptions.detectable_with_exosystem(found.problem).require()
    return found


def _dual(problem: Problem) -> Balanced:
    return joint_dual(problem.balanced, *problem.with_exosystem())


def _plant_is_detectable(problem: Problem) -> bool:
    dual = balance(problem.A.T, problem.Cm.T, problem.B.T)
    return not unreachable_modes(dual.A, dual.B, dual.size)


def _unseen(problem: Problem) -> tuple[complex, Array, Array] | None:
    """(a mode of S, a real basis of its motions that y does not show, the units of that basis), if there is one.

    Of a Jordan chain this finds the first link. The next shows once that one has been dropped.
    """
    dual = _dual(problem)
    nothing = np.zeros((0, len(dual.A))), np.zeros((0, dual.B.shape[1]))
    for s in (mode.value for mode in modes(problem.S) if mode.value.real >= 0 and mode.value.imag >= 0):
        motions = Pencil(dual.A, dual.B, *nothing, s, dual.size).obstruction.T
        if motions.size:
            return s, np.hstack([motions.real, motions.imag]) if s.imag else motions.real, 1 / dual.x
    return None


def _without(problem: Problem, s: complex, motions: Array, units: Array) -> Estimable:
    """The problem with one state of w dropped for each motion, references before disturbances."""
    n, count = problem.n, motions.shape[1]
    preference = np.where(problem.P.any(axis=0), 1.0, _PREFERENCE)
    dropped = n + _pivots(np.linalg.qr(motions)[0][n:].T * preference, count)
    motions = np.linalg.solve(motions[dropped].T, motions.T).T
    motions[np.abs(motions) < 1e-2 * RANK * np.abs(motions).max(axis=0)] = 0.0  # or it would pass for a coupling
    motions = units[:, None] * motions / units[dropped]
    error = np.hstack([problem.C, problem.Q])
    if (shown := (np.abs(error @ motions) > RESIDUAL * np.abs(error) @ np.abs(motions)).any(axis=1)).any():
        outputs = " and ".join(name for name, needs in zip(problem.output_names, shown, strict=True) if needs)
        raise DesignError(
            f"plant and exosystem together are not detectable from y: {outputs} depends on a signal at "
            f"{spell_modes([s])} that y does not show, or cannot tell from another; let y include the error or "
            "that signal (more rows in Cm and Qm), or leave Cm out, so that y is e"
        )
    identity = np.eye(len(motions))
    kept = np.setdiff1d(np.arange(len(motions)), dropped)
    project, embed = identity[kept] - motions[kept] @ identity[dropped], identity[:, kept]
    driving, w = restricted(problem.with_exosystem()[0], embed[:, n:], project), embed[n:, n:]
    same = {name: getattr(problem, name) for name in ("A", "B", "C", "D", "Cm", "Dm")}
    names = {name: getattr(problem, name) for name in ("state_names", "input_names", "output_names")}
    smaller = Problem(S=driving[n:], P=driving[:n], Q=problem.Q @ w, Qm=problem.Qm @ w, **same, **names)
    return Estimable(smaller, project, embed)


def _pivots(M: Array, count: int) -> Array:
    """The most independent columns of M."""
    return scipy.linalg.qr(M, mode="r", pivoting=True)[1][:count]


def reduced_order_controller(seen: Estimable, pace: Pace, K: Array, L: Array, poles: PolesLike | None) -> Controller:
    """u = -K x_hat + L w_hat from Luenberger's observer, which takes y as it is and estimates only the rest.

    With z = (x, w) balanced, m = C z is measured and z = M m + N rest. The state of the observer is T z = rest - H m.
    """
    problem, dual = seen.problem, seen.dual(pace)
    n, A, B = problem.n, dual.A.T, problem.with_exosystem()[1] * dual.x[:, None]
    sensors = dual.B / np.where(dual.B.any(axis=0), np.linalg.norm(dual.B, axis=0), 1.0)
    used = _pivots(sensors, split_rows(sensors, STAIRCASE)[0].shape[1])  # a sensor that repeats others adds nothing
    C, identity = dual.B.T[used], np.eye(len(A))
    replaced = _pivots(C * np.where(np.arange(len(A)) < n, _PREFERENCE, 1.0), len(used))
    rest = np.setdiff1d(np.arange(len(A)), replaced)
    M = identity[:, replaced] @ np.linalg.inv(C[:, replaced])
    N = identity[:, rest] - M @ C[:, rest]
    # The rate of m, less what is known of it, measures the rest.
    inner = pace.suited(balance(restricted(A, N, identity[rest]).T, restricted(A, N, C).T)) if rest.size else None
    H = np.zeros((0, len(used)))
    if inner is not None:
        H = observer_gain(inner, None, poles, lambda: default_noise(inner, int((rest < n).sum()), pace.rates))
    T = identity[rest] - H @ C
    law = np.hstack([-K, L]) @ seen.embed / dual.x
    from_y = (M + N @ H) @ np.diag(dual.u)[used]  # z_hat = N state + from_y (y - Dm u)
    u = np.linalg.solve(np.eye(problem.m) + law @ from_y @ problem.Dm, law @ np.hstack([N, from_y]))
    rates = T @ (A @ (np.hstack([N, from_y]) - from_y @ problem.Dm @ u) + B @ u)
    k = len(rest)
    return Controller(rates[:, :k], rates[:, k:], u[:, :k], u[:, k:], ("y",), (len(problem.Cm),))
