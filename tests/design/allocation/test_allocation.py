import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import orblocks as orb
from orblocks.models import overactuated
from tests.support import in_other_units, random_problem, rotation

PAPER = overactuated.problem()


def sampled_peak(design, points=4000):
    problem, peaks = design.problem, []
    values, vectors = np.linalg.eig(problem.S)
    for Gamma, start, end in zip(design.Gammas, design.times, [*design.times[1:], design.period], strict=True):
        w = (
            np.exp(np.outer(np.linspace(start, end, points), values)) * np.linalg.solve(vectors, problem.w0)
        ) @ vectors.T
        peaks.append(np.abs(w.real @ Gamma.T / design.limits).max())
    return max(peaks)


def run_from_steady_state(design, T):
    problem = design.problem
    return orb.simulate(orb.closed_loop(problem.replace(x0=design.Pis[0] @ problem.w0), design), T, T / 2000)


def test_constant_theta_and_the_baselines():
    design = orb.design_allocation(PAPER)
    assert (design.period, design.solution.dof) == (pytest.approx(1), 7)
    assert design.peak == pytest.approx(164.7107, abs=1e-4)
    wanted = {"least norm": 212.29, "without input 1": 593.47, "without input 2": 388.23, "without input 3": 257.05}
    baselines = design.baselines()
    assert {name: baseline.peak for name, baseline in baselines.items()} == pytest.approx(wanted, abs=0.005)
    assert_allclose(baselines["without input 2"].Gammas[0, 1], 0, atol=1e-10)


@pytest.mark.slow_except("10-*")
@pytest.mark.parametrize(
    ("pieces", "bound", "low", "high"),
    [
        (10, 100, 157.0, 158.0),
        (30, 100, 152.9, 153.6),
        (100, 100, 152.0, 152.2),
        (100, 1000, 151.67, 151.69),
        (10, np.inf, 153.8105, 153.8115),
        (30, np.inf, 151.795, 151.805),
        (100, np.inf, 151.6, 151.68),
        (10, None, 153.811, 153.85),
        (100, None, 151.6, 151.89),
    ],
)
def test_table_1(pieces, bound, low, high):
    design = orb.design_allocation(PAPER, pieces, bound=bound)
    assert low <= design.peak <= high
    assert 0 <= design.peak - design.lower_bound <= 1e-5
    assert sampled_peak(design) == pytest.approx(design.peak, rel=1e-7)
    assert np.abs(design.thetas).max() <= (bound or 5000)


@pytest.mark.slow
def test_without_continuity_the_actuator_sees_more_than_the_steady_state_input():
    design = orb.design_allocation(PAPER, 10, bound=100, continuous=False)
    assert design.peak == pytest.approx(102, rel=0.05)
    run = orb.simulate(orb.closed_loop(PAPER, design), 40, 0.0005, signals=["controller.u"])
    assert np.abs(run["controller.u"][run.t >= 39]).max() == pytest.approx(design.input_peak, rel=1e-5)
    assert design.input_peak > 164.72
    with pytest.raises(orb.DesignError, match=r"friend of R\*"):
        orb.design_allocation(PAPER, 10, continuous=False, Qx=1)
    assert_allclose(orb.design_allocation(PAPER, 2, continuous=False, K=design.K).K, design.K)


def test_twin_actuators_share_the_load_by_their_limits():
    problem = orb.Problem.tracking((-1, [1, 1], 1), orb.sinusoid(1, np.sqrt(2)))  # u1 + u2 has the amplitude 2
    design = orb.design_allocation(problem, 4, limits=[1, 3])
    assert design.peak == pytest.approx(0.5, rel=1e-5)
    assert orb.design_allocation(problem.replace(w0=1e-9 * problem.w0), limits=[1, 3]).peak == pytest.approx(
        5e-10, rel=1e-5
    )


def test_given_times_bounded_jumps_and_regularisation():
    design = orb.design_allocation(PAPER, times=[0, 0.13, 0.5, 0.77], jump_bound=5)
    assert design.times.tolist() == [0, 0.13, 0.5, 0.77]
    assert np.abs(design.thetas - np.roll(design.thetas, 1, axis=0)).max() <= 5 + 1e-7
    assert design.peak < 164.72
    assert orb.design_allocation(PAPER, 5, regularization=(1e6, 0)).peak == pytest.approx(212.29, abs=0.01)
    assert orb.design_allocation(PAPER, 5, regularization=(0, 1e6)).peak == pytest.approx(164.71, abs=0.01)


@pytest.mark.slow_except("0")
@pytest.mark.parametrize("seed", range(6))
def test_the_peak_does_not_depend_on_units(seed):
    problem = random_problem(seed, S=np.zeros((2, 2)) if seed < 3 else None)
    peaks = [orb.design_allocation(p, 4).peak for p in (problem, in_other_units(problem, seed))]
    assert peaks[1] == pytest.approx(peaks[0], rel=1e-5)


@pytest.mark.slow_except("2", "3")
@pytest.mark.parametrize("seed", range(8))
def test_theorem_1_with_a_continuous_schedule_and_any_stabiliser(seed):
    problem = random_problem(seed, S=block_diag(0, rotation(2), rotation(4)))
    design = orb.design_allocation(problem, 6, Qx=1, Ru=1)
    assert np.ptp(design.thetas, axis=0).max() > 1e-3
    run = run_from_steady_state(design, 2 * design.period)
    assert np.abs(run["plant.e"]).max() < 1e-7 * design.peak
    assert np.abs(run["controller.u"]).max() == pytest.approx(design.peak, rel=1e-4)


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("seed", range(4))
def test_theorem_1_with_arbitrary_flows_and_jumps(seed):
    problem = random_problem(seed)
    solution, rng = orb.solve_regulator(problem), np.random.default_rng(seed)
    M = rng.normal(size=(3, 3))

    def largest_error(K):
        bd = orb.simulator().blockdiagram()
        exosystem, plant = bd.EXOSYSTEM(problem), bd.PLANT(problem, x0=solution.Pi @ problem.w0, name="plant")
        maps = {"flow": lambda tau, w: np.sin(tau + M @ w), "jump": lambda q, w: (-1) ** q * M @ w}
        allocator = bd.HYBRIDALLOCATOR(theta0=np.zeros(3), times=[0, 0.4], period=1, **maps)
        law = bd.REGULATORFF(K=K, L=solution.Gamma + K @ solution.Pi, Ls=solution.basis[1] + K @ solution.basis[0])
        bd.connect(exosystem, plant.w, allocator, law.w)
        bd.connect(allocator.theta, law.theta)
        bd.connect(plant.x, law.x)
        bd.connect(law, plant.u)
        return np.abs(orb.simulate(bd, 2.2, 0.05)["plant.e"]).max()

    assert largest_error(orb.stabilizing_friend(problem.A, problem.B, problem.C, problem.D)) < 1e-7
    assert largest_error(orb.design_feedforward(problem, Qx=1).K) > 1e-2


def test_the_period_is_that_of_all_frequencies_together():
    problem = random_problem(0, S=block_diag(rotation(2), rotation(3)))
    period = orb.design_allocation(problem).period
    assert period == pytest.approx(2 * np.pi)
    assert_allclose(expm(problem.S * period), np.eye(4), atol=1e-12)


@pytest.mark.parametrize(
    ("problem", "tuning", "error", "message"),
    [
        (random_problem(0, S=np.eye(2, k=1)), {}, orb.DesignError, "periodic.*ramp"),
        (random_problem(0, S=rotation(1) - 0.1 * np.eye(2)), {}, orb.DesignError, "periodic.*decays"),
        (random_problem(0, S=block_diag(rotation(1), rotation(2**0.5))), {}, orb.DesignError, "no common period"),
        (random_problem(0, m=2), {}, orb.DesignError, "not over-actuated"),
        (PAPER.replace(w0=0), {}, orb.DesignError, "w0 is zero"),
        (PAPER, {"pieces": 2.5}, orb.ModelError, "pieces"),
        (PAPER, {"times": [0, 1]}, orb.ModelError, "times"),
        (PAPER, {"limits": [1, 0, 1]}, orb.ModelError, "limits must be positive"),
        (PAPER, {"bound": np.nan}, orb.ModelError, "bound"),
    ],
)
def test_refusals(problem, tuning, error, message):
    with pytest.raises(error, match=message):
        orb.design_allocation(problem, **tuning)


def test_a_failing_solver_is_an_error(monkeypatch):
    solve = cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda self, **settings: solve(self, max_iter=1, **settings))
    with pytest.raises(orb.DesignError, match="solver failed"):
        orb.design_allocation(PAPER, 3)


def test_a_peak_that_can_be_brought_to_zero_does_not_stall_the_solver():
    A = [[-1.52, 0.71, -0.07], [0.68, -1.56, 0.78], [2.37, -0.39, -2.86]]
    B = [[0.94, 0.67, -0.1], [-0.4, 0.1, -0.08], [0.25, -1.65, 0.26]]
    problem = orb.Problem.tracking((A, B, [-1.33, -0.2, 0.21]), 1, limits=orb.between(None, 0.64369))
    assert orb.design_allocation(problem, 2).peak < 1e-4
