"""One law in the block, in the stepper and in the check: each of ours, and some of the user's own."""

import dataclasses
import pickle
from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import orblocks as orb
from orblocks.analysis.stepper import Stepper, noise
from orblocks.problem.nonlinear_problem import NonlinearProblem
from tests.specimens import specimen
from tests.support import assert_close
from tests.tuned import saved


@dataclasses.dataclass
class SoftPi(orb.Law):
    """A PI whose proportional gain rises with the error, with back-calculation."""

    dt: float | None = None
    gain: float = 1.0

    def initial_state(self):
        return np.zeros(1)

    def step(self, state, v):
        command = -self.gain * (v + v**3) - np.sinh(state)
        return command, lambda u: (state if self.dt else 0) + (self.dt or 1) * (v - 2 * (u - command))


class Ramped(orb.ReferenceStage):
    """A set point that moves by at most 0.5 a second."""

    def shape(self, state, r):
        shaped = state + np.clip(r - state, -0.5 * self.dt, 0.5 * self.dt)
        return shaped, shaped


def lag(**more):
    return orb.Problem.tracking((-1, 1, 1), 1, **more)


def test_a_continuous_law_of_ones_own_against_scipy():
    def rate(_, state):
        e = state[0] - 1
        command = -(e + e**3) - np.sinh(state[1])
        u = np.clip(command, -1.3, 1.3)
        return [u - state[0], e - 2 * (u - command)]

    def wanted(t):
        return solve_ivp(rate, (0, 8), [0, 0], "DOP853", dense_output=True, rtol=1e-11, atol=1e-12).sol(t)[0] - 1

    for method in ("auto", "ode"):
        run = orb.simulate(orb.closed_loop(lag(limits=1.3), SoftPi()), 8, 0.1, method=method)
        assert_close(run["plant.e"][:, 0], wanted(run.t), 1e-7)
    stepped = Stepper(lag(limits=1.3), SoftPi(), 0.01).run(8)
    assert stepped.saturates and np.abs(stepped.e[:, 0] - wanted(stepped.t)).max() < 1e-4


def test_the_steppers_error_is_of_second_order_on_a_nonlinear_plant_with_a_delay():
    tank = orb.NonlinearPlant(lambda x, u: u - np.sqrt(x), lambda x: x**2, x=[1], u=[1])
    plant = NonlinearProblem(tank, orb.Problem.tracking(tank, 1, delay=0.4))
    exact = orb.simulate(orb.closed_loop(plant, SoftPi(gain=0.2)), 4, 0.2)["plant.e"][:-1]
    coarse, fine = (
        np.abs(Stepper(plant, SoftPi(gain=0.2), 0.2 / k).run(4).e[:: 2 * k] - exact).max() for k in (16, 32)
    )
    assert fine < 1e-4 and coarse / fine == pytest.approx(4, rel=0.15)


RUN_BOTH_WAYS = {
    **{kind: partial(specimen, kind) for kind in ("sampled", "table", "sampled table", "sampled spare inputs")},
    **{kind: partial(specimen, kind) for kind in ("spare inputs", "reallocated", "observed reallocated sampled")},
    **{kind: partial(specimen, kind) for kind in ("observed", "finite horizon", "observed finite horizon")},
    **{kind: partial(specimen, kind) for kind in ("discontinuous schedule", "observed schedule", "sampled replanned")},
    "sampled with a stuck input": lambda: specimen("reallocated").sampled(0.01),
    "adaptive": partial(saved, "adaptive, two tones"),
    "adaptive on a delay": partial(saved, "adaptive, a delay"),
}


@pytest.mark.slow_except("sampled", "sampled table", "sampled with a stuck input", "observed")
@pytest.mark.parametrize("kind", RUN_BOTH_WAYS)
def test_the_stepper_and_the_diagram_run_the_same_loop(kind):
    """The plant is weaker than its model, so that every law leaves an error to compare."""
    design = RUN_BOTH_WAYS[kind]()
    law, problem = design.control_law, design.problem.replace(B=0.9 * design.problem.B, noise=None)
    last_change = max([0, *dict(problem.changes)])
    events = [last_change, *law.changes, *(table.times[-1] for _, table in problem.tables)]
    T = min(2 / -design.poles.real.max(), 8.0) + max(events)
    step = law.dt or (design.feedforward.dt / 4 if design.feedforward else float(f"{T / 4000:.0e}"))
    count = round(T / step)
    run = orb.simulate(orb.closed_loop(problem, design), count * step, step)
    stepped = Stepper(problem, law, step).run(count * step - last_change, whole=True)
    wanted = run["plant.e"][np.searchsorted(run.t, step * (np.arange(count) + 1 - 1e-6))]
    assert np.abs(stepped.e[1::2] - wanted).max() < (1e-5 if law.dt else 5e-3) * np.abs(wanted).max()


def test_noise_has_the_variance_of_the_closed_form():
    """x <- a x + (1 - a) u under u = -(x + n)."""
    gain, a = (
        orb.Controller(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [[-1.0]], ("e",), (1,), 0.1),
        np.exp(-0.1),
    )
    run = Stepper(lag().replace(w0=0), gain, 0.1, sources={"readings": noise(gain.columns("e"), 0.3, 0.1)}).run(5000)
    assert run.e.std() == pytest.approx(0.3 * (1 - a) / np.sqrt(1 - (2 * a - 1) ** 2), rel=0.03)


@pytest.mark.slow_for("None")
@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_law_of_ones_own_is_checked_and_compared_on_the_same_loop(dt):
    problem = lag(limits=1.3, delay=0.3)
    design = orb.check_law(SoftPi(dt), problem)
    linear = orb.Controller([[1.0 * bool(dt)]], [[dt or 1.0]], [[-1.0]], [[-1.0]], ("e",), (1,), dt)
    assert design.loop.margins.disk == pytest.approx(orb.margins(linear, problem).disk, rel=1e-6)
    assert "as the law runs" in str(design)
    for row in orb.compare({"law": SoftPi(dt), "design": design}, problem).rows:
        assert row["margin"] == pytest.approx(design.loop.margins.disk)
        assert design.response_within_limits == pytest.approx((row["settling_time"], row["overshoot"]), 0.02, 2e-3)


def test_the_check_refuses_a_law_that_is_unstable_inside_a_box():
    def late(delay=0.1):
        return lag(delay=delay)

    assert "worst at delay=0.5" in str(orb.check_law(SoftPi(0.05), orb.PlantSet(late, delay=(0.05, 0.5))))
    with pytest.raises(orb.DesignError, match="unstable at delay=2"):
        orb.check_law(SoftPi(0.05), orb.PlantSet(late, delay=(0.05, 2)))


def test_the_check_warns_of_what_the_linearisation_hides():
    with pytest.warns(orb.DesignWarning, match="as the law runs the loop runs away"):
        orb.check_law(SoftPi(0.05), orb.Problem.tracking((-1, 1, 1), 4, delay=0.3))


def test_a_law_with_no_slope_can_be_compared_but_not_checked():
    class Relay(orb.Law):
        dt = 0.001

        def step(self, state, v):
            return -2 * np.sign(v), lambda u: state

    row = orb.compare({"relay": Relay()}, lag(), T=3).rows[0]
    assert row["settling_time"] == pytest.approx(-np.log(1 - 0.49), abs=2e-3) and np.isnan(row["margin"])
    with pytest.raises(orb.DesignError, match="no finite slope"):
        orb.check_law(Relay(), lag())


@pytest.mark.parametrize("name", ["law.json", "law.mat", "law.c"])
def test_no_file_holds_a_law_in_part(name, tmp_path):
    inner = orb.design_robust_regulator(lag()).sampled(0.05).control_law
    for law in (SoftPi(0.05), Ramped(inner, lag())):
        with pytest.raises((orb.ModelError, orb.DesignError), match="law of your own"):
            orb.save(orb.check_law(law, lag()), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_linear_controller_is_checked_as_it_is_and_can_be_saved(tmp_path):
    """It winds up, as it would on the plant."""
    pi, problem = orb.Controller([[1.0]], [[0.05]], [[-3.0]], [[-1.0]], ("e",), (1,), 0.05), lag(limits=1.1)
    design, row = orb.check_law(pi, problem), orb.compare({"PI": pi}, problem).rows[0]
    assert design.response_within_limits == pytest.approx((row["settling_time"], row["overshoot"]), rel=0.01)
    orb.save(design, tmp_path / "pi.c")
    orb.save(design, tmp_path / "pi.json")
    assert orb.load_design(tmp_path / "pi.json").response_within_limits == design.response_within_limits


def test_a_checked_stage_of_ours_is_not_saved_in_part(tmp_path):
    design = specimen("table")
    with pytest.raises(orb.ModelError, match="a file holds no code"):
        orb.save(orb.check_law(design.control_law, design.problem), tmp_path / "law.json")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda self, state, v: (v, state)}, "a function that takes the applied input"),
        ({"step": lambda self, state, v: (0.0, lambda u: state)}, r"command must be a numpy array of shape \(1,\)"),
        ({"step": lambda self, state, v: (v, lambda u: np.zeros(2))}, r"state must be a numpy array of shape \(1,\)"),
        ({"readings": ("e",)}, "must give the width"),
        ({"readings": {"speed": 1}}, "speed"),
        ({"latency": 1}, "needs a dt"),
        ({"step": orb.Law.step}, "needs a method step"),
    ],
)
def test_a_law_that_does_not_fit_itself_is_refused(changes, message):
    law = type("Mine", (SoftPi,), changes)()
    for use in (lambda: orb.closed_loop(lag(), law), lambda: orb.check_law(law, lag())):
        with pytest.raises(orb.ModelError, match=message):
            use()


@pytest.mark.parametrize("method", [orb.design_robust_regulator, orb.design_feedforward, orb.design_observer_regulator])
def test_a_stage_on_the_reference_gives_any_law_the_shaped_set_point(method):
    """The oracle is the same law under a staircase of set points."""
    design = method(lag()).sampled(0.1)
    stairs = sum(orb.constant(0.05).starting(0.1 * k) for k in range(20))
    plain = orb.Problem.tracking((-1, 1, 1), stairs)
    wanted = orb.simulate(orb.closed_loop(plain, design), 5, 0.1)["plant.x"]
    run = orb.simulate(orb.closed_loop(lag(), Ramped(design.control_law, lag())), 5, 0.1)
    assert_close(run["plant.x"][-1], wanted[-1], 1e-10)
    assert_close(run["plant.x"].max(), wanted.max(), 1e-10)
    assert orb.check_law(Ramped(design.control_law, lag()), lag()).loop.margins.disk == design.loop.margins.disk


def test_an_allocator_follows_any_law():
    """With one of two like inputs stuck, the other makes up for it."""
    problem = orb.Problem.tracking((-1, [[1, 1]], 1), orb.table([0, 1, 3], [0, 0, 1]), limits=3)
    pi = orb.Controller([[1.0]], [[0.05]], [[-0.5], [-0.5]], [[-1.0], [-1.0]], ("e",), (1,), 0.05)
    for design in (orb.check_law(pi, problem), orb.check_law(Ramped(pi, problem), problem)):
        healthy, stuck = (
            orb.simulate(orb.closed_loop(problem, each), 6, 0.05)
            for each in (design, design.reallocated(stuck={0: (2, -1)}))
        )
        assert stuck["plant.u"][-1, 0] == -1
        assert_close(stuck["plant.x"][-1], healthy["plant.x"][-1], 1e-9)


def taking_over(design, applied, count):
    """The first commands after a law has tracked the inputs `applied(k)` for k < count, with no error."""
    law = getattr(design, "control_law", design)
    track, state, v = law.tracking(getattr(design, "problem", None)), law.initial_state(), np.zeros(law.width)
    for k in range(count):
        state = track(state, v, applied(k))
    commands = []
    for _ in range(20):
        command, advance = law.step(state, v)
        state, commands = advance(command), [*commands, command]
    return np.array(commands)


def test_a_law_of_ones_own_takes_over_without_a_bump():
    assert taking_over(SoftPi(0.05), lambda k: np.array([0.6]), 3) == pytest.approx(0.6, abs=1e-5)


@pytest.mark.slow_except("adaptive, a lag-13.0")
@pytest.mark.parametrize("frequency", [8.5, 13.0])
@pytest.mark.parametrize("kind", ["adaptive, a lag", "adaptive, two tones"])
def test_an_adaptive_law_takes_over_the_tone_that_was_applied(kind, frequency):
    design = saved(kind)
    count = round(3 * design.law.settling_time / design.law.dt)

    def applied(k):
        return np.array([2 * np.cos(frequency * k * design.law.dt)])

    wanted = np.array([applied(count + k) for k in range(20)])
    assert np.abs(taking_over(design, applied, count) - wanted)[0] < 0.05


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": np.ones((1, 1))}, r"B has the shape \(1, 1\), but 2 states"),
        ({"A": np.ones((2, 3))}, "A has the shape"),
        ({"C": np.ones((1, 3))}, "C has the shape"),
        ({"D": np.ones(1)}, "D has the shape"),
        ({"widths": (2,)}, "2 readings"),
        ({"widths": (1, 1)}, "one width for each"),
        ({"latency": 1}, "needs a dt"),
        ({"dt": 0.1, "latency": 0.5}, "whole samples"),
        ({"dt": -1}, "dt"),
    ],
)
def test_a_controller_checks_its_shapes(changes, message):
    fields = {"A": np.eye(2), "B": np.ones((2, 1)), "C": np.ones((1, 2)), "D": [[0]], "inputs": ("e",), "widths": (1,)}
    assert pickle.loads(pickle.dumps(orb.Controller(**fields))).readings == {"e": 1}
    with pytest.raises(orb.ModelError, match=message):
        orb.Controller(**fields | changes)
