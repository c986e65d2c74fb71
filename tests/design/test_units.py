"""No verdict depends on the units, or on entries that are rounding."""

from functools import partial

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import orblocks as orb
from orblocks.laws.law import Controller
from orblocks.linalg.spectrum import modes
from tests.support import designed, error_gain, in_any_units, orthogonal, random_problem, rotation, seeds

METHODS = {
    "feedforward": orb.design_feedforward,
    "observer": orb.design_observer_regulator,
    "reduced": partial(orb.design_observer_regulator, reduced_order=True),
    "robust": orb.design_robust_regulator,
    "decoupling": orb.design_decoupling,
    "h2": orb.design_h2_regulator,
}
times = st.sampled_from([1e-6, 1e8]) | st.floats(-6, 8).map(lambda power: 10**power)


def regulates_in_other_units(method, problem, seed, time, decades=6):
    """The error that the controller for other units leaves, brought back to the problem as it was.

    Rounding is magnified by the loop's sensitivity, so a loop with a margin under 1e-3, which is warned of, gets more.
    """
    other, (x, u, e, w) = in_any_units(problem, seed, time, decades)
    design = method(other)
    c = design.controller
    reads = np.concatenate([{"x": x, "w": w, "e": e, "y": e}[name] for name in c.inputs])
    D = u[:, None] * c.D / reads
    error = error_gain(problem, Controller(c.A / time, c.B / time / reads, u[:, None] * c.C, D, c.inputs, c.widths))
    return error * np.clip(orb.margins(design).disk / 1e-3, 1e-2, 1) if error > 1e-6 else error


@pytest.mark.slow_except("robust")
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=15)
@given(seed=seeds, time=times)
def test_a_dense_plant_in_any_units(method, seed, time):
    problem = random_problem(seed, S=block_diag(np.eye(2, k=1), rotation(2)))
    designed(METHODS[method], problem)
    assert designed(lambda _: regulates_in_other_units(METHODS[method], problem, seed, time), problem) < 1e-5


@pytest.mark.slow_except("feedforward", "decoupling")
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=10)
@given(seed=seeds, time=times, n=st.integers(1, 4))
def test_integrators_have_no_time_scale_but_their_signals(method, seed, time, n):
    plant = np.eye(n, k=1), np.eye(n)[-1], np.eye(n)[0]
    problem = orb.Problem.tracking(plant, orb.sinusoid(1) + orb.ramp(), orb.constant())
    assert regulates_in_other_units(METHODS[method], problem, seed, time, decades=3) < 1e-5


@pytest.mark.parametrize("method", ["feedforward", "observer", "robust"])
def test_a_signal_far_faster_than_the_plant_sets_the_pace(method):
    problem = orb.Problem.tracking((np.eye(4, k=1), np.eye(4)[-1], np.eye(4)[0]), orb.sinusoid(1e6))
    assert METHODS[method](problem).poles.real.max() < -1e5


@settings(max_examples=15)
@given(seeds, times)
def test_the_low_gain_regulator_in_any_units(seed, time):
    problem = orb.Problem.tracking(control.tf([1, 2], [1, 3, 3, 1]), orb.ramp() + orb.sinusoid(0.5))
    assert regulates_in_other_units(orb.design_low_gain_regulator, problem, seed, time) < 1e-6


@pytest.mark.slow
@settings(max_examples=15)
@given(seeds, times)
def test_a_pattern_and_a_friend_in_any_units(seed, time):
    problem = orb.Problem.tracking(([[0, 1, 0], [0, 0, 1], [0, -1, -1]], np.eye(3)[:, 1:], [1, 0, 0]), None, [1, None])
    p = in_any_units(problem, seed, time)[0]
    poles = orb.design_pattern(p, frequency=2 * time).poles / time
    assert poles[poles.real > -1e-9] == pytest.approx([-2j, 2j])
    assert np.linalg.eigvals(p.A - p.B @ orb.stabilizing_friend(p.A, p.B, p.C)).real.max() < 0


@given(seeds, times)
def test_jordan_chains_survive_any_units_of_w(seed, time):
    S = block_diag(np.eye(3, k=1), 0, np.kron(np.eye(2), rotation(300)) + np.eye(4, k=2), [[0, 1], [-1, 0]])
    w = 10 ** np.random.default_rng(seed).uniform(-8, 8, len(S))
    found = [mode for mode in modes(time * S * w / w[:, None]) if mode.value.imag >= 0]
    assert [(mode.multiplicity, mode.index) for mode in found] == [(4, 3), (1, 1), (2, 2)]
    assert [mode.value / time for mode in found] == pytest.approx([0, 1j, 300j])


@pytest.mark.parametrize("S", [[[1e-17, 1], [0, -1e-17]], [[1e-17, 1], [3e-17, 0]], [[0, 1], [1e-50, 0]]])
def test_rounding_does_not_split_a_ramp(S):
    assert [(mode.value, mode.index) for mode in modes(np.array(S))] == [(0, 2)]


@pytest.mark.slow
@given(seeds, st.sampled_from([1e-50, 1e-200]))
def test_dust_in_a_sparse_model_changes_no_verdict(seed, size):
    rng = np.random.default_rng(seed)
    shapes = {"A": (5, 5), "B": (5, 2), "C": (2, 5), "D": (2, 2)}
    clean = {name: rng.normal(size=shape) * (rng.random(shape) < 0.3) for name, shape in shapes.items()}
    clean["A"][0, 0] = clean["B"][0, 0] = clean["C"][0, 0] = 1.0
    dusty = {name: M + size * rng.normal(size=M.shape) * (rng.random(M.shape) < 0.4) for name, M in clean.items()}
    one, other = (orb.Problem.tracking(tuple(each.values()), [orb.sinusoid(1), 1]) for each in (clean, dusty))
    assert [a.holds for a in other.check()] == [a.holds for a in one.check()]
    assert orb.invariant_zeros(*dusty.values()).shape == orb.invariant_zeros(*clean.values()).shape


@pytest.mark.parametrize("entry", [1e-17, 1e-30, 1e-50])
def test_rounding_that_closes_a_cycle_does_not_weaken_it(entry):
    A = np.eye(4, k=-1) + entry * np.eye(4, k=3) - np.diag([2.0, 0, 0, 0])
    assert orb.Problem.tracking((A, np.eye(4)[0], np.eye(4)[0]), orb.sinusoid(1)).check()["stabilisable"].margin > 1e-2


def test_a_small_gain_is_no_zero():
    rates = np.arange(1.0, 25)
    lags = np.diag(rates[1:], -1) - np.diag(rates), np.eye(24)[0], np.eye(24)[-1]
    assert orb.solve_regulator(orb.Problem.tracking(lags, 1)).Gamma.item() == pytest.approx(1)
    fast = orb.solve_regulator(orb.Problem.tracking(control.tf([1], [1, 3, 3, 1]), orb.sinusoid(1e5)))
    assert fast.Gamma[0] @ [1, 1j] == pytest.approx((1e5j + 1) ** 3)
    weak = orb.Problem.tracking(([[-1, 0], [1e-18, -2]], [1, 0], [0, 1]), 1)
    assert orb.solve_regulator(weak).Gamma.item() == pytest.approx(2e18)


@pytest.mark.parametrize("method", [orb.design_robust_regulator, orb.design_low_gain_regulator])
@pytest.mark.parametrize("frequency", [1e-4, 1e-6])
def test_a_constant_beside_a_very_slow_sinusoid(method, frequency):
    problem = orb.Problem.tracking(control.tf([2], [1, 4, 3]), 1 + orb.sinusoid(frequency))
    assert error_gain(problem, method(problem).controller) < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("reference", [2 - orb.exponential(-3), orb.exponential(-3)])
def test_a_decaying_signal_may_sit_on_a_zero(method, reference):
    problem = orb.Problem.tracking(control.tf([1, 3], [1, 3, 2]), reference)
    run = orb.simulate(orb.closed_loop(problem, METHODS[method](problem)), 200, 1)
    assert abs(run["plant.e"][-1, 0]) < 1e-9
    with pytest.raises(orb.DesignError, match=r"zero at -3.* That signal decays"):
        orb.solve_regulator(problem)


@pytest.mark.slow
@settings(max_examples=15)
@given(seeds)
def test_a_polynomial_beside_a_slow_decay_in_any_coordinates(seed):
    T = orthogonal(np.random.default_rng(seed), 4)
    problem = orb.Problem(-2, 1, 1, T @ block_diag(np.eye(3, k=1), -0.02) @ T.T, Q=T @ [1, 0, 0, 1])
    design = orb.design_h2_regulator(problem)
    assert design.poles.real.max() < 0
    assert "modes kept         0\n" in str(design)


@pytest.mark.parametrize("method", [*METHODS.values(), orb.design_low_gain_regulator])
def test_numbers_that_overflow_are_refused_and_other_units_cure_it(method):
    A, B, C = np.array([[-1e149, 1e149], [1, -2e149]]), np.array([0, 1e149]), [1, 0]
    with pytest.raises(orb.DesignError, match=r"floating point.* units"):
        method(orb.Problem.tracking((A, B, C), 1))
    rescaled = orb.Problem.tracking((A / 1e149, B / 1e149, C), 1)  # Its unit of time is 1e-149 s.
    assert error_gain(rescaled, method(rescaled).controller) < 1e-12


@pytest.mark.parametrize("method", [*METHODS.values(), orb.design_low_gain_regulator])
def test_numbers_that_underflow_are_taken_for_zeros(method):
    refusals = []
    for size in (1e-300, 0.0):
        with pytest.raises(orb.DesignError, match="not stabilisable") as refusal:
            method(orb.Problem.tracking(([[-size, size], [1, -2 * size]], [0, size], [1, 0]), 1))
        refusals.append(str(refusal.value))
    assert refusals[0] == refusals[1]
