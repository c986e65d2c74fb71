"""Limits as linear pieces, against closed forms and scipy's integrator."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import orblocks as orb
from orblocks.laws.law import Controller, Limited
from tests.support import assert_close, random_problem, rotation, seeds


def by_scipy(problem, law, t):
    """x and e of the loop, where the law is a Limited of e."""
    p, n = problem, problem.n

    def rate(_, state):
        x, w, z = np.split(state, [n, n + p.q])
        e = p.C @ x + p.Q @ w
        c = law.C @ z + law.D @ e
        u = np.clip(c, law.lower, law.upper)
        return np.concatenate([p.A @ x + p.B @ u + p.P @ w, p.S @ w, law.A @ z + law.B @ e + law.W @ (u - c)])

    start = np.concatenate([p.x0, p.w0, np.zeros(len(law.A))])
    return solve_ivp(rate, (0, t[-1]), start, "DOP853", t, rtol=1e-13, atol=1e-14, max_step=0.01).y[:n].T


def random_law(rng, m, p):
    shapes = [(3, 3), (3, p), (m, 3), (m, p), (3, m)]
    A, B, C, D, W = (rng.normal(size=shape) for shape in shapes)
    return Limited(A - 2 * np.eye(3), B, C, D, W, -rng.uniform(0.1, 1, m), rng.uniform(0.1, 1, m))


def random_loop(rng):
    A, B, C, P, Q = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (3, 2), (2, 2)])
    problem = orb.Problem(A - 2 * np.eye(3), B, C, rotation(5), P=P, Q=Q, w0=[1, 0], x0=rng.normal(size=3))
    return problem, random_law(rng, 2, 2)


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds)
def test_a_limited_controller_follows_its_equations(seed):
    problem, law = random_loop(np.random.default_rng(seed))
    controller = Controller(law.A, law.B, law.C, law.D, ("e",), (2,), limited=law)
    run = orb.simulate(orb.closed_loop(problem, controller), 3, 0.25)
    assert (run.method, run.poles) == ("exact", None)
    assert_close(run["plant.x"], by_scipy(problem, law, run.t), 1e-9)


def test_limits_and_anti_windup_by_name_under_both_methods_and_plain_run():
    problem, law = random_loop(np.random.default_rng(1))
    limits = orb.between(law.lower, law.upper)
    block = orb.InternalModelController(A=law.A, B=law.B, C=law.C, D=law.D, W=law.W, limits=limits)
    bd = orb.closed_loop(problem.replace(limits=limits), block)
    truth = by_scipy(problem, law, np.linspace(0, 1, 11))
    assert_close(orb.simulate(bd, 1, 0.1)["plant.x"], truth, 1e-9)
    assert_close(orb.simulate(bd, 1, 0.1, method="ode")["plant.x"], truth, 1e-7)
    plain = bd.runtime.run(bd, T=1, dt=0.1, watch=[bd["plant"].x], rtol=1e-9, atol=1e-11)
    assert_close(plain.y[-1], truth[-1], 1e-6)
    with pytest.raises(orb.ModelError, match="give limits="):
        orb.LinearController(A=0, B=1, C=1, W=1)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("rate", [1e-6, 1.0, 1e8])
@pytest.mark.parametrize("ticking", [False, True])
def test_the_briefest_excursion_between_samples_counts(bd, gap, rate, ticking):
    """The area of a sine above 1 - gap, over three peaks that no sample sees."""
    pick, clip, cut = bd.INDEX([0]), bd.CLIP(min=1 - gap), bd.SUM("+-")
    bd.connect(bd.EXOSYSTEM(S=rotation(rate), w0=[0, 1]), pick)
    bd.connect(pick, clip)
    bd.connect(clip, cut[0])
    bd.connect(bd.CONSTANT(1 - gap), cut[1])
    bd.connect(cut, bd.INTEGRATOR(gain=rate, name="area"))
    if ticking:
        bd.connect(pick, bd.ZOH(bd.clock(0.11 / rate)))
    half = np.arccos(1 - gap)
    area = 3 * 2 * half**3 / 3 * (1 - half**2 / 10 + half**4 / 280)
    assert_allclose(orb.simulate(bd, 18 / rate, 18 / rate)["area"][-1, 0], area, rtol=1e-6, atol=1e-14)


def test_a_spike_of_a_mode_1e8_times_faster_than_the_run_is_clipped(bd):
    spike = bd.LTI_SS(1e8 * np.array([[-1.0, 0], [1, -1]]), np.zeros(2), np.array([0, 1.0]), x0=[1, 0])
    clip = bd.CLIP(max=0.2)
    bd.connect(bd.CONSTANT(0.0), spike)
    bd.connect(spike, clip)
    bd.connect(clip, bd.INTEGRATOR(gain=1e8, name="area"))
    s = np.linspace(0, 50, 2_000_001)
    assert_allclose(orb.simulate(bd, 1)["area"][-1, 0], np.trapezoid(np.minimum(s * np.exp(-s), 0.2), s), rtol=1e-7)


@pytest.mark.parametrize(
    ("gain", "method", "accuracy"),
    [(1e5, "exact", 1e-11), (1e9, "exact", 1e-11), (1e15, "exact", 1e-11), (1e8, "ode", 1e-7)],
)
def test_a_clip_so_steep_that_it_is_a_relay(bd, gain, method, accuracy):
    steep, clip = bd.GAIN(np.array([gain, 0])), bd.CLIP(-1, 1)
    bd.connect(bd.EXOSYSTEM(S=rotation(1), w0=[0, 1]), steep)
    bd.connect(steep, clip)
    bd.connect(clip, bd.INTEGRATOR(name="area"))
    area = orb.simulate(bd, 8 * np.pi + 1, 1, method=method)["area"][-1, 0]
    assert area == pytest.approx(1 - 0.5 / gain, abs=accuracy)


def test_a_loop_that_saturates_has_no_poles_of_its_own(bd):
    state, clip, error = bd.INTEGRATOR(name="x"), bd.CLIP(-0.5, 0.5), bd.SUM("+-")
    bd.connect(bd.STEP(2.0, on=2.0), error[0])
    bd.connect(state, error[1])
    bd.connect(error, clip)
    bd.connect(clip, state)
    run = orb.simulate(bd, 20, 0.5)
    t, motion = run.t, run.motion
    assert_allclose(run["x"][:, 0], np.where(t < 5, np.maximum(t - 2, 0) / 2, 2 - np.exp(5 - t) / 2), atol=1e-12)
    assert run.poles is None
    assert_allclose(motion.poles, [-1])
    assert sum(group.durations.sum() for group in motion.groups if group.piece.saturated) == pytest.approx(3)
    assert motion.extension.since == pytest.approx(5)


def test_a_steady_state_exactly_at_the_limit_does_not_chatter():
    problem = orb.Problem.tracking((-1, 1, 1), 1, limits=1)
    run = orb.simulate(orb.closed_loop(problem, orb.design_feedforward(problem, poles=[-3])), 500)
    assert_allclose(run["plant.e"][:, 0], -np.exp(-run.t), atol=1e-11)
    assert sum(len(group.starts) for group in run.motion.groups) < 5


def test_an_unstable_plant_beyond_its_limits_is_reported():
    problem = orb.Problem.tracking((1, 1, 1), 0, x0=2, limits=1)
    bd = orb.closed_loop(problem, orb.RegulatorFF(K=5, L=0))
    with pytest.warns(orb.DesignWarning, match="diverges"):
        orb.simulate(bd, 20)
    with pytest.raises(orb.DesignError, match="diverges while it saturates"):
        orb.simulate(bd, 2000)


def test_the_stretches_tile_the_run_and_join_up():
    problem = random_problem(3).replace(limits=0.5, noise=0.01)
    run = orb.simulate(orb.closed_loop(problem, orb.design_robust_regulator(random_problem(3))), 1.0)
    stretches = sorted(
        (start, duration, z, group.piece)
        for group in run.motion.groups
        for start, duration, z in zip(group.starts, group.durations, group.states, strict=True)
    )
    loop, reached, z_end = run.motion.loop, 0.0, stretches[0][2]
    for start, duration, z, piece in stretches:
        assert start == pytest.approx(reached, abs=1e-12)
        assert_allclose(z[loop], z_end[loop], atol=1e-9 * np.abs(z).max())
        reached, z_end = start + duration, expm(piece.A * duration) @ z
    assert reached == pytest.approx(1.0)
    assert_close(piece.signals["plant.e"] @ z_end, run["plant.e"][-1], 1e-9)


@pytest.mark.parametrize("gain", [0.3, 1.0, 7.0])
def test_the_log_of_a_clipped_signal_never_passes_its_limits_by_rounding(gain):
    """The command grazes the limit, by less than rounding can tell."""
    bd = orb.simulator().blockdiagram()
    source = bd.EXOSYSTEM(S=np.zeros((2, 2)), w0=[gain * (1 + 1e-15), gain])
    difference, clip = bd.GAIN(np.array([[-1.0, 1.0]]), premul=True), bd.CLIP(0.0, 1.0, name="clip")
    bd.connect(source, difference)
    bd.connect(difference, clip)
    assert orb.simulate(bd, T=1)["clip"].min() == 0
