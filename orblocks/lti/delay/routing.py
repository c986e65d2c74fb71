"""Where a matrix of delays acts: on inputs, on outputs, and on as few copies of the plant's modes as can be.

Entry (i, j) of the plant is to be multiplied by exp(-s delay[i, j]). Outputs whose rows of delays differ by a
constant share the plant's states: the common part goes before the inputs, and the rest behind each output.
Outputs with unlike rows each need their own copy of the modes that they show. The same holds for the transposed
plant, and each part of the plant takes the way that copies less. Only a mode that unlike paths share is ever copied.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.spectrum import coupled_groups, persistent_modes
from orblocks.linalg.subspaces import reachable
from orblocks.linalg.tolerances import STAIRCASE
from orblocks.lti.scaling import prescale

SAME_TIME = 1e-12
"""Delays that differ by this much of the longest are one delay, computed in two ways."""

Path = tuple[int, float, Array]
"""(an input or an output, a delay, its column of B or row of C)."""


@dataclass(frozen=True)
class Paths:
    """x' = A x + sum of b u_j(t - time) over `drives`;  y_i = sum of c x(t - time) over `views`.

    The plant's own states come first. The others stay at zero, or do not show, when every time is 0.
    """

    A: Array
    drives: list[Path]
    views: list[Path]


def route(A: Array, B: Array, C: Array, delay: Array) -> Paths:
    """The paths that give each entry of C (sI - A)^-1 B its delay."""
    if len(_alike(delay, np.abs(B).sum(axis=0) > 0, np.abs(C).sum(axis=1) > 0)) <= 1:
        return _by_rows(A, B, C, delay, 0.0)
    b = prescale(A, B, C)
    parts = []
    for states in coupled_groups(A != 0):
        V = np.eye(len(A))[:, states]
        parts.append((V * b.x[:, None], V.T / b.x, _route_part(V.T @ b.A @ V, V.T @ b.B, b.C @ V, delay, b.size)))
    paths = _joined(A, parts)
    drives = [(j, time, column / b.u[j]) for j, time, column in paths.drives]
    return Paths(paths.A, drives, [(i, time, row * b.y[i]) for i, time, row in paths.views])


def _route_part(A: Array, B: Array, C: Array, delay: Array, size: float) -> Paths:
    """A needless copy of a stable mode costs a state. That of any other could not be stabilised, so they go singly."""
    tol = STAIRCASE * size
    paths = _shorter(A, B, C, delay, tol)
    if len(paths.A) == len(A):
        return paths
    return _joined(A, [(V, W, _shorter(W @ A @ V, W @ B, C @ V, delay, tol)) for V, W in _by_mode(A, size)])


def _shorter(A: Array, B: Array, C: Array, delay: Array, tol: float) -> Paths:
    rows = _by_rows(A, B, C, delay, tol)
    if len(rows.A) == len(A):
        return rows
    common = delay[np.linalg.norm(C, axis=1) > tol].min(axis=0)
    dual = _by_rows(A.T, C.T, B.T, np.maximum(delay - common, 0.0).T, tol)
    columns = Paths(dual.A.T, [(j, time + common[j], column) for j, time, column in dual.views], dual.drives)
    return columns if len(columns.A) < len(rows.A) else rows


def _alike(delay: Array, inputs: Array, outputs: Array) -> list[list[int]]:
    """The chosen outputs, grouped so that within a group the delays from the chosen inputs differ by constants."""
    groups: list[list[int]] = []
    for i in np.flatnonzero(outputs).tolist():
        for group in groups:
            if not inputs.any() or np.ptp((delay[i] - delay[group[0]])[inputs]) <= SAME_TIME * delay.max():
                group.append(i)
                break
        else:
            groups.append([i])
    return groups


def _by_rows(A: Array, B: Array, C: Array, delay: Array, tol: float) -> Paths:
    """Each group of alike outputs gets the states z_k = O_k x that it shows, driven with its own delays.

    With O their stack, z = O x + N.T copies: x is the least-squares fit to z, and the copies are what is left of z.
    """
    inputs, outputs = np.linalg.norm(B, axis=0) > tol, np.linalg.norm(C, axis=1) > tol
    groups = _alike(delay, inputs, outputs)
    soonest = (delay[outputs] if groups else delay).min(axis=0)
    after: dict[int, float] = {}
    for group in groups:
        after |= {i: (delay[i] - delay[group].min(axis=0))[inputs].min() if inputs.any() else 0.0 for i in group}
    if len(groups) <= 1:
        return Paths(
            A,
            [(j, soonest[j], B[:, j]) for j in range(len(soonest)) if inputs[j]],
            [(i, after[i], C[i]) for i in after],
        )
    shown = [reachable(A.T, C[group].T, tol).T for group in groups]
    stack = np.vstack(shown)
    U, sigma, Vh = np.linalg.svd(stack)
    rank = int((sigma > np.sqrt(STAIRCASE)).sum())  # between the error of these bases and their size, 1
    fit, N = Vh[:rank].T / sigma[:rank] @ U[:, :rank].T, U[:, rank:].T
    from_z, to_z = np.vstack([fit, N]), np.hstack([stack, N.T])
    copied = from_z @ scipy.linalg.block_diag(*(Ok @ A @ Ok.T for Ok in shown)) @ N.T
    unseen = np.pad(B - fit @ stack @ B, ((0, len(N)), (0, 0)))
    drives, views, start = [(j, soonest[j], unseen[:, j]) for j in range(len(soonest))], [], 0
    for group, Ok in zip(groups, shown, strict=True):
        z, start = slice(start, start + len(Ok)), start + len(Ok)
        drives += [(j, time, from_z[:, z] @ Ok @ B[:, j]) for j, time in enumerate(delay[group].min(axis=0))]
        views += [(i, after[i], C[i] @ Ok.T @ to_z[z]) for i in group]
    drives = [drive for drive in drives if np.linalg.norm(drive[2]) > tol]
    return Paths(np.hstack([np.pad(A, ((0, len(N)), (0, 0))), copied]), drives, views)


def _by_mode(A: Array, size: float) -> Iterator[tuple[Array, Array]]:
    """(V, W) for each mode that does not decay, and for the rest: V W projects on it along the others."""
    V, W = np.eye(len(A)), np.eye(len(A))
    for mode in persistent_modes(A, size):
        count = mode.multiplicity * (2 if mode.value.imag else 1)
        if count >= len(A):
            break
        values = np.linalg.eigvals(A)
        radius = np.sort(np.abs(values.real + 1j * np.abs(values.imag) - mode.value))[count - 1 : count + 1].mean()
        T, U, k = scipy.linalg.schur(A, sort=lambda x, y, s=mode.value, r=radius: abs(complex(x, abs(y)) - s) < r)
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
        yield V @ U[:, :k], (U[:, :k].T + X @ U[:, k:].T) @ W
        A, V, W = T[k:, k:], V @ (U[:, k:] - U[:, :k] @ X), U[:, k:].T @ W
    yield V, W


def _joined(A: Array, parts: list[tuple[Array, Array, Paths]]) -> Paths:
    """The paths of a plant from those of its parts, whose states are W x, and add V times themselves to x."""
    n = start = len(A)
    total = n + sum(len(paths.A) - len(W) for _, W, paths in parts)
    whole, drives, views = np.pad(A, (0, total - n)), [], []
    for V, W, paths in parts:
        k = len(W)
        own, start = np.eye(len(paths.A) - k, total, start), start + len(paths.A) - k
        into, out_of = np.hstack([np.pad(V, ((0, total - n), (0, 0))), own.T]), np.pad(W, ((0, 0), (0, total - n)))
        out_of = np.vstack([out_of, own])
        if len(own):
            whole += into @ (paths.A - np.pad(paths.A[:k, :k], (0, len(own)))) @ out_of
        drives += [(j, time, into @ column) for j, time, column in paths.drives]
        views += [(i, time, row @ out_of) for i, time, row in paths.views]
    return Paths(whole, drives, views)
