"""Sampled loops, against their recursions and against plain sim.run."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.signal import dlti

import orblocks as orb
from orblocks.analysis.interconnection import close
from orblocks.laws.law import Controller, Limited
from orblocks.models import overactuated
from tests.support import assert_close, rotation, seeds

METHODS = pytest.mark.parametrize("method", ["exact", "ode"])
TICK = 0.05


def random_loop(seed, latency, limit=None):
    rng = np.random.default_rng(seed)
    A, B, C, D, P, Q = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2), (3, 2), (2, 2)])
    problem = orb.Problem(A / 2 - 3 * np.eye(3), B, C, rotation(2), D=D / 9, P=P, Q=Q, w0=[1, 0], x0=[1, 2, 3])
    problem = problem.replace(changes=[(6 * TICK, [1, 1]), (0.42, [0, -1])])
    A, B, C, D, W = (rng.normal(size=(2, 2)) / 4 for _ in range(5))
    limited = None if limit is None else Limited(A, B, C, D, W, np.full(2, -limit), np.full(2, limit))
    return problem, Controller(A, B, C, D, ("e",), (2,), TICK, latency, limited)


def recursion(p, law, ticks):
    """x at each tick, and u just before it."""
    M = np.block([[p.A, p.P, p.B], [np.zeros((2, 3)), p.S, np.zeros((2, 2))], [np.zeros((2, 7))]])
    state, z, queue, log = np.r_[p.x0, p.w0, 0, 0], np.zeros(2), [np.zeros(2)] * law.latency, []
    limit, W = (np.inf, 0 * law.A) if law.limited is None else (law.limited.upper, law.limited.W)
    for k in range(ticks + 1):
        state[3:5] += [1, 1] if k == 6 else 0
        log.append(state.copy())
        e = np.hstack([p.C, p.Q, p.D]) @ state
        c = law.C @ z + law.D @ e
        queue.append(np.clip(c, -limit, limit))
        z, state[5:] = law.A @ z + law.B @ e + W @ (queue[-1] - c), queue.pop(0)
        state = expm(M * TICK) @ state + (expm(M * 0.03) @ [0, 0, 0, 0, -1, 0, 0] if k == 8 else 0)
    return np.array(log)[:, :3], np.array(log)[:, 5:]


def at_ticks(run, name):
    return run[name][np.searchsorted(run.t, TICK * np.arange(round(run.t[-1] / TICK) + 1) - 1e-9)]


@settings(max_examples=12)
@given(seed=seeds, latency=st.integers(0, 3), limit=st.sampled_from([None, 0.3]), dt=st.sampled_from([TICK, 0.01]))
def test_a_sampled_controller_follows_its_recursion(seed, latency, limit, dt):
    problem, law = random_loop(seed, latency, limit)
    run = orb.simulate(orb.closed_loop(problem, law), 400 * TICK, dt)
    x, u = recursion(problem, law, 400)
    assert run.method == "exact"
    assert_close(at_ticks(run, "plant.x"), x, 1e-10)
    assert_close(at_ticks(run, "controller.u"), u, 1e-10)


@pytest.mark.slow_except("0-None")
@pytest.mark.parametrize(("latency", "limit"), [(0, None), (2, 0.3)])
def test_it_agrees_with_the_integrator_and_with_plain_run(latency, limit):
    problem, law = random_loop(0, latency, limit)
    bd = orb.closed_loop(problem, law)
    for dt in (TICK, 0.013):
        exact, ode = orb.simulate(bd, 0.6, dt), orb.simulate(bd, 0.6, dt, method="ode")
        for name in exact:
            assert_close(ode[name], exact[name], 1e-9)
    plain = bd.runtime.run(bd, T=0.6, dt=TICK, watch=[bd["plant"].x, bd["controller"].u], rtol=1e-10, atol=1e-12)
    rows = np.searchsorted(plain.t, TICK * np.arange(13) - 1e-9)
    assert_close(plain.y[rows], np.hstack(recursion(problem, law, 12)), 1e-8)


@pytest.mark.parametrize("latency", [0, 2])
def test_the_poles_of_a_sampled_loop_and_the_round_that_follows_the_run(latency):
    problem, law = random_loop(5, latency)
    bd = orb.closed_loop(problem, law)
    run = orb.simulate(bd, 1.013)
    wanted = close(problem, law).poles()
    assert_allclose(np.poly(np.exp(run.poles * TICK))[:6], np.poly(np.exp(wanted * TICK))[:6], atol=1e-9)
    extension = run.motion.extension
    assert extension.period == pytest.approx(TICK)
    later = (
        extension.segments[0].piece.signals["plant.e"]
        @ np.linalg.matrix_power(extension.monodromy, 10)
        @ extension.start
    )
    assert_close(later, orb.simulate(bd, 1.513)["plant.e"][-1], 1e-10)


def stock_diagram(bd, offset):
    fast, slow = bd.clock(0.1), bd.clock(0.3, offset=offset)
    hold, total, clip = bd.ZOH(slow, name="hold"), bd.SUM("+++-"), bd.CLIP(-0.7, 0.9, name="clip")
    law, summed = bd.LTI_SISO_S(fast, [0.5, 0.2], [1, -0.3]), bd.INTEGRATOR_S(fast, gain=2.0)
    plant, noise = bd.LTI_SISO([1], [1, 1, 1], name="plant"), bd.ANOISE_S(fast, sigma=0.1, seed=3)
    bd.connect(bd.PIECEWISE((0, 0.0), (0.3, 1.0), (1.25, -2.0)), total[0])
    bd.connect(bd.RAMP(0.6, off=0.1, slope=0.5), total[1])
    bd.connect(bd.TIME(), hold)
    bd.connect(hold, total[2])
    bd.connect(plant, noise)
    bd.connect(noise, total[3])
    bd.connect(total, law, summed)
    bd.connect(law, clip)
    bd.connect(clip, plant)
    return bd


@pytest.mark.slow_except("0-0.1")
@pytest.mark.parametrize(("offset", "dt"), [(0, 0.1), (0.04, 0.07), (0.01 * np.pi, 0.025)])
def test_stock_clocked_blocks_are_stepped_exactly(bd, offset, dt):
    stock_diagram(bd, offset)
    exact, ode = orb.simulate(bd, 3, dt), orb.simulate(bd, 3, dt, method="ode")
    assert exact.method == "exact"
    for name in exact:
        assert_close(ode[name], exact[name], 1e-8)
    plain = bd.runtime.run(bd, T=3, dt=dt, watch=[bd["plant"]], rtol=1e-10, atol=1e-12)
    assert_close(plain.y[-1], exact["plant"][-1], 1e-6)


def test_bdsim_s_composite_blocks_are_stepped_exactly(bd):
    plant, one = bd.LTI_SISO([1], [1, 3, 2], name="plant"), bd.CONSTANT(1.0)
    parts = [bd.PID(P=1, I=1, D=0.1, D_pole=5), bd.PID_S(bd.clock(0.1), P=0.5, I=0.2, D=0.01)]
    total, rate = bd.SUM("++"), bd.DERIV2(4.0)
    for k, part in enumerate(parts):
        bd.connect(plant, part[0])
        bd.connect(one, part[1])
        bd.connect(part, total[k])
    bd.connect(total, plant, rate)
    bd.compile()
    exact, ode = (orb.simulate(bd, 2, 0.07, method=method) for method in ("exact", "ode"))
    for name in exact:
        assert_close(ode[name], exact[name], 1e-8)


def test_clocks_with_no_common_period_have_no_poles_and_any_sample_times(bd):
    bd.connect(bd.EXOSYSTEM(S=-1, w0=1, name="w"), bd.ZOH(bd.clock(0.01)), bd.ZOH(bd.clock(0.01 * np.pi), name="held"))
    run = orb.simulate(bd, 3, 0.01 * np.e)
    assert run.poles is run.motion.extension is None
    assert_allclose(run["w"][:, 0], np.exp(-run.t), rtol=1e-12)
    assert_allclose(run["held"][2:, 0], np.exp(run.t % (0.01 * np.pi) - run.t)[2:], rtol=1e-12)


@METHODS
def test_the_log_is_on_the_side_before_every_tick_however_late(bd, method):
    bd.connect(bd.TIME(), bd.ZOH(bd.clock(700.7), name="held"))
    run = orb.simulate(bd, 700.7 * 120, 700.7 / 7, method=method)
    assert_allclose(run["held"][7::7, 0], run.t[:-7:7], atol=1e-6)


@METHODS
def test_clocks_work_inside_a_subsystem(bd, method):
    inner = bd.runtime.blockdiagram()
    hold, gain = inner.ZOH(inner.clock(0.25)), inner.SAMPLEDCONTROLLER(D=2, dt=0.5)
    inner.connect(inner.INPORT(1), hold)
    inner.connect(hold, gain)
    inner.connect(gain, inner.OUTPORT(1))
    bd.connect(bd.TIME(), bd.SUBSYSTEM(inner, name="both"))
    bd.compile()
    assert_allclose(orb.simulate(bd, 1.2, 0.3, method=method)["both"][:, 0], [0, 0, 1, 1, 2])


def test_a_discrete_system_is_a_controller_and_a_continuous_one_is_not_sampled():
    problem = orb.Problem.tracking((0, 1, 1), 0, x0=1)
    for controller in (dlti([-1.0], [1, 0], dt=0.5), orb.SampledController(D=-1, dt=0.5, latency=1)):
        assert_allclose(orb.simulate(orb.closed_loop(problem, controller), 1.5, 0.5)["plant.e"][:, 0], [1, 1, 0.5, 0])
    with pytest.raises(orb.ModelError, match=r"design\.sampled"):
        orb.SampledController(orb.design_robust_regulator(problem))
    with pytest.raises(orb.ModelError, match="whole number"):
        orb.SampledController(D=1, dt=1, latency=0.5)


@METHODS
def test_a_schedule_runs_on_ticks(method):
    problem = overactuated.problem()
    design = orb.design_allocation(problem, times=[0, 0.2, 0.7])
    clocked = design.sampled(0.01)
    run = orb.simulate(orb.closed_loop(problem, clocked), 1.3, 0.01, method=method)
    piece = np.searchsorted([20, 70], np.arange(130) % 100, side="right")
    x, w = run["plant.x"][:-1], run["exosystem.w"][:-1]
    law = clocked.state_law()
    gains = law.L + np.tensordot(law.schedule.thetas, law.schedule.Gammas + law.K @ law.schedule.Pis, axes=1)
    wanted = np.einsum("kij,kj->ki", gains[piece], w) - x @ law.K.T
    assert_close(run["controller.u"][1:], wanted, 1e-10)
    with pytest.raises(orb.DesignError, match="between the samples"):
        design.sampled(0.015)


def test_more_ticks_than_fit_are_refused_at_once():
    bd = orb.closed_loop(orb.Problem.tracking((0, 1, 1), 0), orb.SampledController(D=-1, dt=1e-9))
    with pytest.raises(orb.ModelError, match=r"1e\+12 samples.* use T="):
        orb.simulate(bd, 1000)
    with pytest.raises(RuntimeError) as failure:
        bd.runtime.run(bd, T=1e-7)
    assert "bdsim would merge" in str(failure.value.__cause__)
