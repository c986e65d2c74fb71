"""The blocks under plain sim.run, between bdsim's own."""

from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import orblocks as orb
from orblocks.models import mass_spring, overactuated
from tests.support import assert_close, random_problem


def plain_run(bd, T, *watch):
    bd.compile()
    results = bd.runtime.run(bd, T=T, dt=0.1, watch=list(watch), rtol=1e-10, atol=1e-12)
    bd.done()
    return results.t, results.y


def observer_loop(bd, problem, design, law):
    exosystem, plant = bd.EXOSYSTEM(problem), bd.PLANT(problem, name="plant")
    observer = bd.KALMANOBSERVER(design[0])
    controller = getattr(bd, law)(design[1], name="controller")
    bd.connect(exosystem, plant.w)
    bd.connect(plant.y, observer.y)
    bd.connect(observer, controller)
    bd.connect(controller, plant.u, observer.u)
    return bd


def test_a_scalar_plant_with_feedthrough_between_stock_blocks(bd):
    plant = bd.PLANT(A=-1, B=1, C=1, D=2, P=1, Q=3, Cm=5, x0=4)
    exosystem, gain = bd.EXOSYSTEM(S=-2, w0=1), bd.GAIN(10)
    bd.connect(bd.CONSTANT(1), plant.u)
    bd.connect(exosystem, plant.w)
    bd.connect(plant.e, gain)
    t, y = plain_run(bd, 2, gain, plant.y)
    w = np.exp(-2 * t)
    x = 1 + 4 * np.exp(-t) - w
    assert_allclose(y, np.column_stack([10 * (x + 2 + 3 * w), 5 * x]), rtol=1e-8)
    assert_array_equal(plain_run(bd, 2, gain, plant.y)[1], y)


def test_static_feedback_of_e_is_no_algebraic_loop_and_sees_no_stale_input(bd):
    plant, gain = orb.Plant(A=0, B=1, C=1, Q=-1, bd=bd), bd.GAIN(-3)
    bd.connect(bd.STEP(T=1, on=2.0, off=0.0), plant.w)
    bd.connect(plant.e, gain)
    bd.connect(gain, plant.u)
    t, y = plain_run(bd, 2, plant.e)
    assert_allclose(y[:, 0], np.where(t >= 1, -2 * np.exp(-3 * (t - 1)), 0), atol=1e-8)


@pytest.mark.slow_except("design_observer_regulator-*")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("design", [orb.design_observer_regulator, orb.design_h2_regulator])
def test_observer_and_law_give_the_trajectories_of_the_single_block(bd, seed, design):
    problem = random_problem(seed)
    design = design(problem)
    whole = orb.simulate(orb.closed_loop(problem, design), 3, 0.1)
    observer_loop(bd, problem, (design, design), "REGULATORFF")
    assert_close(plain_run(bd, 3, bd["plant"].e)[1], whole["plant.e"], 1e-7)


def test_a_pattern_runs_from_observer_and_law_too(bd):
    design = mass_spring.design(1, 1.0)
    parts = orb.simulate(observer_loop(bd, design.problem, (design, design), "REGULATORFF"), 20)
    assert_close(parts["plant.x"], orb.simulate(orb.closed_loop(design.problem, design), 20)["plant.x"], 1e-11)


@pytest.mark.parametrize("freedom", ["optimal", "finite"])
def test_decoupling_runs_from_estimates(bd, freedom):
    problem = random_problem(4)
    observer = orb.design_observer_regulator(problem, observer_poles=-3 - np.arange(7) / 4)
    law = orb.design_decoupling(problem, poles=-3, decay=3, freedom=freedom, horizon=1)
    e = orb.simulate(observer_loop(bd, problem, (observer, law), "DECOUPLINGLAW"), 10, 0.1)["plant.e"]
    assert np.abs(e[-1]).max() < 1e-6 * np.abs(e).max()


def test_blocks_from_plain_matrices_match_those_from_a_design(bd, circle, circle_designs):
    d = circle_designs["observer"]
    exosystem = bd.EXOSYSTEM(S=circle.S, w0=circle.w0)
    plant = bd.PLANT(A=circle.A, B=circle.B, C=circle.C, Q=circle.Q, x0=circle.x0, name="plant")
    observer = bd.KALMANOBSERVER(A=circle.A, B=circle.B, S=circle.S, Cm=circle.C, Qm=circle.Q, G=d.G)
    law = bd.REGULATORFF(K=d.K.tolist(), L=d.L.tolist())
    bd.connect(exosystem, plant.w)
    bd.connect(plant.y, observer.y)
    bd.connect(observer, law)
    bd.connect(law, plant.u, observer.u)
    assert_close(orb.simulate(bd, 5)["plant.e"], orb.simulate(orb.closed_loop(circle, d), 5)["plant.e"], 1e-11)


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_impulses_and_noise_inputs(bd, method):
    exosystem = bd.EXOSYSTEM(S=0, Bn=2, impulses=[(0, 1), (0.55, 3)], name="exosystem")
    plant = bd.PLANT(A=0, B=1, C=1, Bn=[[1]], Dn=[[7]], impulses=[(1, -5)], name="plant")
    bd.connect(bd.CONSTANT(0.5), exosystem.n, plant.n, plant.u)
    bd.connect(exosystem, plant.w)
    for _ in range(2):
        run = orb.simulate(bd, 2, 0.1, method=method)
        assert_allclose(run.t[np.flatnonzero(np.diff(run.j))], [0.55, 1])
        assert_allclose(run["exosystem.w"][:, 0], 1 + run.t + 3 * (run.j > 0), atol=1e-12)
        assert_allclose(run["plant.y"][:, 0], run.t - 5 * (run.j > 1) + 3.5, atol=1e-12)


def test_a_wire_of_the_wrong_width_names_block_and_port(bd, circle):
    plant = bd.PLANT(circle, name="cart")
    bd.connect(bd.CONSTANT(np.zeros(3)), plant.u)
    bd.connect(bd.EXOSYSTEM(circle), plant.w)
    message = "block 'cart', input port 'u': expected a signal of width 2, but the wire has width 3"
    with pytest.raises(RuntimeError) as failure:
        plain_run(bd, 1)
    assert str(failure.value.__cause__) == message
    with pytest.raises(orb.ModelError, match=message):
        orb.simulate(bd, 1)


def test_a_design_for_another_plant_is_caught_when_wired(circle_designs):
    with pytest.raises(orb.ModelError, match="block 'controller', input port 'e'"):
        orb.closed_loop(orb.Problem.tracking((-1, [1, 1], 1), 1), circle_designs["robust"])


@pytest.mark.parametrize(
    "make",
    [
        lambda d: orb.RegulatorFF(d["robust"]),
        lambda d: orb.RegulatorFF(d["feedforward"], K=np.ones((2, 4))),
        lambda d: orb.InternalModelController(d["observer"]),
        lambda d: orb.KalmanObserver(d["feedforward"]),
        lambda d: orb.Plant(np.eye(2)),
        lambda d: orb.HybridAllocator(d["feedforward"]),
        lambda d: orb.HybridAllocator(thetas=[[1], [2]], times=[0, 1e-7]),
        lambda d: orb.HybridAllocator(theta0=1, jump=lambda q, w: 1),
        lambda d: orb.Exosystem(S=0, impulses=[1, 2]),
    ],
)
def test_a_block_refuses_what_it_cannot_be_made_from(circle_designs, make):
    with pytest.raises(orb.ModelError):
        make(circle_designs)


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_the_allocator_jumps_at_the_scheduled_times(bd, method):
    times = [0, 0.1, 1 / 3]
    allocator = bd.HYBRIDALLOCATOR(thetas=[[1, 2], [3, 4], [5, 6]], times=times, period=0.7, name="a")
    bd.connect(bd.CONSTANT(0), allocator)
    run = orb.simulate(bd, 7, 0.1, method=method)
    jumps = np.flatnonzero(np.diff(run.j))
    assert_allclose(run.t[jumps], [*np.add.outer(0.7 * np.arange(10), times).ravel()[1:], 7], rtol=0, atol=2e-15)
    assert_array_equal(run.t[jumps], run.t[jumps + 1])
    assert_allclose(run["a.theta"][:, 0], 1 + 2 * (run.j % 3))
    assert_allclose(run["a.q"][:, 0], run.j)
    assert_allclose(run["a.tau"][:, 0], run.t, atol=1e-13)


def test_own_maps_under_plain_run_twice(bd):
    allocator = bd.HYBRIDALLOCATOR(theta0=0, times=[0.45, 1.25], flow=lambda tau, w: tau, jump=lambda q, w: (q + 1) * w)
    bd.connect(bd.CONSTANT(10.0), allocator)
    for _ in range(2):
        t, y = plain_run(bd, 2, allocator.theta)
        assert_allclose(y[:, 0], t**2 / 2 + 10 * (t > 0.45) + 20 * (t > 1.25), atol=1e-9)


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_a_table_of_thetas_is_for_one_w0(method):
    problem = overactuated.problem()
    table = orb.design_allocation(problem, 2).control_law.gain_table()
    bd = orb.closed_loop(problem.replace(w0=problem.w0 + 1), table)
    with pytest.raises(orb.ModelError, match="made for w0"):
        orb.simulate(bd, 1, method=method)
    with pytest.raises(RuntimeError) as failure:
        plain_run(bd, 1)
    assert "made for w0" in str(failure.value.__cause__)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_design_s_schedule_is_planned_for_the_signal_under_bdsim_s_own_run_too(dt):
    problem = overactuated.problem()
    other = problem.replace(w0=problem.w0[::-1])
    design, own = (orb.design_allocation(each, 2, Qx=1) for each in (problem, other))
    design, own = (each.sampled(dt) if dt else each for each in (design, own))
    wanted = orb.simulate(orb.closed_loop(other, own), 0.72)["plant.x"][-1]
    assert_allclose(orb.simulate(orb.closed_loop(other, design), 0.72)["plant.x"][-1], wanted, rtol=1e-6)
    bd = orb.closed_loop(other, design)
    plain = bd.runtime.run(bd, T=0.72, solver_args={"rtol": 1e-8, "atol": 1e-8})
    assert_allclose(plain.x[-1, bd.xindex["plant/state"]], wanted, rtol=1e-3)


def test_bdedit_finds_parameters_ports_and_icons():
    ours = {name: info for name, info in orb.simulator().block_library.items() if info["package"] == "orblocks"}
    assert len(ours) >= 10
    for name, info in ours.items():
        assert all(kind for kind, _ in info["params"].values())
        assert len(info["params"]) >= 2 or name == "PLANNEDMOVE"  # a part of a design's block, made in Python
        assert info["nout"] == len(info["class"].outlabels)
        assert info["nin"] == len(info["class"].inlabels or ())
        assert Path(info["path"][0], "Icons", f"{name.lower()}.png").is_file()


@pytest.mark.slow_except("1.0-*")
@pytest.mark.parametrize("method", ["auto", "ode"])
@pytest.mark.parametrize("horizon", [1.0, 40.0])
def test_a_finite_horizon_law_runs_its_true_gains_up_to_the_horizon_and_static_ones_after(method, horizon):
    problem = random_problem(4)
    design = orb.design_decoupling(problem, poles=-3, decay=3, freedom="finite", horizon=horizon)
    bd, gains = orb.closed_loop(problem, design), design.state_law().varying
    run = orb.simulate(bd, horizon + 0.5, 0.125, method=method)

    def law(t, x, w):
        K, L = gains(t)
        return L @ w - K @ x

    def rate(t, state):
        x, w = state[: problem.n], state[problem.n :]
        return np.concatenate([problem.A @ x + problem.B @ law(t, x, w) + problem.P @ w, problem.S @ w])

    x, w = run["plant.x"], run["exosystem.w"]
    assert_close(run["plant.u"], np.array([law(*at) for at in zip(run.t, x, w, strict=True)]), 1e-9)
    last = solve_ivp(rate, run.t[[-13, -5]], np.r_[x[-13], w[-13]], "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    assert_close(x[-5], last[: problem.n], 1e-7)
    assert not run.changes.size
    with pytest.raises(orb.ModelError, match="gains vary with time"):
        orb.simulate(bd, 1, method="exact")


def test_a_discrete_system_is_pointed_to_the_sampled_block():
    system = scipy.signal.dlti([1], [1, -1], dt=0.1)
    with pytest.raises(orb.ModelError, match="use SampledController"):
        orb.LinearController(system)
    assert orb.SampledController(system).dt == 0.1
