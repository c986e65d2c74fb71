"""The checks of an allocation, each against a fault that it alone catches."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.optimize import linprog

import orblocks as orb
from orblocks.design.allocation import least_peak
from orblocks.design.allocation.least_peak import PeakProgram
from orblocks.models import overactuated
from tests.support import random_problem, rotation

PAPER = overactuated.problem()


def least_peak_on_a_grid(problem, period, pieces, lower, upper, points=500):
    """The linear program (23), with each piece's Pi and Gamma as unknowns and the regulator equations as rows."""
    n, m, q = problem.n, problem.m, problem.q
    system = np.block([[problem.A, problem.B], [problem.C, problem.D]])
    regulates = np.kron(system, np.eye(q)) - np.kron(np.eye(n + problem.p, n + m) * (np.arange(n + m) < n), problem.S.T)
    step, w = expm(problem.S * period / pieces / points), [problem.w0]
    for _ in range(pieces * points):
        w.append(step @ w[-1])
    w, each = np.array(w), np.eye(pieces)
    inputs = block_diag(*(np.kron(np.eye(m, n + m, n), w[k * points : (k + 1) * points + 1]) for k in range(pieces)))
    ties = [np.kron(each[k] - each[k - 1], np.kron(np.eye(n, n + m), w[k * points])) for k in range(pieces)]
    equalities = np.vstack([np.kron(each, regulates), *ties])
    forcing = np.tile(-np.vstack([problem.P, problem.Q]).ravel(), pieces)
    low, high = (np.tile(np.repeat(side, points + 1), pieces)[:, None] for side in (lower, upper))
    program = linprog(
        np.eye(inputs.shape[1] + 1)[-1],
        A_ub=np.block([[inputs, -high], [-inputs, low]]),
        b_ub=np.zeros(2 * len(inputs)),
        A_eq=np.pad(equalities, ((0, 0), (0, 1))),
        b_eq=np.pad(forcing, (0, n * pieces)),
        bounds=(None, None),
    )
    assert program.success
    return program.fun


@pytest.mark.slow_except("0-*")
@pytest.mark.parametrize(
    ("seed", "pieces", "lower"), [(0, 1, -1), (1, 3, -1), (2, 2, [-0.3, -2, -1]), (3, 1, [0, -1, -2])]
)
def test_the_peak_and_its_bound_meet_at_the_optimum_of_an_independent_program(seed, pieces, lower):
    problem, upper = random_problem(seed, S=block_diag(0, rotation(2), rotation(4))), np.array([1, 2, 0.5])
    design = orb.design_allocation(problem, pieces, bound=np.inf, limits=orb.between(lower, upper))
    least = least_peak_on_a_grid(problem, np.pi, pieces, np.broadcast_to(lower, 3), upper, 1500 // pieces)
    assert (design.lower_bound, design.peak) == pytest.approx((least, least), rel=2e-5)


def test_the_lower_bound_stays_below_the_optimum_where_the_search_stops_early(monkeypatch):
    monkeypatch.setattr(least_peak, "GAP", 0.5)
    monkeypatch.setattr(least_peak, "_MOST_EXCHANGES", 1)
    design = orb.design_allocation(PAPER, bound=np.inf)
    least = least_peak_on_a_grid(PAPER, 1.0, 1, -np.ones(3), np.ones(3), 2000)
    assert 0.8 * least < design.lower_bound < least < 0.999 * design.peak


def test_a_search_that_stops_short_of_its_bound_is_refused(monkeypatch):
    monkeypatch.setattr(least_peak, "_MOST_EXCHANGES", 1)
    with pytest.raises(orb.DesignError, match="within 1e-05 of its lower bound"):
        orb.design_allocation(PAPER)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_a_schedule_whose_steady_state_jumps_is_refused(monkeypatch, size):
    solve = PeakProgram.solve

    def slightly_off(self, wanted_gap):
        thetas, alpha = solve(self, wanted_gap)
        thetas[1] *= 1.001
        return thetas, alpha

    monkeypatch.setattr(PeakProgram, "solve", slightly_off)
    problem = PAPER.replace(w0=size * PAPER.w0)
    with pytest.raises(orb.DesignError, match="keep the steady state continuous"):
        orb.design_allocation(problem, 4)
    assert not orb.design_allocation(problem, 4, continuous=False).continuous
