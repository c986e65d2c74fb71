"""Logs under feedback or under a load: the model is good enough for a PID on the true plant, or there is a refusal."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from hypothesis import given, settings

import orblocks as orb
from benchmarks.closed_loops import KINDS, experiment
from orblocks.cli import main
from tests.identification.test_identify import noisy, simulated, steps
from tests.support import SHARED, seeds, shared

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEPS = np.repeat([0.0, 3, -1, 2, 0], 300)
REFUSAL = "shows the controller and not the plant. Log again while you step the set point"


def loop(r=STEPS, num=(2,), den=(400, 50, 1), delay=4, gains=(1.5, 0.04, 0), noise=0.02, wander=0.01, limit=np.inf):
    """The log of a plant under a PID, about u = 30 and y = 50, with a load that wanders by this much a sample."""
    rng, (kp, ki, kd) = np.random.default_rng(0), gains
    b, a, _ = scipy.signal.cont2discrete((num, den), 1)
    A, B, C, _ = scipy.signal.tf2ss(b[0][1:], a)
    x, u, y, total, load = np.zeros(len(A)), np.zeros(len(r)), np.zeros(len(r)), 0.0, 0.0
    for k in range(len(r)):
        y[k], load = C[0] @ x + noise * rng.normal(), 0.99 * load + wander * rng.normal()
        wanted = kp * (r[k] - y[k]) + total - kd * (y[k] - y[k - 1])
        u[k] = np.clip(wanted, -limit, limit)
        total += ki * (r[k] - y[k]) * (u[k] == wanted)
        x = A @ x + B[:, 0] * (u[k - delay] * (k >= delay) + load)
    return pd.DataFrame({"time": np.arange(len(r)), "u": 30 + u, "y": 50 + y})


def assert_holds_the_true_plant(plant, num, den, delay):
    pid = orb.design_pid(orb.Problem.tracking(plant, 1), dt=1)
    assert orb.margins(pid, orb.Problem.tracking((num, den), 1, delay=delay)).stable


@pytest.mark.slow
@settings(max_examples=40)
@given(seeds)
def test_a_pid_for_the_model_holds_the_true_plant_or_the_log_is_refused(seed):
    made = experiment(seed)
    try:
        plant = orb.identify(made.log, "u", "y")
    except orb.ModelError as error:
        assert REFUSAL in str(error)
    else:
        assert_holds_the_true_plant(plant, made.num, made.den, made.delay)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_steps_on_the_controllers_output_are_enough_and_a_load_is_not(kind):
    made = experiment(0, kind, "dither")
    assert_holds_the_true_plant(orb.identify(made.log, "u", "y"), made.num, made.den, made.delay)
    with pytest.raises(orb.ModelError, match=REFUSAL):
        orb.identify(experiment(0, kind, "a load step").log, "u", "y")


def with_gaps(y):
    return y.mask(y.index.isin([*range(400, 460), 900, 901, 1200]))


LOGS = {
    "plain": loop,
    "without noise": lambda: loop(noise=0, wander=0),
    "one short step": lambda: loop(np.repeat([0.0, 3], [11, 139])),
    "saturating": lambda: loop(limit=2),
    "proportional": lambda: loop(gains=(1.5, 0, 0)),
    "nearly oscillating": lambda: loop(gains=(4, 0.12, 0)),
    "a coarse input": lambda: loop().assign(u=lambda log: (4 * log.u).round() / 4),
    "with gaps": lambda: loop().assign(y=lambda log: with_gaps(log.y)),
    "every other output": lambda: loop().assign(y=lambda log: log.y[::2]),
    "a wild first reading": lambda: loop().assign(y=lambda log: log.y.mask(log.index == 0, 85)),
    "long": lambda: loop(np.repeat(np.random.default_rng(1).uniform(-3, 3, 300), 200)),
}


@pytest.mark.slow_except("plain", "with gaps")
@pytest.mark.parametrize("name", LOGS)
def test_steps_of_the_set_point_show_the_plant(name):
    plant = orb.identify(LOGS[name](), "u", "y")
    assert plant.gains.item() == pytest.approx(2, rel=0.08)
    assert np.sort(-1 / plant.poles(0).real) == pytest.approx([10, 40], rel=0.15)
    assert plant.delay.item() == pytest.approx(4, abs=1.2)
    assert plant.y[0] - 50 == pytest.approx(2 * (plant.u[0] - 30), abs=0.2)
    assert "taken under feedback" in str(plant) and plant.fit[0] > 90 and plant.validation_fit[0] > 85


@pytest.mark.slow
def test_an_output_that_is_logged_more_coarsely_than_the_controller_saw_it_still_gives_a_pid():
    """The input then tells of the output's lost digits, which shortens the model's delay."""
    assert_holds_the_true_plant(orb.identify((4 * loop()).round() / 4, "u", "y"), [2], [400, 50, 1], 4)


@pytest.mark.slow
def test_the_rest_before_one_early_step_shows_the_gain():
    plant = orb.identify(loop(np.repeat([0.0, 3], [30, 870]), [0.7], [40, 1], noise=0.015, wander=0.04), "u", "y")
    assert plant.gains.item() == pytest.approx(0.7, rel=0.1)


def test_an_unstable_plant_is_found_and_said():
    log = loop(STEPS / 10, [-0.01], [1, 0, -0.01], 0, (-3, -0.03, -20), noise=0.002, wander=0.001)
    plant = orb.identify(log, "u", "y")
    assert np.sort(plant.poles(0).real) == pytest.approx([-0.1, 0.1], rel=0.05)
    assert plant.gains.item() == pytest.approx(1, rel=0.05)
    assert "an unstable pole at 0." in str(plant) and "s ahead" in plant.figure().axes[0].get_title()


def steady(**more):
    return loop(np.zeros(1500), wander=0.1, **more)


STEADY = {
    "PI": steady,
    "P": lambda: steady(gains=(1.5, 0, 0)),
    "PD": lambda: steady(gains=(1.5, 0, 8)),
    "short": lambda: steady()[:50],
    "a slow logger": lambda: steady()[::5],
    "a measured input": lambda: steady().assign(u=lambda log: noisy(log.u, 0.2)),
    "a coarse output": lambda: steady().assign(y=lambda log: (4 * log.y).round() / 4),
    "P and a coarse output": lambda: steady(gains=(1.5, 0, 0)).assign(y=lambda log: (4 * log.y).round() / 4),
    "a late output": lambda: steady().assign(y=lambda log: log.y.shift().bfill()),
    "a ramp": lambda: loop(np.arange(1500) / 100),
    "starting at its step": lambda: loop(np.full(400, 3.0)),
}


@pytest.mark.slow_except("PI", "PD", "short")
@pytest.mark.parametrize("name", STEADY)
def test_a_log_that_shows_only_the_controller_is_refused(name):
    with pytest.raises(orb.ModelError, match=REFUSAL):
        orb.identify(STEADY[name](), "u", "y")


@pytest.mark.slow
def test_two_coupled_loops_are_told_apart():
    rng, gains = np.random.default_rng(0), np.array([[2, 0.8], [-0.5, 1.5]])
    r, lags = np.array([steps(2000, 130, 1), steps(2000, 170, 2)]).T, np.exp(-1 / np.array([15, 30]))
    x, total, u, y = np.zeros(2), np.zeros(2), np.zeros((2000, 2)), np.zeros((2000, 2))
    for k in range(2000):
        y[k] = x + 0.01 * rng.normal(size=2)
        total += 0.04 * (r[k] - y[k])
        u[k] = r[k] - y[k] + total
        x = lags * x + (1 - lags) * (gains @ u[k - 2]) + 0.003 * rng.normal(size=2)
    plant = orb.identify(dict(zip("abpq", np.hstack([u, y]).T, strict=True)), ["a", "b"], ["p", "q"], dt=1)
    assert np.allclose(plant.gains, gains, atol=0.08) and np.allclose(plant.delay, 2, atol=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "u", [np.random.default_rng(0).normal(size=1000), np.sign(steps(1000, 3))], ids=["noise", "PRBS"]
)
def test_a_feedthrough_is_not_taken_for_a_controller(u):
    plant = orb.identify({"u": u, "y": noisy(simulated([5, 1], [10, 1], u, 1))}, "u", "y", dt=1)
    assert (plant.gains.item(), plant.D.item()) == pytest.approx((1, 0.5), rel=0.02)


@pytest.mark.slow
def test_a_wandering_load_leaves_a_double_integrator():
    rng, u = np.random.default_rng(0), np.r_[np.zeros(30), np.ones(10), np.tile(np.repeat([-1.0, 1], 20), 8)]
    tilt = scipy.signal.lfilter([0.025], [1, -0.97], rng.normal(size=len(u)))
    y = simulated([0.14], [1, 0, 0], u + tilt, 1, 2) + rng.normal(0, 1.5, len(u))
    plant = orb.identify({"u": 100 + u, "y": y}, "u", "y", dt=1)
    assert (plant.poles(0).tolist(), plant.gains.item(), plant.u[0]) == ([0, 0], np.inf, pytest.approx(100, abs=0.2))
    assert plant.slopes.item() == pytest.approx(0.14, rel=0.15) and "2 integrators, gain 0.1" in str(plant)


@pytest.mark.slow
@pytest.mark.parametrize("u", [10.0 * (np.arange(500) >= 30), 10 * steps(500, 90)], ids=["one step", "steps"])
def test_a_step_of_the_load_does_not_become_further_poles(u):
    y = simulated([2], [40, 1], u - u[0] + 3.0 * (np.arange(500) >= 250), 1) + np.random.default_rng(0).normal(
        0, 0.1, 500
    )
    plant = orb.identify({"u": u, "y": y}, "u", "y", dt=1)
    assert (plant.gains.item(), -1 / plant.A.item()) == pytest.approx((2, 40), rel=0.1)


@pytest.mark.slow_except("0-1")
@pytest.mark.parametrize(("first", "count"), [(0, 1), (0, 3), (-2, 2)])
def test_wild_readings_at_an_end_are_left_out(first, count):
    u = 50.0 * (np.arange(300) >= 20)
    y = 21 + noisy(simulated([0.2], [60, 1], u, 1, 15))
    y[np.arange(first, first + count)] = 23 if first else 85
    with pytest.warns(UserWarning, match=f"y jumps away from its neighbours in {count} row"):
        plant = orb.identify({"u": u, "y": y}, "u", "y", dt=1)
    assert (plant.y[0], plant.gains.item(), plant.delay.item()) == pytest.approx((21, 0.2, 15), rel=0.02)


def test_a_log_that_starts_at_its_step_takes_the_input_before_it(tmp_path, capsys):
    u = np.full(200, 50.0)
    pd.DataFrame({"u": u, "y": 35 + noisy(simulated([0.7], [30, 1], u - 20, 1, 5))}).to_csv(tmp_path / "log.csv")
    line = ["identify", str(tmp_path / "log.csv"), "--inputs", "u", "--outputs", "y", "--dt", "1"]
    assert main(line) == 2 and "earlier value with --before" in capsys.readouterr().err
    assert main([*line, "--before", "20", "--out", str(tmp_path / "oven.toml")]) == 0
    problem = orb.load(tmp_path / "oven.toml", reference=1)
    A, B, C = (problem.stated()[name].item() for name in "ABC")
    assert (problem.operating_u[0], problem.operating_y[0], -C * B / A) == pytest.approx((20, 35, 0.7), rel=0.01)


@pytest.mark.slow
def test_the_same_holds_under_feedback():
    plant = orb.identify(loop(np.full(400, 3.0)), "u", "y", before=30)
    assert (plant.u[0], plant.y[0]) == pytest.approx((30, 50), abs=0.05)
    assert_holds_the_true_plant(plant, [2], [400, 50, 1], 4)


@pytest.mark.slow
def test_the_summary_shows_a_zero_that_nearly_cancels_a_slow_pole():
    u = 1.0 * (np.arange(1000) >= 30)
    plant = orb.identify({"u": u, "y": noisy(simulated([200, 1], np.polymul([230, 1], [7, 1]), u, 1))}, "u", "y", dt=1)
    assert float(str(plant).split("which is a lead of ")[1].split()[0]) == pytest.approx(200, rel=0.1)


@pytest.mark.slow
def test_a_short_log_of_two_heaters_gets_the_order_that_fits():
    shared("benchmark/puma.json")
    log, inputs = pd.read_csv(SHARED / "logs" / "two_heaters.txt")[:85], ["Heater 1", "Heater 2"]
    chosen, third = (orb.identify(log, inputs, "Temperature 2", order=order) for order in (None, 3))
    assert chosen.fit[0] > third.fit[0] - 1
