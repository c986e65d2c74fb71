"""Move a controller's parameters until every loop is stable, by pushing the rightmost poles to the left.

A simple eigenvalue of A, with the right and left eigenvectors x and y* for which y* x = 1, moves by y* dA x.
"""

from collections.abc import Callable, Sequence

import numpy as np

from orblocks.design.tuning.member import Member
from orblocks.design.tuning.optimiser import Finished, linear_bounds, slsqp
from orblocks.design.tuning.structures.structure import Structure
from orblocks.hints import Array

_RIGHTMOST = 6  # poles of each loop that the optimiser is told of
_ITERATIONS = 40
_ENOUGH = 0.02  # of the rate: a decay at which the tuner's cost can take over


def stabilised(
    structure: Structure, members: Sequence[Member], basis: Array, rate: float, on_progress: Callable[[], None]
) -> Structure:
    """The controller with the least spectral abscissa that was found. It may still leave a loop unstable.

    Args:
        structure: The start.
        members: The plants.
        basis: From `search_basis`.
        rate: About how fast the loop is meant to be, in 1/s.
        on_progress: It is called at each evaluation.
    """
    rows, room = linear_bounds(structure, basis)
    least, best = np.inf, structure

    def constraints(y: Array) -> Array:
        nonlocal least, best
        on_progress()
        moved = structure.at(structure.theta + basis @ y[:-1])
        loops = [member.closed_loop(moved.system()) for member in members]
        if not all(np.isfinite(A).all() for A in loops):
            raise Finished
        real = np.concatenate([np.sort(np.linalg.eigvals(A).real)[::-1][:_RIGHTMOST] for A in loops]) / rate
        if real.max() < least:
            least, best = real.max(), moved
        if real.max() < -_ENOUGH:
            raise Finished
        return np.concatenate([y[-1] - real, room + rows @ y[:-1]])

    def jacobian(y: Array) -> Array:
        moved = structure.at(structure.theta + basis @ y[:-1])
        by_entries = np.vstack([_pole_gradients(member, moved) for member in members]) / rate
        by_x = by_entries @ moved.jacobian(moved.theta) @ basis
        return np.block([[-by_x, np.ones((len(by_x), 1))], [rows, np.zeros((len(rows), 1))]])

    level = np.eye(len(basis) + 1)[-1]
    abscissa = max(np.linalg.eigvals(member.closed_loop(structure.system())).real.max() for member in members)
    slsqp(level, level * abscissa / rate, constraints, jacobian, _ITERATIONS)
    return best


def _pole_gradients(member: Member, structure: Structure) -> Array:
    """The gradients of the real parts of the loop's rightmost poles, by the entries of the structure's matrix T."""
    (_, B, C, D), controller = member.system, structure.system()
    values, right = np.linalg.eig(member.closed_loop(controller))
    chosen = np.argsort(-values.real, kind="stable")[:_RIGHTMOST]
    left, right = np.linalg.pinv(right)[chosen], right[:, chosen]
    n, k = len(B), len(structure.Phi)
    # In each mode: the signals (x, z, v) that T reads, and the effect of a change of what it puts out, (x', u).
    v = np.linalg.solve(np.eye(len(C)) - D @ controller.D, C @ right[:n] + D @ controller.C @ right[n:])
    read = np.vstack([right[n + k :], right[n : n + k], v])
    of_u = (left @ np.vstack([B, controller.B @ D])) @ np.linalg.inv(np.eye(B.shape[1]) - controller.D @ D)
    effect = np.hstack([left[:, n + k :], of_u])
    return (effect[:, :, None] * read.T[:, None, :]).real.reshape(len(chosen), -1)
