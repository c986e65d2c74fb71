"""Exact delays in a run, against closed forms and against plain loops over a shift register."""

import math
import tracemalloc

import control
import numpy as np
import pytest
from scipy.linalg import expm

import orblocks as orb
from tests.support import assert_close

s = control.tf("s")
METHODS = ["auto", "ode"]


def delayed(source, time, **arguments):
    """A diagram in which the source that `source(bd)` adds passes a delay, and then an integrator."""
    bd = orb.simulator().blockdiagram()
    delay = bd.DELAY(time, name="delay", **arguments)
    bd.connect(source(bd), delay)
    bd.connect(delay, bd.INTEGRATOR(x0=arguments.get("x0", 0.0) * 0, name="integral"))
    return bd


def method_of_steps(gain, delay, t):
    """x' = gain (1 - x(t - delay)) from rest, where the 1 passes the delay too."""
    orders = range(1, int(t.max() / delay) + 1)
    return -sum((-gain * np.maximum(t - k * delay, 0)) ** k / math.factorial(k) for k in orders)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("time", [0.0, 0.013, 0.7301, 20.0])
def test_a_step_at_any_time_passes_unchanged(time, method):
    run = orb.simulate(delayed(lambda bd: bd.STEP(T=0.3105, on=2), time), 3, 0.01, method=method)
    assert np.abs(run["delay.y"][:, 0] - 2.0 * (run.t > 0.3105 + time)).max() < 1e-9
    assert np.abs(run["integral"][:, 0] - 2 * np.maximum(run.t - 0.3105 - time, 0)).max() < 1e-7


@pytest.mark.slow_for("*ode")
@pytest.mark.parametrize("method", METHODS)
def test_a_wave_of_many_cycles_passes_after_the_first_value(method):
    """Forty cycles fit in the delay, which no approximant of the package could hold."""
    bd = delayed(lambda bd: bd.EXOSYSTEM(S=[[0, 50], [-50, 0]], w0=[0, 1]), 5, x0=np.array([3.0, 4.0]))
    run = orb.simulate(bd, 7, 0.0123, method=method)
    wave = np.column_stack([np.sin(50 * (run.t - 5)), np.cos(50 * (run.t - 5))])
    assert np.abs(run["delay.y"] - np.where(run.t[:, None] > 5, wave, [3, 4])).max() < 1e-6


def test_a_function_that_hides_a_fast_signal_passes_too():
    def chirp(bd):
        function = bd.FUNCTION(lambda t: math.sin(20 * t * t) + (t > 0.4567))
        bd.connect(bd.TIME(), function)
        return function

    run = orb.simulate(delayed(chirp, 0.5), 2, 0.007)
    t = np.maximum(run.t - 0.5, 0)
    assert np.abs(run["delay.y"][:, 0] - np.sin(20 * t * t) - (t > 0.4567)).max() < 1e-6


@pytest.mark.slow_for("*ode")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [0, 1.2345])
def test_integral_control_of_a_dead_time_follows_the_method_of_steps(start, method):
    problem = orb.Problem.tracking(([1], [1]), orb.constant(1).starting(start), delay=0.8)
    run = orb.simulate(orb.closed_loop(problem, -0.9 / s), 9, 0.013, method=method)
    late = run.t > start
    assert np.abs(run["plant.e"][late, 0] + 1 - method_of_steps(0.9, 0.8, run.t[late] - start)).max() < 1e-6


@pytest.mark.slow_for("*ode")
@pytest.mark.parametrize("method", METHODS)
def test_jumps_go_round_a_loop_with_feedthrough(method):
    problem = orb.Problem.tracking(([1], [1]), orb.constant(1).starting(0.3456), delay=1)
    run = orb.simulate(orb.closed_loop(problem, control.tf(-0.9, 1)), 20, 0.07, method=method)
    rounds = np.floor(run.t - 0.3456)
    late = run.t > 0.35
    assert np.abs(run["plant.e"][:, 0] + (1 - (-0.9) ** (rounds + 1)) / 1.9)[late].max() < 1e-7


def sampled_by_hand(delay, dt, samples, limit):
    """A lag under a PI, as `dt` samples it: each input acts for a part of two sample times."""
    whole, part = divmod(delay, dt)
    y, integral, u, e = 0.0, 0.0, [0.0] * (int(whole) + 1), []
    for k in range(samples):
        e.append(y - 1)
        u.append(float(np.clip(-0.8 * e[-1] - 0.5 * integral, -limit, limit)))
        integral += dt * e[-1]
        y += -math.expm1(-part) * (u[k] - y)
        y += -math.expm1(part - dt) * (u[k + 1] - y)
    return np.array(e)


@pytest.mark.slow_for("*-ode")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("delay", [0.003, 0.125, 0.31, 1.0])
def test_a_sampled_loop_with_limits_is_exact_for_any_fraction_of_a_sample(delay, method):
    problem = orb.Problem.tracking((-1, 1, 1), 1, delay=delay, limits=1.05)
    run = orb.simulate(orb.closed_loop(problem, control.ss(1, 0.125, -0.5, -0.8, 0.125)), 10, 0.125, method=method)
    assert np.abs(run["plant.e"][:, 0] - sampled_by_hand(delay, 0.125, 81, 1.05)).max() < (
        1e-12 if method == "auto" else 1e-7
    )


def test_the_delays_of_a_matrix_each_keep_their_own_time():
    gains, lags, delay = (
        np.array([[12.8, -18.9], [6.6, -19.4]]),
        np.array([[16.7, 21], [10.9, 14.4]]),
        [[1, 3], [7.3, 3]],
    )
    column = orb.Problem.tracking((gains.tolist(), [[[T, 1] for T in row] for row in lags]), [0, 0], delay=delay)
    bd = orb.simulator().blockdiagram()
    plant = bd.PLANT(column, name="plant")
    bd.connect(bd.CONSTANT(np.array([1.0, 0.5])), plant.u)
    bd.connect(bd.EXOSYSTEM(column), plant.w)
    run = orb.simulate(bd, 30, 0.11)
    responses = gains * -np.expm1(-np.maximum(run.t[:, None, None] - delay, 0) / lags)
    assert_close(run["plant.e"], responses @ [1, 0.5], 1e-7)


@pytest.mark.slow_for("*ode")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_nonlinear_plant_has_its_exact_delay(dt, method):
    """The tank's level by Heun's rule over a shift register."""
    tank = orb.NonlinearPlant(lambda x, u: u - np.sqrt(x), x=[1], u=[1])
    design = orb.design_robust_regulator(orb.Problem.tracking(tank, 0.5, delay=0.45), settling_time=12)
    design = design.sampled(dt) if dt else design
    run, c, h = orb.simulate(orb.closed_loop(tank, design), 3, 0.25, method=method), design.controller, 1e-3
    step = expm(np.block([[c.A, c.B], [np.zeros((1, len(c.A) + 1))]]) * h)[:-1]
    level, z, u = [1.0], np.zeros(len(c.A)), [0.0] * 450
    for k in range(3000):
        middle = level[-1] + h / 2 * (1 + u[k] - math.sqrt(level[-1]))
        if dt is None:
            z, before = step @ np.append(z, middle - 1.5), z
            held = (c.C @ (z + before) / 2).item()
        elif k % 100 == 0:
            held, z = (c.C @ z).item(), c.A @ z + c.B[:, 0] * (level[-1] - 1.5)
        u.append(held)
        level.append(level[-1] + h * (1 + u[k] - math.sqrt(middle)))
    assert np.abs(run["plant.e"][:, 0] + 1.5 - level[::250]).max() < 1e-6
    assert np.abs(run["plant.e"][:2, 0] + 0.5).max() < 1e-12


def test_a_relay_on_a_dead_time_has_the_limit_cycle_of_the_closed_form():
    bd = orb.simulator().blockdiagram()
    lag, relay, delay = (
        bd.LTI_SISO(1, [1, 1], name="lag"),
        bd.FUNCTION(lambda y: 1.0 - 2.0 * (y > 0)),
        bd.DELAY(0.5, x0=1),
    )
    for source, sink in ((lag, relay), (relay, delay), (delay, lag)):
        bd.connect(source, sink)
    run = orb.simulate(bd, 2.5, 0.01)
    half_period, peak = math.log(2 * math.exp(0.5) - 1), -math.expm1(-0.5)
    turns, since = np.divmod(run.t[run.t > 0.5] - 0.5, half_period)
    assert np.abs(run["lag"][run.t > 0.5, 0] - (-1) ** turns * ((1 + peak) * np.exp(-since) - 1)).max() < 1e-6


RESONANT = orb.Problem.tracking(([100], [1, 0.6, 100]), 1, delay=5)


def test_a_loop_that_is_unstable_on_its_exact_delay_alone_grows_and_says_so():
    pi = -0.15 - 0.03 / s
    with pytest.warns(orb.DesignWarning, match="diverges.*exact delays"):
        run = orb.simulate(orb.closed_loop(RESONANT, pi), 200)
    assert run.poles.real.max() < 0 and np.abs(run["plant.e"]).max() > 1e4


@pytest.mark.slow
@pytest.mark.parametrize("own_wiring", [False, True])
def test_a_comparison_finds_that_too(own_wiring):
    def wire(problem, controller):
        bd = orb.simulator().blockdiagram()
        plant, delay = bd.PLANT(problem.replace(delay=None), name="plant"), bd.DELAY(5)
        law = bd.INTERNALMODELCONTROLLER(controller, name="controller")
        for source, sink in ((bd.EXOSYSTEM(problem), plant.w), (plant.e, law), (law, delay), (delay, plant.u)):
            bd.connect(source, sink)
        return bd

    study = orb.compare({"bad": -0.15 - 0.03 / s, "good": -0.03 / s}, RESONANT, wire=wire if own_wiring else None)
    assert [row["status"] for row in study.rows] == ["unstable", "ok"]
    assert study.rows[1]["steady_error"] == 0


@pytest.mark.parametrize("more", [{}, {"noise": 1e-6}, {"limits": 1.2}])
def test_the_table_is_that_of_the_plotted_run(more):
    problem = orb.Problem.tracking(([1], [0.05, 1]), 1, delay=2, **more)
    study = orb.compare({"PI": -0.2 - 0.35 / s}, problem, T=40, dt=0.002)
    row, run = study.rows[0], study.runs["PI", "nominal"]
    e = run["plant.e"][:, 0]
    assert np.abs(e[run.t <= 2] + 1).max() < 1e-12
    assert row["overshoot"] == pytest.approx(e.max(), rel=1e-3)
    assert row["settling_time"] == pytest.approx(run.t[np.abs(e) > 0.02][-1], abs=0.003)
    assert row["peak_input"] == pytest.approx(run["plant.u"].max(), rel=1e-4)


def test_a_run_that_ends_early_still_has_the_settling_time_of_the_exact_delay():
    problem = orb.Problem.tracking(([1], [0.05, 1]), 1, delay=2)
    short, long = (orb.compare({"PI": -0.6 - 0.3 / s}, problem, T=T).rows[0] for T in (3, 60))
    assert (short["settling_time"], short["overshoot"]) == pytest.approx(
        (long["settling_time"], long["overshoot"]), 1e-4
    )


def test_under_bdsims_own_run_it_is_the_approximant():
    bd = delayed(lambda bd: bd.CONSTANT(1.0), 1)
    bd.compile(verbose=False)
    out = bd.runtime.run(bd, T=4, dt=0.05, watch=[bd["delay"]])
    _, wanted = control.step_response(control.tf(*control.pade(1, 5, 4)), np.linspace(0, 4, 4001))
    assert np.abs(np.ravel(out.y) - np.interp(out.t, np.linspace(0, 4, 4001), wanted)).max() < 5e-3


def test_a_delay_that_no_sample_could_show_costs_no_steps():
    run = orb.simulate(delayed(lambda bd: bd.RAMP(T=0), 1e-9), 100)
    assert_close(run["delay.y"][1:, 0], run.t[1:] - 1e-9, 1e-9)


def test_its_time_can_be_set_between_runs():
    bd = delayed(lambda bd: bd.CONSTANT(1.0), 1)
    orb.simulate(bd, 3)
    bd["delay"].set_param("time", 2.0)
    assert orb.simulate(bd, 3)["integral"][-1, 0] == pytest.approx(1, abs=1e-12)


def test_bad_arguments_are_refused():
    with pytest.raises(orb.ModelError, match="time"):
        orb.Delay(-1)
    with pytest.raises(orb.ModelError, match=r"'delay' is to delay 2 values; give it x0=np.zeros\(2\)"):
        orb.simulate(delayed(lambda bd: bd.CONSTANT(np.ones(2)), 1), 1)


def test_memory_grows_with_the_run_and_not_with_the_delay():
    def peak(T, delay):
        bd = orb.closed_loop(orb.Problem.tracking((-1, 1, 1), 1, delay=delay), control.ss(1, 0.01, -0.01, 0, 0.01))
        tracemalloc.start()
        orb.simulate(bd, T, 0.01)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(100, 50) < 1.5 * peak(100, 0.05)
    assert peak(100, 5) < 5 * peak(25, 5)
