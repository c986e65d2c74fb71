"""Models from logs: measured ones, and ones that scipy simulates from a known plant."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import orblocks as orb
from orblocks.cli import main
from tests.codegen.compiled import Compiled, close_loop
from tests.support import SHARED, shared


def steps(count, every, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, count // every + 1), every)[:count]


def simulated(num, den, u, dt, delay=0):
    """The samples of a continuous plant under a held input, with a delay in samples."""
    b, a, _ = scipy.signal.cont2discrete((num, den), dt)
    return scipy.signal.lfilter(b.ravel(), a, np.pad(u, (delay, 0))[: len(u)])


def noisy(y, level=0.01, seed=1):
    return y + level * np.std(y) * np.random.default_rng(seed).normal(size=len(y))


def response(plant, frequency):
    problem = orb.Problem.tracking(plant)
    at = np.exp(1j * frequency * plant.dt) if plant.dt else 1j * frequency
    return problem.C @ np.linalg.solve(at * np.eye(problem.n) - problem.A, problem.B) + problem.D


@pytest.mark.slow
@pytest.mark.parametrize(
    ("num", "den", "delay"),
    [([2], [8, 1], 7), ([-3], [40, 13, 1], 3), ([1], [4, 0.6, 1], 0), ([-6, 1], [24, 10, 1], 0)],
    ids=["a lag", "two lags", "a resonance", "an inverse response"],
)
def test_order_delay_operating_point_and_initial_state_are_found(num, den, delay):
    u, dt = steps(2400, 60), 0.5
    y = noisy(simulated(num, den, u, dt, delay))[430:]  # the log begins within a transient
    plant = orb.identify({"t": dt * np.arange(len(y)), "u": 40 + u[430:], "y": 300 + y}, "u", "y")
    assert (len(plant.A), plant.dt) == (len(den) - 1, None)
    assert plant.delay.item() == pytest.approx(delay * dt, abs=1.01 * dt * (len(den) > 2) + 0.01)
    for frequency in (0, 0.1, 0.4):
        s = 1j * frequency
        wanted = np.polyval(num, s) / np.polyval(den, s) * np.exp(-s * delay * dt)
        assert abs(response(plant, frequency).item() - wanted) < 0.02 * abs(num[-1])
    assert plant.y[0] == pytest.approx(300 + num[-1] * (plant.u[0] - 40), abs=0.02)
    assert plant.fit[0] > 98.5


@pytest.mark.slow
def test_several_inputs_and_outputs_have_their_own_gains_and_delays():
    u = np.array([steps(1500, 70, 1), steps(1500, 110, 2)])
    gains, delays, lags = np.array([[2, -1], [0.5, 3]]), np.array([[2, 12], [9, 0]]), (10, 25)
    y = [sum(simulated([gains[i, j]], [lags[i], 1], u[j], 1, delays[i, j]) for j in (0, 1)) for i in (0, 1)]
    log = pd.DataFrame({"a": u[0], "b": u[1], "p": noisy(y[0]), "q": noisy(y[1])})
    plant = orb.identify(log, ["a", "b"], ["p", "q"], dt=1)
    assert np.allclose(plant.gains, gains, atol=0.02)
    assert np.allclose(plant.delay, delays, atol=0.3)
    assert orb.design_regulator(orb.Problem.tracking(plant, [1, 0])).margin >= 0.5


def test_a_pole_on_the_negative_axis_gives_a_discrete_plant():
    u = steps(800, 2)
    y = scipy.signal.lfilter([0, 0, 0, 0.4, 0.1], np.poly([0.8, -0.6]), u)
    plant = orb.identify({"u": u, "y": noisy(y)}, "u", "y", dt=0.1)
    assert (plant.dt, plant.delay.item()) == (0.1, 2)
    assert np.sort(np.linalg.eigvals(plant.A)) == pytest.approx([-0.6, 0.8], abs=0.01)
    assert orb.design_pid(plant.plant_set(1)).controller.dt == 0.1


def test_a_given_order_is_kept_to():
    u = steps(600, 50)
    assert len(orb.identify({"u": u, "y": noisy(simulated([1], [9, 1], u, 1))}, "u", "y", dt=1, order=3).A) == 3


@pytest.mark.slow
def test_a_long_log_is_fitted_at_its_full_rate():
    u = steps(60_000, 2500)
    plant = orb.identify({"u": u, "y": noisy(simulated([2], [300, 1], u, 1, 130), 0.05)}, "u", "y", dt=1)
    assert (plant.gains.item(), -1 / plant.A.item()) == pytest.approx((2, 300), rel=0.01)
    assert plant.delay.item() == pytest.approx(130, abs=2)


@pytest.mark.slow_except("heater_step*")
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "more", "fits"),
    [
        ("heater_step.csv", "Q1", "T1", {}, [96.8]),
        ("two_heaters.txt", ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"], {}, [98.0, 97.3]),
        ("heat_exchanger.csv", "q", "th", {}, [70]),
        ("robot_arm.csv", "u", "y", {"dt": 1}, [94]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*in doubt")
def test_measured_logs_are_fitted_within_a_point_of_an_output_error_trial(name, inputs, outputs, more, fits):
    shared("benchmark/puma.json")
    plant = orb.identify(SHARED / "logs" / name, inputs, outputs, **more)
    assert (plant.fit >= fits).all()
    if name == "heater_step.csv":
        assert (plant.gains.item(), plant.u[0], plant.y[0]) == pytest.approx((0.70, 0, 20.9), rel=0.02)


def step_test(count=300, lag=30.0):
    u = np.where(np.arange(count) < 10, 20.0, 50.0)
    return {
        "time": np.arange(count),
        "heater": u,
        "T": 35 + noisy(simulated([0.7], [8 * lag, lag + 8, 1], u - 20, 1, 3)),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("num", "den"),
    [([1], [4, 1.2, 1]), ([-6, 1], [12, 7, 1]), ([5, 1], [0.4, 1])],
    ids=["resonant", "inverse response", "kick"],
)
@pytest.mark.parametrize("start", [60, 80, 400])
def test_a_short_transient_in_a_long_log_is_followed(num, den, start):
    u = 50.0 * (np.arange(900) >= start)
    y = simulated(num, den, u, 1)
    plant = orb.identify({"u": u, "y": noisy(y)}, "u", "y", dt=1)
    assert np.abs(plant.simulated[:, 0] - y).max() < 1
    assert ("inverse response from a zero at 0.16" in str(plant)) == (num[0] < 0)


@pytest.mark.slow
@pytest.mark.parametrize("reading", [850, -127, 0])
def test_faults_of_the_sensor_are_named_and_not_fitted(reading):
    log = step_test()
    clean = orb.identify(log, "heater", "T")
    log["T"][[12, 100, 101, 250]] = reading
    with pytest.warns(UserWarning, match=f"T jumps .* 4 rows.* {reading} in row 12"):
        plant = orb.identify(log, "heater", "T")
    assert plant.gains == pytest.approx(clean.gains, rel=1e-3)
    assert plant.fit == pytest.approx(clean.fit, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_single_counts_of_a_coarse_sensor_are_no_faults():
    log = step_test()
    assert orb.identify(log | {"T": np.round(log["T"])}, "heater", "T").gains == pytest.approx(0.7, rel=0.02)


@pytest.mark.slow
def test_the_input_before_an_early_step_is_not_taken_for_a_step_of_its_own():
    u = np.repeat([20.0, 50], [32, 968])
    y = noisy(simulated([0.7], np.poly([-1 / 30] * 3) * 30**3, u - 20, 1, 20), 0.03)
    plant = orb.identify({"u": u, "y": y}, "u", "y", dt=1)
    assert (plant.u[0], plant.gains.item()) == pytest.approx((20, 0.7), rel=0.01)


THREE_STEPS = np.repeat([20.0, 50, 10, 40], [60, 290, 270, 280])


@pytest.mark.slow
@pytest.mark.parametrize("u", [THREE_STEPS, np.repeat([20.0, 70], [60, 840])], ids=["three steps", "one step"])
@pytest.mark.parametrize("drift", [-9, 27])
def test_a_drift_is_said_and_kept_out_of_the_model(u, drift):
    y = 21 + noisy(simulated([0.7], [60, 1], u - 20, 1, 10)) + drift * np.arange(900) / 900
    with pytest.warns(UserWarning, match=r"y drifts by (-9|-8\.9|27|26\.9)"):
        plant = orb.identify({"u": u, "y": y}, "u", "y", dt=1)
    assert (plant.gains.item(), plant.u[0], plant.y[0]) == pytest.approx((0.7, 20, 21), rel=0.01)
    assert plant.poles(0) == pytest.approx([-1 / 60], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("den", [[1, 0], [40, 1, 0]], ids=["integrator", "with a lag"])
@pytest.mark.parametrize("balance", [20, 30], ids=["at rest", "falling"])
def test_a_tank_is_an_integrator_and_its_untuned_loop_is_faster_than_its_log(den, balance):
    y = 5 + noisy(simulated([0.002], den, THREE_STEPS - balance, 1, 5))
    with pytest.warns(UserWarning, match="the model integrates"):
        plant = orb.identify({"u": THREE_STEPS, "y": y}, "u", "y", dt=1)
    assert (plant.slopes.item(), plant.u[0]) == pytest.approx((0.002, balance), rel=0.02)
    assert (plant.gains.item(), np.abs(plant.poles(0)).min()) == (np.inf, 0)
    assert "integrator gain 0.00" in str(plant)
    assert orb.design_pid(plant.plant_set(1)).settling_time < 900


@pytest.mark.slow
def test_one_design_holds_on_all_models_that_fit_about_as_well():
    plant = orb.identify(step_test(), "heater", "T")
    assert len(plant.alternatives) >= 2
    assert all(plant.fit - 1.1 < each.fit for each in plant.alternatives)
    design = orb.design_pid(plant.plant_set(5), peak_sensitivity=1.5)
    assert all(
        orb.margins(design, orb.Problem.tracking(each, 5)).peak_sensitivity <= 1.5 for each in plant.alternatives
    )


def test_a_log_goes_to_pid_gains_a_report_in_its_own_units_and_c(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(step_test()).to_csv("log.csv")
    assert main(["identify", "log.csv", "--inputs", "heater [%]", "--outputs", "T [°C]", "--out", "oven.toml"]) == 0
    gain = capsys.readouterr().out.partition("from heater [%]: gain ")[2].partition(",")[0]
    assert float(gain) == pytest.approx(0.7, rel=0.01)
    assert (tmp_path / "oven.png").read_bytes().startswith(b"\x89PNG")
    problem = orb.load("oven.toml", reference=5)
    assert (problem.operating_u[0], problem.operating_y[0]) == pytest.approx((20, 35), abs=0.1)
    assert problem.output_names == ("T [°C]",)
    assert main(["design", "oven.toml", "--step", "5", "--method", "pid", "--dt", "1", "--out", "pid.json"]) == 0
    design = orb.load_design("pid.json")
    assert abs(close_loop(problem, design.controller, Compiled(design, tmp_path), 400)[0][-1, 0]) < 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"heater": np.full(300, 50.0)}, "heater never moves from 50"),
        ({"T": np.full(300, 20.0)}, "T never moves"),
        ({"time": np.r_[0:100, 90:290]}, "row 100: the time goes back"),
        ({"time": np.r_[0:100, 10**7 : 10**7 + 200]}, "row 100 follows a gap"),
        ({"T": np.arange(5)}, "equally long"),
    ],
)
def test_a_log_that_can_give_no_model_is_refused(change, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.identify(step_test() | change, "heater", "T")


def test_what_cannot_be_told_is_refused():
    log = step_test()
    with pytest.raises(orb.ModelError, match="heater and fan only move together"):
        orb.identify(log | {"fan": 2 * log["heater"]}, ["heater", "fan"], "T")
    with pytest.raises(orb.ModelError, match=r"'valve'.*time, heater, T"):
        orb.identify(log, "valve", "T")
    with pytest.raises(orb.ModelError, match="no column is known to hold the time"):
        orb.identify({"heater": log["heater"], "T": log["T"]}, "heater", "T")


@pytest.mark.slow_except("log0-*")
@pytest.mark.parametrize(
    ("log", "message"),
    [
        (step_test(lag=1000), "too short to show where T settles"),
        (step_test() | {"T": noisy(step_test()["T"], 2.0)}, "the fit of T is poor"),
    ],
)
def test_a_short_log_and_a_poor_fit_are_said_plainly(log, message):
    with pytest.warns(UserWarning) as said:
        orb.identify(log, "heater", "T")
    assert any(message in str(each.message) for each in said)
