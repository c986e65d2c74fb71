import itertools

import control
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.linalg import block_diag

import orblocks as orb
from orblocks.analysis import closed_loop as module
from orblocks.timeresp.step_info import StepInfo
from tests.problems import coupled_lags_in_two_units, inverter, wave
from tests.support import assert_equal, error_gain, late_error, orthogonal, rotation, seeds
from tests.tuned import RECIPES

s = control.tf("s")
LAG = orb.Problem.tracking(1 / ((s + 1) * (s + 2) * (0.1 * s + 1)), reference=1)
BALL = (np.eye(4, k=1) * [0, 1, 7, 1], [0, 0, 0, 1], [1, 0, 0, 0])
WOOD_BERRY = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]]), np.array([[1, 3], [7, 3]])


def system(controller):
    return control.ss(controller.A, controller.B, controller.C, controller.D, controller.dt or 0)


def step_figures(design, T):
    """(settling time, overshoot) of a step on the first output, by python-control."""
    problem, t = design.problem, np.linspace(0, T, 20_001)
    e = control.forced_response(orb.to_control(design, problem), t, np.outer(problem.w0, t**0), squeeze=False)
    e = np.array(e.outputs)[: problem.p]
    size = np.linalg.norm(e, axis=0)
    return t[np.flatnonzero(size > 0.02 * size.max())[-1]], max(-(e[0] / e[0, 0]).min(), 0)


def random_stable(seed, m=2, p=2, S=None, feedthrough=0):
    rng = np.random.default_rng(seed)
    A = -np.diag(rng.uniform(0.3, 3, 4)) + np.triu(rng.normal(size=(4, 4)), 1)
    T, S = orthogonal(rng, 4), block_diag(0, rotation(0.5)) if S is None else S
    shapes = {"B": (4, m), "C": (p, 4), "P": (4, len(S)), "Q": (p, len(S)), "w0": len(S)}
    drawn = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    return orb.Problem(A=T @ A @ T.T, S=S, D=feedthrough * rng.normal(size=(p, m)), **drawn)


def test_the_margin_is_the_one_that_python_control_finds():
    design = orb.design_regulator(LAG, margin=1.3)
    loop = -control.ss(LAG.A, LAG.B, LAG.C, 0) * system(design.controller)[0, 0]
    assert control.disk_margins(loop, np.geomspace(1e-2, 1e3, 3000))[0] == pytest.approx(design.margin, rel=1e-3)
    assert design.margin >= 1.3


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds)
def test_it_is_robust_with_feedthrough_and_spare_inputs(seed):
    problem = random_stable(seed, m=3, feedthrough=seed % 2)
    design, rng = orb.design_regulator(problem), np.random.default_rng(seed)
    # Every entry of the plant is off by up to 10 %, and the signals enter in any other way.
    plant = {name: getattr(problem, name) * rng.uniform(0.9, 1.1, getattr(problem, name).shape) for name in "ABCD"}
    signals = {name: rng.normal(size=getattr(problem, name).shape) for name in "PQ"}
    assert error_gain(problem.replace(**plant, **signals), design.controller) < 1e-7
    # A margin of 0.5 allows each actuator a gain from 0.6 to 1.67.
    for gains in itertools.product([0.61, 1.64], repeat=problem.m):
        assert error_gain(problem.replace(B=problem.B * gains, D=problem.D * gains), design.controller) < 1e-7
    assert not design.controller.D[:, : problem.p].any()  # its gain on the sensors falls


@pytest.mark.slow
@pytest.mark.parametrize(
    "reference",
    [
        orb.polynomial([1, 1, 0.1]),
        orb.exponential(0.3) + orb.sinusoid(1, growth=0.1),
        1 + orb.sinusoid(1e-5) + orb.sinusoid(2e-5),
        1 + orb.sinusoid(40),
        orb.harmonics(0.5, np.ones(8)),
    ],
    ids=["parabola", "growing", "clustered", "fast", "harmonics"],
)
def test_any_exosystem(reference):
    problem = orb.Problem.tracking(1 / ((s + 1) * (s + 2)), reference)
    design = orb.design_regulator(problem)
    assert error_gain(problem.replace(B=1.2 * problem.B), design.controller) < 1e-7
    assert design.margin >= 0.5


@pytest.mark.slow
def test_a_signal_that_decays_at_a_zero_is_no_obstacle():
    design = orb.design_regulator(orb.Problem.tracking((s + 1) / ((s + 2) * (s + 3)), 1 - orb.exponential(-1)))
    assert design.margin >= 0.5
    assert design.settling_time < 10


@pytest.mark.slow
@pytest.mark.parametrize("asked", [{}, {"settling_time": 20, "overshoot": 0.05}])
@settings(max_examples=4)
@given(seeds)
def test_the_same_plant_in_other_units_gives_as_good_a_loop(asked, seed):
    """The optimiser's path is sensitive to rounding, so the gains may differ. test_starts.py holds the starts."""
    problem, other, _, scaled = coupled_lags_in_two_units(seed, asked)
    first, second = orb.design_regulator(problem, **asked), orb.design_regulator(other, **scaled)
    assert second.margin == pytest.approx(first.margin, rel=0.05)
    assert second.peak_sensitivity == pytest.approx(first.peak_sensitivity, rel=0.05)


@pytest.mark.slow
def test_overshoot_is_taken_out_of_a_loop_with_two_integrators():
    problem = orb.Problem.tracking(1 / (s * (s + 1)), reference=2)
    plain = orb.design_regulator(problem.replace(R=0 * problem.R), settling_time=5)
    filtered = orb.design_regulator(problem, settling_time=5, overshoot=0)
    assert (plain.controller.inputs, filtered.controller.inputs) == (("e",), ("e", "r"))
    assert step_figures(filtered, 60)[1] <= 1e-4 < step_figures(plain, 60)[1]
    assert abs(orb.to_control(filtered, problem.replace(A=1.2 * problem.A, B=0.8 * problem.B))(0)[0, 0]) < 1e-9


@pytest.mark.slow
def test_a_late_step_is_timed_from_its_start():
    late = orb.Problem.tracking(1 / (s * (s + 1)), reference=3 + orb.constant(-2).starting(50))
    assert 2.5 < orb.design_regulator(late, settling_time=5, overshoot=0.02).settling_time <= 5


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("order", [1, 2])
def test_the_order_is_kept_to(order):
    design = orb.design_regulator(LAG, order=order, margin=0.5)
    assert len(design.controller.A) <= order
    assert step_figures(design, 200)[0] < 20


@pytest.mark.slow
def test_wood_and_berrys_column_holds_on_the_exact_delays():
    gains, lags, delays = WOOD_BERRY
    plant = control.tf(gains[..., None].tolist(), np.stack([lags, lags**0], axis=-1).tolist())
    design = orb.design_regulator(orb.Problem.tracking(plant, [1, 0], delay=delays))
    h, law = 0.02, control.c2d(system(design.controller), 0.02)
    x, z, u = np.zeros((2, 2)), np.zeros(law.nstates), np.zeros((10_000, 2))
    for k in range(len(u)):  # with 1.5 times the gain, and the delays as shifts
        e = x.sum(axis=1) - [1, 0]
        v = np.append(e, [1, 0])[: law.ninputs]  # it may read r too
        u[k], z = law.C @ z + law.D @ v, law.A @ z + law.B @ v
        x += (1 - np.exp(-h / lags)) * (1.5 * gains * u[k - (delays / h).round().astype(int), [0, 1]] - x)
    assert np.abs(e).max() < 1e-3
    assert design.margin >= 0.5
    assert "Padé approximants of order 5" in str(design)


def test_a_large_plant_gets_a_small_regulator_that_is_verified_on_the_whole():
    n = 150
    A = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) * n**2
    problem = orb.Problem.tracking((A, np.arange(n) < 30, np.arange(n) == 90), 1 + orb.sinusoid(6))
    design = orb.design_regulator(problem)
    assert len(design.controller.A) <= 8
    assert len(design.poles) == n + len(design.controller.A)
    assert design.margin >= 0.5
    assert error_gain(problem, design.controller) < 1e-8


@pytest.mark.slow
def test_a_missing_sensor_is_named_and_supplying_it_cures():
    problem = orb.Problem.tracking(BALL, 1)
    asked = {"settling_time": 3, "margin": 1.1, "noise_gain": 30}
    with pytest.raises(orb.DesignError, match=r"was not found.*a margin of 0\.\d.*a sensor is missing"):
        orb.design_regulator(problem, **asked)
    assert orb.design_regulator(problem.replace(Cm=np.eye(4)), **asked).margin >= 1.1


@pytest.mark.slow
@pytest.mark.filterwarnings("error::orblocks.errors.MarginWarning")
def test_a_margin_that_was_asked_for_draws_no_warning():
    assert orb.design_regulator(orb.Problem.tracking(BALL, 1), margin=0.1).margin >= 0.1


@pytest.mark.slow_for("problem0-*", "problem1-*", "problem2-*")
@pytest.mark.parametrize(
    ("problem", "asked", "message"),
    [
        (
            orb.Problem.tracking((1 - s) / (s + 1) ** 2, 1),
            {"settling_time": 0.01, "margin": 0.5, "order": 3},
            "unstable zero at 1 ",
        ),
        (
            orb.Problem.tracking(1 / (s + 1), 1, delay=2),
            {"settling_time": 2.1, "order": 1},
            "settles in.*the delay of 2 ",
        ),
        (LAG, {"settling_time": 1.2, "dt": 0.5, "latency": 2, "order": 3}, "the sampled input acts 1.25 late"),
        (orb.Problem.tracking(1 / (s + 1), 1 + orb.sinusoid(1)), {"order": 2}, "model alone has 3 states"),
        (orb.Problem.tracking(1 / (s + 1), orb.sinusoid(40)), {"dt": 0.1}, "±40j .* half the sampling rate"),
        (orb.Problem.tracking(1 / (s + 1), orb.harmonics(1, np.ones(101))), {}, "202 states.*up to 200"),
        (orb.Problem.tracking(s / (s + 1) ** 2, 1), {}, "zero at 0"),
    ],
)
def test_what_cannot_be_had_is_refused_with_its_obstacle(problem, asked, message):
    with pytest.raises(orb.DesignError, match=message):
        orb.design_regulator(problem, **asked)


def test_nothing_is_returned_on_the_word_of_the_search(monkeypatch):
    monkeypatch.setattr(module, "response", lambda *_: StepInfo(1, 0, 11, 0))
    with pytest.raises(orb.DesignError, match=r"not found.*settling_time=10"):
        orb.design_regulator(LAG, settling_time=10, order=1)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"overshoot": 5}, "such as 0.05"),
        ({"overshoot": -0.1}, "overshoot"),
        ({"margin": 45}, "28° of phase"),
        ({"settling_time": 0}, "positive"),
        ({"order": 1.5}, "whole number"),
        ({"latency": 1}, "needs dt="),
        ({"dt": 0.1, "latency": 0.05}, "whole samples"),
    ],
)
def test_a_malformed_specification_is_refused(asked, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.design_regulator(LAG, **asked)


@pytest.mark.slow
@pytest.mark.parametrize("latency", [0, 1])
def test_on_a_clock_the_margin_is_that_of_the_sampled_loop(latency):
    plant, dt = 1 / (s * (s + 1)), 0.1
    problem = orb.Problem.tracking(plant, 1, orb.sinusoid(2))
    design = orb.design_regulator(problem, dt=dt, latency=latency, settling_time=8, overshoot=0.3)
    z = np.exp(1j * np.linspace(1e-3, np.pi, 50_001))
    loop = -control.c2d(plant, dt)(z) * system(design.controller)(z, squeeze=False)[0, 0] / z**latency
    assert design.margin == pytest.approx(1 / np.abs(1 / (1 + loop) - 0.5).max(), rel=1e-4)
    assert design.margin >= 0.5
    own = np.linalg.eigvals(design.controller.A)
    assert max(np.abs(own - np.exp(mode * dt)).min() for mode in (0, 2j)) < 1e-13


@pytest.mark.slow
def test_a_problem_without_sizes_is_timed_on_unit_signals():
    problem = orb.Problem(-1, 1, 1, 0, Q=-1)
    design = orb.design_regulator(problem, settling_time=0.3)
    assert design.problem is problem
    assert 0.15 < orb.compare({"d": design}, problem.replace(w0=5)).rows[0]["settling_time"] <= 0.3


@pytest.mark.slow
def test_a_signal_that_is_over_at_once_needs_no_internal_model():
    design = orb.design_regulator(orb.Problem.tracking(1 / (s + 1), orb.exponential(-50)))
    row = orb.compare({"d": design}).rows[0]
    assert (row["status"], row["steady_error"]) == ("ok", 0)


@pytest.mark.slow_except("asked2")
@pytest.mark.parametrize("asked", [{}, {"dt": 0.005}, {"settling_time": 1}])
def test_signals_that_die_out_by_themselves_do_not_leave_a_dead_controller_with_slow_poles(asked):
    problem = orb.Problem(A=-10, B=20, C=1, S=-40, Q=-1, w0=1)
    design = orb.design_regulator(problem, **asked)
    assert design.noise_gain > 0.01
    assert design.poles.real.max() < -1


@pytest.mark.slow
@pytest.mark.parametrize("method", [orb.design_regulator, orb.design_pid])
@pytest.mark.parametrize("asked", [{}, {"dt": 1e-3}, {"settling_time": 2}, {"peak_sensitivity": 1.4, "noise_gain": 10}])
def test_feedthrough_does_not_lure_the_loop_to_an_infinite_bandwidth(method, asked):
    design = method(orb.Problem.tracking((s + 2) / (s + 1), 1), **asked)
    assert design.load_error > 0.01  # the gains on r may make the set point immediate, but no load
    assert orb.margins(design).delay > 0.01


@pytest.mark.slow
def test_the_inverter_holds_its_harmonics_at_ten_kilohertz():
    design = orb.design_regulator(inverter(), dt=1e-4, latency=1, settling_time=0.1, margin=0.5)
    assert late_error(design, round(30 / -design.poles.real.max(), 2), 1e-4) < 1e-7
    assert orb.compare({"10 kHz": design}).rows[0]["settling_time"] <= 0.1
    assert orb.margins(design).disk >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("latency", [0, 1])
def test_on_a_clock_and_with_feedthrough_the_error_vanishes_as_it_is_read(latency):
    design = orb.design_regulator(wave(feedthrough=0.3), dt=0.05, latency=latency)
    assert late_error(design, 100, 0.05) < 1e-8
    assert "none at the samples" in str(design)


@pytest.mark.slow_except("PID", "adaptive, a set")
@pytest.mark.parametrize(
    "name", ["PID", "table of a saw", "adaptive, a set", "regulator for a box", "clocked PID for a box"]
)
def test_a_design_that_has_just_been_tuned_comes_back_from_its_file(name, tmp_path):
    design = RECIPES[name]()
    orb.save(design, tmp_path / "design.json")
    loaded = orb.load_design(tmp_path / "design.json")
    assert_equal(loaded, design)
    assert repr(loaded) == repr(design)
