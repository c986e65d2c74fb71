"""What the tuner does well without being asked: the load, the peak input, and the place beside a PID."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orblocks as orb
from benchmarks.random_loops import CLEARLY_WORSE, SPECIFICATIONS, both_rows, random_loop, ranking_cost
from tests.support import seeds

s = control.tf("s")


def after_a_load(plant, design, T):
    """(the times, the size of the output) after a unit step at the input, by python-control."""
    t, loop = np.linspace(0, T, 10_001), control.feedback(control.ss(plant), orb.to_control(design)[0, 0], sign=1)
    return t, np.abs(control.step_response(loop, t).outputs)


@pytest.mark.slow
@settings(max_examples=60)
@given(seeds, st.sampled_from(SPECIFICATIONS))
def test_the_regulator_is_never_clearly_worse_than_the_pid(seed, names):
    problem, bounds = random_loop(seed)
    if rows := both_rows(problem, {name: bounds[name] for name in names}):
        assert ranking_cost(rows[0]) < ranking_cost(rows[1]) + CLEARLY_WORSE
        assert (rows[0]["margin"] >= 0.5) >= (rows[1]["margin"] >= 0.5) or "peak_sensitivity" in names
        assert rows[0]["load_error"] < 1.5 * rows[1]["load_error"]


@pytest.mark.slow_except("design_pid-integrator")
@pytest.mark.parametrize(
    "plant", [2 / (s * (0.5 * s + 1)), 3 / ((10 * s + 1) * (0.2 * s + 1))], ids=["integrator", "lag"]
)
@pytest.mark.parametrize("method", [orb.design_regulator, orb.design_pid])
def test_a_settling_time_with_a_noise_gain_leaves_no_slow_tail(method, plant):
    problem = orb.Problem.tracking(plant, 1)
    design = method(problem, settling_time=8, noise_gain=4)
    t, size = after_a_load(plant, design, 100)
    assert t[size > 0.02 * size.max()][-1] < 2 * 8
    assert design.margin > 0.95
    assert design.load_error < 1.3 * method(problem, noise_gain=4, margin=1).load_error


@pytest.mark.slow_except("design_regulator")
@pytest.mark.parametrize("method", [orb.design_regulator, orb.design_pid])
def test_a_set_point_does_not_kick_the_input_with_the_gain_that_a_load_gets(method):
    plant = 0.5 / ((2 * s + 1) * (0.05 * s + 1))
    design = method(orb.Problem.tracking(plant, 1), noise_gain=60, peak_sensitivity=1.5)
    K, t = orb.to_control(design), np.linspace(0, 3, 6001)
    u = control.step_response(control.feedback(1, K[0, 0] * plant, sign=1) * (K[0, 1] - K[0, 0]), t).outputs
    assert design.noise_gain > 59
    assert design.peak_input == pytest.approx(np.abs(u).max(), rel=1e-3)
    assert design.peak_input < 60 / 3


@pytest.mark.slow
def test_the_heaviest_plant_of_a_set_does_not_excuse_a_jump_of_the_input_on_the_others():
    plants = orb.PlantSet(
        lambda mass=1.0: orb.Problem.tracking(1 / ((mass * s + 1) * (0.05 * s + 1)), 1), mass=(0.5, 4)
    )
    designs = {
        method.__name__: method(plants, settling_time=10, noise_gain=10)
        for method in (orb.design_regulator, orb.design_pid)
    }
    regulator, pid = orb.compare(designs, plants.nominal).rows
    assert regulator["peak_input"] < 1.5 * pid["peak_input"]


@pytest.mark.slow
def test_the_reference_is_read_only_where_that_pays_or_is_asked_for():
    lag, integrator = (orb.Problem.tracking(1 / ((s + pole) * (0.1 * s + 1)), 1) for pole in (1, 0))
    assert orb.design_regulator(lag, settling_time=3).controller.inputs == ("e",)
    assert orb.design_regulator(lag, noise_gain=10).controller.inputs == ("e", "r")
    assert orb.design_regulator(lag.replace(R=0 * lag.R), noise_gain=10).controller.inputs == ("e",)
    assert orb.design_regulator(integrator).overshoot < 0.1


@pytest.mark.slow
def test_a_mode_that_only_a_further_sensor_shows_is_not_left_to_drift():
    """The force of a reaction mass shows in e, and its position only in y."""
    A = [[0, 1, 0, 0], [-1, -0.1, 0, 0], [0, 0, 0, 1], [0.2, 0, 0, 0]]
    plant, force = (A, [0, -0.2, 0, 1], [1, 0, 0, 0]), [0, 1, 0, 0]
    problem = orb.Problem.tracking(plant, None, orb.sinusoid(2.5), force, Cm=np.eye(4)[[2]])
    assert orb.design_regulator(problem).poles.real.max() < -0.02


def chain(masses, damping):
    springs = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * springs, np.eye(masses)], [-springs, -damping * np.eye(masses)]])
    return orb.Problem.tracking((A, np.eye(2 * masses)[-1], np.eye(2 * masses)[0]), 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::orblocks.errors.MarginWarning")
@pytest.mark.parametrize(
    ("masses", "damping", "dt"), [(8, 1e-5, None), (9, -1e-3, None), (8, -1e-3, 0.02), (24, 1e-5, None)]
)
def test_many_light_resonances_are_held_at_least_as_well_as_by_the_robust_regulator(masses, damping, dt):
    problem = chain(masses, damping)
    robust = orb.design_robust_regulator(problem)
    peer = orb.margins(robust.sampled(dt) if dt else robust).disk
    assert orb.design_regulator(problem, dt=dt).margin >= 0.99 * min(peer, 0.5)


def test_a_refusal_shows_the_miss_however_small(monkeypatch):
    monkeypatch.setattr("orblocks.analysis.margins.LoopMargins.peak_sensitivity", 1.40003)
    monkeypatch.setattr("orblocks.design.tuning.settings.MOST_CHECKS", 1)
    with pytest.raises(orb.DesignError, match=r"misses peak_sensitivity=1\.4 \(it has 1\.40003\)"):
        orb.design_pid(orb.Problem.tracking(1 / (s + 1), 1), False, peak_sensitivity=1.4)


@pytest.mark.slow
def test_a_cancelled_pole_that_rounding_takes_for_an_unstable_one_is_named():
    slow = [1, 1e-8]
    problem = orb.Problem.tracking((slow, np.polymul(slow, [1e-10, 2e-5, 1])), 1)
    with pytest.raises(orb.DesignError, match=r"pole at -1e-08 .*problem\.minimal\(\)"):
        orb.design_regulator(problem)
    assert orb.design_regulator(problem.minimal()).margin >= 0.5


@pytest.mark.slow
def test_a_delay_far_shorter_than_a_sample_is_no_obstacle():
    problem = orb.Problem.tracking(1 / (s * (20 * s + 1)), 1, delay=3e-6)
    assert orb.design_pid(problem, dt=1, margin=1.2).margin >= 1.2


@pytest.mark.slow
def test_a_pid_that_follows_a_table_is_not_softened_against_a_step():
    plant, asked = ([2], [120, 1]), {"noise_gain": 5, "peak_sensitivity": 1.5, "dt": 1}
    references = {"table": orb.table([0, 100, 400, 700], [0, 0, 60, 60]), "step": 60}
    problems = {name: orb.Problem.tracking(plant, reference, delay=15) for name, reference in references.items()}
    study = orb.compare(
        {name: orb.design_pid(problem, **asked) for name, problem in problems.items()}, problems["table"]
    )
    assert study.rows[0]["peak_error"] < 0.9 * study.rows[1]["peak_error"]
