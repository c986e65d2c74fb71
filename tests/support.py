"""Independent references, and seeded plants. Nothing here calls the solvers under test."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import reject
from hypothesis import strategies as st
from scipy.linalg import block_diag, schur
from scipy.optimize import linear_sum_assignment

import orblocks as orb
from tests import plants

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"  # It holds data that is not ours to distribute. Tests that need it skip without it.

seeds = st.integers(min_value=0)


def rotation(frequency):
    return np.array([[0, frequency], [-frequency, 0.0]])


def orthogonal(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def random_problem(seed, n=4, m=3, p=2, S=None, feedthrough=None):
    """Odd seeds have D != 0, unless told otherwise."""
    rng = np.random.default_rng(seed)
    S = block_diag(0, rotation(2)) if S is None else S
    q = len(S)
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "P": (n, q), "Q": (p, q), "x0": n, "w0": q}
    matrices = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    matrices["D"] *= seed % 2 if feedthrough is None else feedthrough
    return orb.Problem(S=S, **matrices)


def in_other_units(problem, seed):
    t = 10 ** np.random.default_rng(seed).uniform(-3, 3, problem.n)
    rows = t[:, None]
    return problem.replace(
        A=rows * problem.A / t, B=rows * problem.B, P=rows * problem.P, C=problem.C / t, x0=t * problem.x0
    )


def in_any_units(problem, seed, time=1.0, decades=6):
    """The same problem, `time` times as fast, with each state, input, output and state of w in units of its own."""
    rng, p = np.random.default_rng(seed), problem
    x, u, e, w = (10 ** rng.uniform(-decades, decades, count) for count in (p.n, p.m, p.p, p.q))
    rates = {"A": p.A * x, "B": p.B * u, "P": p.P * w}
    errors = {"C": p.C * x, "D": p.D * u, "Q": p.Q * w}
    return orb.Problem(
        **{name: time * M / x[:, None] for name, M in rates.items()},
        **{name: M / e[:, None] for name, M in errors.items()},
        S=time * p.S * w / w[:, None],
        x0=p.x0 / x,
        w0=p.w0 / w,
    ), (x, u, e, w)


def least_margin(problem):
    """How near the problem is to an unreachable mode, an unseen one, or a zero at a signal: plain singular values."""
    p = problem
    joint, shown = np.block([[p.A, p.P], [np.zeros((p.q, p.n)), p.S]]), np.hstack([p.C, p.Q])
    poles, signals = np.linalg.eigvals(p.A), np.linalg.eigvals(p.S)
    pencils = [np.hstack([p.A - s * np.eye(p.n), p.B]) for s in poles]
    pencils += [np.vstack([joint - s * np.eye(len(joint)), shown]) for s in (*poles, *signals)]
    pencils += [np.block([[p.A - s * np.eye(p.n), p.B], [p.C, p.D]]) for s in signals]
    return min(np.linalg.svd(M, compute_uv=False)[-1] for M in pencils)


def designed(method, problem, **tuning):
    """The design for a random problem. A refusal or a warning ends the example, and must have a true cause."""
    try:
        return method(problem, **tuning)
    except (orb.DesignError, orb.DesignWarning):
        if least_margin(problem) > 1e-2:
            raise
        reject()


def shared(path):
    """What a JSON file in the shared folder holds. Without the folder, the test is skipped."""
    if not SHARED.is_dir():
        pytest.skip("the published data is not in ../shared")
    return json.loads((SHARED / path).read_text(encoding="utf-8"))


def published(name):
    """(A, B, C) of a published plant: as typed into tests/plants.py, or else from the shared folder."""
    if name in plants.PUBLISHED:
        return tuple(np.array(matrix, dtype=float) for matrix in plants.PUBLISHED[name]())
    data = shared(f"plants/{name}.json")
    A = np.array(data["A"])
    return A, np.array(data["B"]), np.array(data.get("C", np.eye(len(A))))


def loop(problem, controller):
    """(A, B, C, D) from w to e, with any feedthrough."""
    p = problem
    parts = {
        "x": (np.eye(p.n), np.zeros((p.n, p.m)), np.zeros((p.n, p.q))),
        "w": (np.zeros((p.q, p.n)), np.zeros((p.q, p.m)), np.eye(p.q)),
        "y": (p.Cm, p.Dm, p.Qm),
        "e": (p.C, p.D, p.Q),
        "r": (np.zeros((p.p, p.n)), np.zeros((p.p, p.m)), p.R),
    }
    Vx, Vu, Vw = (np.vstack([parts[name][i] for name in controller.inputs]) for i in range(3))
    around = np.eye(p.m) - controller.D @ Vu
    Ux, Uz, Uw = (np.linalg.solve(around, M) for M in (controller.D @ Vx, controller.C, controller.D @ Vw))
    Bc = controller.B
    A = np.block([[p.A + p.B @ Ux, p.B @ Uz], [Bc @ (Vx + Vu @ Ux), controller.A + Bc @ Vu @ Uz]])
    B = np.vstack([p.P + p.B @ Uw, Bc @ (Vw + Vu @ Uw)])
    return A, B, np.hstack([p.C + p.D @ Ux, p.D @ Uz]), p.Q + p.D @ Uw


def error_gain(problem, controller):
    """The 2-norm of the gain from w to the steady-state e, of a loop that must be stable."""
    A, B, C, D = loop(problem, controller)
    assert np.linalg.eigvals(A).real.max() < 0
    # Column by column with LU, whose accuracy, unlike a Schur form's of A, survives badly scaled states.
    T, U = schur(problem.S, output="complex")
    Y = np.zeros(B.shape, dtype=complex)
    for j, column in enumerate((B @ U).T):
        M, right = T[j, j] * np.eye(len(A)) - A, column - Y @ T[:, j]
        for _ in range(2):
            Y[:, j] += np.linalg.solve(M, right - M @ Y[:, j])
    return np.linalg.norm(C @ Y + D @ U, 2)


def assert_same_set(found, wanted, tolerance=1e-8):
    found, wanted = np.asarray(found, dtype=complex), np.asarray(wanted, dtype=complex)
    assert len(found) == len(wanted)
    distance = np.abs(found[:, None] - wanted)
    assert distance[linear_sum_assignment(distance)].max(initial=0) <= tolerance


def assert_close(found, wanted, relative):
    """Relative to the size of the whole signal."""
    assert np.shape(found) == np.shape(wanted)
    assert np.abs(found - wanted).max(initial=0) <= relative * np.abs(wanted).max(initial=0)


def late_error(design, T, dt, problem=None):
    """The largest error in the last fifth of a run."""
    run = orb.simulate(orb.closed_loop(problem or design.problem, design), T, dt)
    return np.abs(run["plant.e"][run.t > 0.8 * T]).max()


def assert_equal(found, wanted):
    """Field by field, to the last bit."""
    if isinstance(wanted, np.ndarray) or hasattr(wanted, "toarray"):
        wanted = wanted.toarray() if hasattr(wanted, "toarray") else wanted
        assert found.dtype.kind == wanted.dtype.kind and np.array_equal(found, wanted, equal_nan=True)
    elif dataclasses.is_dataclass(wanted):
        assert type(found) is type(wanted)
        for field in dataclasses.fields(wanted):
            if field.name not in ("_box", "nonlinear", "planner"):  # These are code, which no file holds.
                assert_equal(getattr(found, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, tuple | list):
        assert type(found) is type(wanted)
        for pair in zip(found, wanted, strict=True):
            assert_equal(*pair)
    else:
        assert found == wanted or (np.isnan(found) and np.isnan(wanted))
