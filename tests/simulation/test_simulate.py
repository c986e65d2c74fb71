import numpy as np
import pytest
from bdsim.blocks.functions import Gain
from bdsim.components import ContinuousBlock, SinkBlock
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import orblocks as orb
from orblocks.models import overactuated, point_mass
from tests.support import assert_close, loop, random_problem, rotation, seeds

METHODS = pytest.mark.parametrize("method", ["exact", "ode"])


def random_diagram(seed):
    """A plant in a loop of stock blocks, with steps on and off the grid, and a subsystem."""
    rng, sim = np.random.default_rng(seed), orb.simulator()
    problem = random_problem(seed, n=3, m=2)
    inner = sim.blockdiagram()
    lag = inner.LTI_SISO(rng.normal(size=2), [1, 2])
    inner.connect(inner.INPORT(1), lag)
    inner.connect(lag, inner.OUTPORT(1))
    bd = sim.blockdiagram()
    plant = bd.PLANT(problem, A=problem.A - 3 * np.eye(3), impulses=[(rng.uniform(0, 2), rng.normal(size=3))])
    bd.connect(bd.EXOSYSTEM(problem), plant.w)
    gain, total = bd.GAIN(0.3 * rng.normal(size=(2, 2)), premul=bool(seed % 3)), bd.SUM("+-+")
    integrator, split = bd.INTEGRATOR(x0=rng.normal(size=2), gain=-0.4), bd.DEMUX(2)
    system = bd.LTI_SS(
        rotation(3) - np.eye(2), rng.normal(size=(2, 2)), rng.normal(size=(1, 2)), rng.normal(size=(1, 2))
    )
    pick, join, sub = bd.INDEX([int(rng.integers(3))]), bd.MUX(2), bd.SUBSYSTEM(inner)
    bd.connect(plant.e, gain)
    bd.connect(gain, total[0])
    bd.connect(bd.STEP(T=rng.choice([0, 0.3, 1.234, 9]), off=rng.normal(), on=rng.normal()), total[1])
    bd.connect(bd.CONSTANT(rng.normal(size=2)), total[2])
    bd.connect(total, integrator)
    bd.connect(integrator, split)
    bd.connect(split, system)
    bd.connect(plant.x, pick)
    bd.connect(pick, sub)
    bd.connect(system, join[0])
    bd.connect(sub, join[1])
    bd.connect(join, plant.u, bd.NULL())
    return bd


@pytest.mark.slow
@settings(max_examples=25)
@given(seed=seeds, dt=st.sampled_from([0.1, 0.07, 0.5, 3.0]))
def test_the_methods_agree_on_random_diagrams(seed, dt):
    bd = random_diagram(seed)
    exact, ode = orb.simulate(bd, 2, dt), orb.simulate(bd, 2, dt, method="ode")
    assert (exact.method, ode.method) == ("exact", "ode")
    assert_array_equal(exact.t, ode.t)
    assert list(exact) == list(ode)
    for name in exact:
        assert_close(ode[name], exact[name], 1e-7)


@pytest.mark.slow_except("0.4")
@pytest.mark.parametrize("dt", [0.01, 0.013, 0.4])
def test_the_methods_agree_across_jumps(dt):
    problem = overactuated.problem()
    bd = orb.closed_loop(problem, orb.design_allocation(problem, times=[0, 0.25, 0.61], continuous=False))
    exact, ode = orb.simulate(bd, 2.3, dt), orb.simulate(bd, 2.3, dt, method="ode")
    assert exact.j[-1] == 7
    for name in ("controller.u", "plant.e", "allocator.theta", "allocator.q"):
        assert_close(ode[name], exact[name], 1e-7)


@pytest.mark.parametrize(("method", "accuracy"), [("exact", 1e-11), ("ode", 1e-7)])
def test_against_the_matrix_exponential(circle, circle_designs, method, accuracy):
    A, B, C, D = loop(circle, circle_designs["observer"].controller)
    M, start = np.block([[A, B], [np.zeros((2, 10)), circle.S]]), np.r_[circle.x0, np.zeros(6), circle.w0]
    run = orb.simulate(orb.closed_loop(circle, circle_designs["observer"]), 40, 0.01, method=method)
    assert_allclose(run.t, 0.01 * np.arange(4001))
    assert_close(
        run["plant.e"][::100], np.array([np.hstack([C, D]) @ expm(M * t) @ start for t in run.t[::100]]), accuracy
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_fast_oscillator_of_any_size_stays_accurate(bd, size):
    bd.EXOSYSTEM(S=rotation(10), w0=[0, size], name="exosystem")
    run = orb.simulate(bd, 40, 0.1, method="ode")
    assert_close(run["exosystem.w"][:, 0], size * np.sin(10 * run.t), 1e-7)


def test_a_stiff_loop_gets_an_implicit_method():
    problem = orb.Problem.tracking(([[-1, 1], [0, -1e6]], [0, 1e6], [1, 0]), orb.sinusoid(1))
    bd = orb.closed_loop(problem, orb.design_robust_regulator(problem))
    ode = orb.simulate(bd, 10, 0.1, method="ode")
    assert ode.solver == "Radau"
    assert_close(ode["plant.e"], orb.simulate(bd, 10, 0.1)["plant.e"], 1e-7)


class Squared(Gain):
    def output(self, t, inputs, x):
        return [inputs[0] ** 2]


@pytest.mark.parametrize(
    ("make", "final"),
    [
        (lambda bd: bd.SQRT(name="odd"), 2),
        (lambda bd: bd.INTEGRATOR(max=0.25, name="odd"), 0.25),
        (lambda bd: bd.SUM("+", mode="c", name="odd"), 4 - 2 * np.pi),
        (lambda bd: Squared(name="odd", bd=bd), 16),
    ],
)
def test_auto_steps_exactly_only_what_is_known_to_be_linear(bd, make, final):
    bd.connect(bd.CONSTANT(4.0), make(bd))
    run = orb.simulate(bd, 1, 0.25)
    assert (run.method, len(run.t), run["odd"][-1, 0]) == ("ode", 5, pytest.approx(final))
    with pytest.raises(orb.ModelError, match="block 'odd'"):
        orb.simulate(bd, 1, method="exact")


@METHODS
def test_integer_limits_just_work(bd, method):
    bd.connect(bd.EXOSYSTEM(S=1, w0=1), bd.CLIP(-2, 2, name="clip"))
    run = orb.simulate(bd, 1, method=method)
    assert_allclose(run["clip"][:, 0], np.minimum(np.exp(run.t), 2), rtol=1e-9)


def test_a_theta_that_moves_is_not_linear(bd):
    law, w = bd.REGULATORFF(K=0, L=0, Ls=[[[1]]], name="law"), bd.EXOSYSTEM(S=1, w0=1)
    bd.connect(w, law.x, law.w, law.theta)
    run = orb.simulate(bd, 1)
    assert (run.method, run["law.u"][-1, 0]) == ("ode", pytest.approx(np.e**2))


def test_sinks_are_served(bd):
    class Recorder(SinkBlock):
        nin = 1
        seen = []

        def step(self, t, inputs):
            self.seen.append(t)

    bd.connect(bd.EXOSYSTEM(S=0), Recorder(name="recorder", bd=bd))
    assert orb.simulate(bd, 1, 0.1).method == "ode"
    assert len(Recorder.seen) >= 10
    with pytest.raises(orb.ModelError, match=r"'recorder'.* sink"):
        orb.simulate(bd, 1, method="exact")


def test_a_stop_block_ends_the_run(bd):
    bd.connect(bd.EXOSYSTEM(S=1, w0=1, name="w"), bd.STOP(lambda w: w - 2))
    run = orb.simulate(bd, 5, 0.1)
    assert run.t[-2:] == pytest.approx([0.6, np.log(2)])
    assert_allclose(run["w"][:, 0], np.exp(run.t))


@METHODS
def test_changed_parameters_take_effect(circle, circle_designs, method):
    design, heavy = circle_designs["feedforward"], point_mass.problem(13, 10)
    bd = orb.closed_loop(circle, design)
    orb.simulate(bd, 1, method=method)
    bd["plant"].set_param("B", heavy.B)
    bd["plant"].x0 = [1, 2, 3, 4]
    bd["plant"].C[0, 0] = -2
    bd["exosystem"].set_param("w0", [0.0, 2.0])
    wanted = orb.closed_loop(heavy.replace(x0=[1, 2, 3, 4], w0=[0, 2], C=bd["plant"].C), design)
    assert_close(orb.simulate(bd, 1, method=method)["plant.y"], orb.simulate(wanted, 1)["plant.y"], 1e-8)
    bd["plant"].D[0, 0] = 1
    with pytest.raises(orb.ModelError, match="D was zero"):
        orb.simulate(bd, 1, method=method)


@METHODS
def test_a_diverging_loop_is_reported(method):
    problem = orb.Problem.tracking((5, 1, 1), 1, x0=1)
    bd = orb.closed_loop(problem, orb.RegulatorFF(K=0, L=0))
    with pytest.warns(orb.DesignWarning, match="diverges.* pole at 5"):
        orb.simulate(bd, 2, method=method)
    with pytest.raises(orb.DesignError, match="diverges"):
        orb.simulate(bd, 200, method=method)


def test_a_finite_escape_is_reported(bd):
    integrator, square = bd.INTEGRATOR(x0=1), bd.FUNCTION(lambda x: x**2)
    bd.connect(integrator, square)
    bd.connect(square, integrator)
    with pytest.raises(orb.DesignError, match=r"diverges.* t = 1\b"):
        orb.simulate(bd, 2)


@METHODS
def test_a_log_too_large_is_refused_with_a_dt_that_fits(circle, circle_designs, method, monkeypatch):
    bd = orb.closed_loop(circle, circle_designs["robust"])
    with pytest.raises(orb.ModelError, match=r"GB of memory.* use dt="):
        orb.simulate(bd, 1e6, 1e-9, method=method)
    monkeypatch.setattr("orblocks.simulation.timeline.memory_budget", lambda: 1.2e8)
    with pytest.raises(orb.ModelError, match=r"at most 5 values.*signals="):
        orb.simulate(bd, 10, 1e-5)
    assert list(orb.simulate(bd, 10, 1e-5, signals=["plant.e"])) == ["plant.e"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"T": 0}, "T must"),
        ({"dt": np.nan}, "dt must"),
        ({"method": "rk4"}, "method"),
        ({"signals": ["plant.f"]}, "plant.e"),
    ],
)
def test_bad_arguments(circle, circle_designs, arguments, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.simulate(orb.closed_loop(circle, circle_designs["robust"]), **{"T": 1, **arguments})


class Integral(ContinuousBlock):
    inlabels, outlabels = ("e",), ("u",)

    def __init__(self, **blockargs):
        super().__init__(nstates=1, **blockargs)

    def output(self, t, inputs, x):
        return [-x]

    def deriv(self, t, inputs, x):
        return np.array(inputs)


def test_own_blocks_are_wired_by_their_port_names():
    problem, block = orb.Problem.tracking((-2, 1, 1), 1), Integral()
    for controller in (block, block, Integral, lambda bd: Integral(bd=bd, name="mine")):
        run = orb.simulate(orb.closed_loop(problem, controller), 5, 0.5)
        assert_allclose(run["plant.e"][:, 0], -(1 + run.t) * np.exp(-run.t), atol=1e-9)
        assert run["controller.u"].shape == (11, 1)
    with pytest.raises(orb.ModelError, match="name its inputs x, w, y or e"):
        orb.closed_loop(problem, lambda bd: bd.GAIN(2))


def test_an_own_clocked_block_keeps_ticking_when_copied(bd):
    hold = bd.LTI_SS_S(bd.clock(0.5), np.zeros((1, 1)), np.eye(1), -np.eye(1), inames=["e"])
    problem = orb.Problem.tracking((0, 1, 1), x0=1)
    for controller in (hold, hold):
        assert_allclose(
            orb.simulate(orb.closed_loop(problem, controller), 1.5, 0.5)["plant.e"][:, 0], [1, 1, 0.5, 0.25]
        )


def test_a_block_says_for_itself_that_it_is_linear_and_no_subclass_inherits_the_claim():
    class Silent(orb.LinearController):
        pass

    class Declared(orb.LinearController):
        linear = True

    problem = orb.Problem.tracking((-2, 1, 1), 1)
    runs = [orb.simulate(orb.closed_loop(problem, kind(A=0, B=1, C=-1)), 1) for kind in (Silent, Declared)]
    assert [run.method for run in runs] == ["ode", "exact"]


def test_an_exosystem_that_the_loop_drives_counts_among_its_poles(bd):
    exosystem, plant = bd.EXOSYSTEM(S=0, Bn=1, w0=1), bd.PLANT(A=-1, B=1, C=1, P=2)
    bd.connect(exosystem, plant.w)
    bd.connect(bd.CONSTANT(0.0), plant.u)
    bd.connect(plant.e, exosystem.n)
    assert_allclose(np.sort(orb.simulate(bd, 1).poles), [-2, 1])


def test_signals_that_are_no_names_are_refused():
    bd = orb.simulator().blockdiagram()
    bd.EXOSYSTEM(S=0, w0=1, name="source")
    with pytest.raises(orb.ModelError, match="there is no signal 5"):
        orb.simulate(bd, 1, signals=5)
