"""The integrator keeps its accuracy, or says why not."""

import bdsim
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import orblocks as orb
from orblocks import progress
from orblocks.errors import DivergenceError
from orblocks.simulation import compiling, integrator
from tests.support import assert_close, rotation

METHODS = pytest.mark.parametrize("method", ["exact", "ode"])


def driven_by(bd, function, **integrator):
    """The integral of a function of time, of which the simulator knows nothing."""
    source = bd.FUNCTION(lambda t: float(function(t)))
    bd.connect(bd.TIME(), source)
    bd.connect(source, bd.INTEGRATOR(name="y", **integrator))
    return bd


def feeding_back(bd, rate, x0):
    state, function = bd.INTEGRATOR(x0=x0, name="x"), bd.FUNCTION(rate)
    bd.connect(state, function)
    bd.connect(function, state)
    return bd


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e9])
def test_a_jump_from_rest_that_no_event_announces(bd, size):
    run = orb.simulate(driven_by(bd, lambda t: size * (t > 73.3)), 100, 1)
    assert_close(run["y"][:, 0], size * np.maximum(run.t - 73.3, 0), 1e-9)


@pytest.mark.parametrize("shape", ["square", "bell"])
def test_a_pulse_two_samples_wide_is_not_stepped_over(bd, shape):
    pulse = {"square": lambda t: 41.13 < t < 41.33, "bell": lambda t: np.exp(-np.pi * ((t - 41.23) / 0.2) ** 2)}[shape]
    assert orb.simulate(driven_by(bd, pulse, x0=1.0), 100, 0.1)["y"][-1, 0] == pytest.approx(1.2, abs=1e-7)


def test_a_table_s_pulse_between_two_samples_counts(bd):
    bd.connect(bd.INTERPOLATE(x=[0, 4.1, 4.101, 4.102, 9], y=[0.0, 0, 1, 0, 0], time=True), bd.INTEGRATOR(name="y"))
    assert orb.simulate(bd, 9, 3)["y"][-1, 0] == pytest.approx(1e-3)


@pytest.mark.slow
def test_a_long_chain_from_rest_and_states_of_any_size(bd):
    chain = bd.PLANT(A=np.diag(np.full(13, 1e-3), -1) - np.eye(14), B=np.eye(14)[0], C=np.eye(14)[-1], name="chain")
    bd.connect(bd.STEP(1.0, on=1.0), chain.u, chain.w)
    bd.EXOSYSTEM(S=rotation(20), w0=[1e-14, 0], name="tiny")
    exact, ode = (orb.simulate(bd, 15, 0.5, method=method) for method in ("exact", "ode"))
    assert_close(ode["chain.e"], exact["chain.e"], 1e-7)
    assert_close(ode["tiny"], exact["tiny"], 1e-7)


def test_a_state_that_is_only_rounding_does_not_stall_the_run(bd):
    calls = []

    def rate(x):
        calls.append(0)
        return np.array([x[1], -x[0], (x[0] * 0.1 + x[1] * 1e3) * 3 - x[1] * 3e3 - x[0] * 0.3, x[2]])

    run = orb.simulate(feeding_back(bd, rate, [1, 0, 0, 0]), 10, 1)
    assert_allclose(run["x"][:, 0], np.cos(run.t), atol=1e-9)
    assert len(calls) < 10_000


@METHODS
def test_events_nanoseconds_apart_stay_apart(bd, method):
    bd.EXOSYSTEM(S=-1e8, w0=0, impulses=[(1.1e-8, 1.0), (1.2e-8, 1.0)], name="w")
    bd.STEP(1.05e-8)
    assert orb.simulate(bd, 3e-8, method=method)["w"][-1, 0] == pytest.approx(np.exp(-1.9) + np.exp(-1.8), rel=1e-9)


def test_two_limits_reached_at_once_both_hold(bd):
    for name in "ab":
        bd.connect(bd.WAVEFORM("square", freq=0.25), bd.INTEGRATOR(max=1.0, name=name))
    run = orb.simulate(bd, 4, 0.25)
    for name in "ab":
        assert_allclose(run[name][:, 0], np.interp(run.t, [0, 1, 2, 4], [0, 1, 1, -1]), atol=1e-10)


def test_crossings_that_pile_up_are_refused(bd):
    state = bd.INTEGRATOR(1.0)

    def put_back(block, states):
        states[state][:] = 1e-12

    bd.connect(bd.CONSTANT(-1.0), state)
    bd.connect(state, bd.EVENT("v", put_back, name="floor"))
    with pytest.raises(orb.DesignError, match=r"past t = 1\b.*'floor' pile up"):
        orb.simulate(bd, 2)


def test_a_column_beside_a_number(bd):
    bd.connect(bd.CONSTANT(np.array([[1.0], [3.0]]), name="column"), bd.INTEGRATOR([0.0, 0.0], name="y"))
    bd.connect(bd.TIME(), bd.SQRT())
    assert_allclose(orb.simulate(bd, 2)["y"][-1], [2, 6])


@pytest.mark.slow
def test_a_sliding_mode_is_no_divergence(bd):
    with pytest.raises(orb.DesignError, match=r"cannot be integrated past t = 1\b.*smooth it") as failure:
        orb.simulate(feeding_back(bd, lambda x: -float(np.sign(x)), 1.0), 2)
    assert not isinstance(failure.value, DivergenceError)


def test_a_loop_that_turns_stiff_changes_its_method(bd):
    run = orb.simulate(feeding_back(bd, lambda x: -np.tanh(x / 1e-7), 1.0), 3, 0.5)
    assert run.solver == "Radau"
    assert_allclose(run["x"][:, 0], np.maximum(1 - run.t, 0), atol=1e-6)


def spinning(acceleration):
    """A pendulum that is driven round and round."""
    return lambda x: np.array([x[1], acceleration(x) - np.sin(x[0])])


@pytest.mark.slow
def test_a_runaway_ends_early(bd):
    calls = []
    with pytest.raises(DivergenceError, match="runs away"):
        orb.simulate(feeding_back(bd, spinning(lambda x: calls.append(0) or x[1] * (1 + np.cos(x[0]) / 2)), [0, 3]), 40)
    assert len(calls) < 50_000


def paced(time_of, size_of, T, steps):
    monitor = integrator.DivergenceMonitor(T, 0.0, np.ones(1))
    for count in range(integrator.STRIDE, steps, integrator.STRIDE):
        monitor.record(time_of(count), np.array([size_of(count)]))
    return count


def test_only_a_motion_that_keeps_quickening_and_growing_is_given_up():
    assert paced(lambda n: 1e-4 * n, lambda n: n, 100, 50_000) > 49_000  # steady work on a ramp
    assert paced(np.log, lambda n: 1.0, 100, 50_000) > 49_000  # a chirp
    assert paced(np.sqrt, lambda n: n, 300, 50_000) > 49_000  # a spin-up that ends in time
    with pytest.raises(orb.DesignError, match="given up") as failure:
        paced(np.sqrt, lambda n: n, 3000, 5000)
    assert not isinstance(failure.value, DivergenceError)


def test_a_ball_bounces_at_its_crossings(bd):
    speed, height = bd.INTEGRATOR(0.0), bd.INTEGRATOR(1.0, name="height")

    def bounce(block, states):
        states[speed][:] *= -0.5

    bd.connect(bd.CONSTANT(-2.0), speed)
    bd.connect(speed, height)
    bd.connect(height, bd.EVENT("v", bounce))
    assert_allclose(orb.simulate(bd, 2.5, 0.25)["height"][[4, 6, 8, 9], 0], [0, 0.25, 0, 0.0625], atol=1e-10)


def test_a_block_that_fails_is_named(bd):
    with pytest.raises(orb.ModelError, match=r"block 'function\.0' failed at t = 1\b.* with KeyError"):
        orb.simulate(driven_by(bd, lambda t: {0: 1.0}[int(t >= 1)]), 2, 1)


def test_a_signal_that_is_no_number_is_named(bd):
    bd.connect(bd.TIME(), bd.FUNCTION(lambda t: np.sqrt(1 - t), name="root"))
    with pytest.raises(orb.ModelError, match=r"'root' gives NaN or inf at t = 1\.5"):
        orb.simulate(bd, 2, 0.5)


def test_a_nonlinear_loop_has_no_poles_but_its_growth_is_noticed(bd):
    with pytest.warns(orb.DesignWarning, match="pole at 2"):
        assert orb.simulate(feeding_back(bd, lambda x: 2 * x, 1.0), 5).poles is None


@METHODS
@pytest.mark.parametrize(
    ("wire", "message"),
    [
        (lambda bd: bd.connect(bd.CONSTANT(np.array([3])), bd.MUX(1)), "MUX would drop input 0"),
        (lambda bd: bd.connect(bd.CONSTANT(np.float32(3)), bd.MUX(1)), "MUX would drop input 0"),
        (lambda bd: bd.PIECEWISE((0.5, 1.0), (0.7, 2.0)), "last value"),
        (lambda bd: bd.connect(bd.CONSTANT([1.0, 2.0]), bd.ZOH(bd.clock(0.1))), r"x0=np.zeros\(2\)"),
    ],
)
def test_what_stock_blocks_get_wrong_in_silence_is_refused(bd, method, wire, message):
    wire(bd)
    with pytest.raises(orb.ModelError, match=message):
        orb.simulate(bd, 1, method=method)


@METHODS
def test_bdsim_s_setparam_acts_and_its_simtime_does_not(method):
    orb.simulator()
    bd = bdsim.BDSim(sysargs=False, graphics=False, quiet=True, setparam=["c:value=4"], simtime="9").blockdiagram()
    bd.connect(bd.CONSTANT(1.0, name="c"), bd.INTEGRATOR(name="y"))
    assert orb.simulate(bd, 2, method=method)["y"][-1, 0] == pytest.approx(8)


def test_a_scope_draws():
    bd = orb.simulator(graphics=True).blockdiagram()
    bd.connect(bd.EXOSYSTEM(S=-1, w0=1), bd.SCOPE())
    plt.close("all")
    orb.simulate(bd, 2, 0.1)
    t, w = plt.gcf().axes[0].lines[0].get_data()
    plt.close("all")
    assert len(t) == 21
    assert_allclose(w, np.exp(-np.asarray(t)), atol=1e-9)


def test_a_scope_s_window_is_waited_for(monkeypatch):
    bd, shown = orb.simulator(graphics=True).blockdiagram(), []
    bd.connect(bd.CONSTANT(1.0), bd.SCOPE())
    orb.simulate(bd, 1, 0.5)
    monkeypatch.setattr(plt.gcf().canvas, "required_interactive_framework", "tk")
    monkeypatch.setattr(plt, "show", lambda block: shown.append(block))
    compiling.hold_windows(bd)
    plt.close("all")
    assert shown == [True]


def test_only_a_long_run_shows_progress(bd, capsys, monkeypatch):
    orb.simulate(driven_by(bd, np.sin), 2)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "_PATIENCE", 1e-4)
    orb.simulate(bd, 2)
    assert "%" in capsys.readouterr().err
