import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import orblocks as orb
from tests.problems import triple
from tests.support import assert_close

A, B, C = np.array([[0, 1], [-2.0, -1]]), np.array([[0, 0, 0], [1, 2, -1.0]]), np.array([[1.0, 0]])
ROOMY = triple(limits=50)  # Its plant is (A, B, C).
DESIGNS = {
    "feedforward": orb.design_feedforward,
    "observer": orb.design_observer_regulator,
    "robust": orb.design_robust_regulator,
    "low gain": orb.design_low_gain_regulator,
    "h2": orb.design_h2_regulator,
    "auto": orb.design_regulator,
    "with r": lambda problem: orb.design_regulator(problem, overshoot=0.3),
    "schedule": lambda problem: orb.design_allocation(problem, 4),
    "finite horizon": lambda problem: orb.design_decoupling(problem, freedom="finite", horizon=2),
    "observed": lambda problem: orb.design_feedforward(problem).observed(),
    "observed schedule": lambda problem: orb.design_allocation(problem, 4).observed(),
    "sampled": lambda problem: orb.design_robust_regulator(problem).sampled(0.05),
    "late": lambda problem: orb.design_robust_regulator(problem).sampled(0.02, latency=2),
    "sampled law": lambda problem: orb.design_feedforward(problem).sampled(0.05, latency=1),
    "sampled schedule": lambda problem: orb.design_allocation(problem, 4).sampled(np.pi / 40),
}


def run(design, T=4.0, problem=None):
    return orb.simulate(orb.closed_loop(problem or design.problem, design), T, T / 200)


@pytest.mark.slow_except("50-feedforward", "50-robust", "50-schedule", "50-late")
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("limits", [50, None])
def test_the_plant_cannot_tell_that_an_input_is_stuck(name, limits):
    design = DESIGNS[name](ROOMY.replace(limits=limits))
    failing = design.reallocated(stuck={"b": (0.73, -3.0)})
    healthy, stuck = run(design), run(failing)
    assert (stuck["controller.u"][stuck.t > 0.75, 1] == -3).all()
    assert_close(stuck["plant.x"][-1], healthy["plant.x"][-1], 1e-6)
    assert "b at -3 from t = 0.73" in repr(pickle.loads(pickle.dumps(failing)))


def tight(dt=None, latency=0):
    """A set point that is out of reach until t = 5, and a law that leans on the smallest actuator."""
    problem = orb.Problem.tracking((A, B, C), 4 + orb.constant(-3.5).starting(5), limits=[3, 0.2, 1])
    design = orb.design_robust_regulator(problem, settling_time=3)
    return design if dt is None else design.sampled(dt, latency)


def nearest(c, limits=np.array([3, 0.2, 1])):  # noqa: B008
    """With one effect the answer is the clip of c + k b, for the k that gives the effect or comes nearest."""
    b, knots = B[1], np.sort(np.concatenate([(limits - c) / B[1], (-limits - c) / B[1]]))
    effects = np.clip(c + knots[:, None] * b, -limits, limits) @ b
    return np.clip(c + np.interp(b @ c, effects, knots) * b, -limits, limits)


def test_the_anti_windup_acts_on_what_the_allocator_missed():
    design = tight()
    law = design.controller.limited

    def rate(t, state, reference):
        x, z = state[:2], state[2:]
        e = C @ x - reference
        c = law.C @ z + law.D @ e
        return np.concatenate([A @ x + B @ nearest(c), law.A @ z + law.B @ e + law.W @ (nearest(c) - c)])

    state = np.zeros(2 + len(law.A))
    for span, reference in (((0, 5), 4), ((5, 6), 0.5)):
        state = solve_ivp(rate, span, state, args=(reference,), rtol=1e-9, atol=1e-11).y[:, -1]
    assert_allclose(run(design.reallocated(), 6)["plant.x"][-1], state[:2], atol=1e-6)
    assert abs(run(design.reallocated(), 15)["plant.e"][-1, 0]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("latency", [0, 1, 3])
def test_on_a_clock_it_does_so_at_the_same_tick(latency):
    design, dt = tight(0.02, latency), 0.02
    law, step = design.controller.limited, expm(dt * np.block([[A, B], [np.zeros((3, 5))]]))[:2]
    x, z, under_way = np.zeros(2), np.zeros(len(law.A)), [np.zeros(3)] * latency
    for k in range(300):
        e = C @ x - (4 if k < 250 else 0.5)
        under_way.append(nearest(c := law.C @ z + law.D @ e))
        z = law.A @ z + law.B @ e + law.W @ (under_way[-1] - c)
        x = step @ np.concatenate([x, under_way.pop(0)])
    for made in (design.reallocated(), tight().reallocated().sampled(dt, latency)):
        assert_allclose(run(made, 6)["plant.x"][-1], x, atol=1e-8)


@pytest.mark.slow
def test_an_integrator_removes_the_side_effect_that_the_allocator_was_not_told_of():
    side = B + np.array([[0.2, 0, 0.1], [0, 0, 0]])
    design = orb.design_regulator(orb.Problem.tracking((A, side, C), 1, limits=50))
    assert abs(run(design.reallocated(B[1:], {0: (1, 2)}), 60)["plant.e"][-1, 0]) < 1e-6


def test_feedthrough_is_part_of_the_effect():
    design = orb.design_feedforward(orb.Problem.tracking((A, B, C, [1, 0, 0.5]), 1))
    assert_allclose(run(design.reallocated(stuck={0: (0, 2)}))["plant.e"], run(design)["plant.e"], atol=1e-9)


def test_a_failure_that_loses_the_loop_draws_a_warning():
    design = orb.design_feedforward(orb.Problem.tracking((np.diag([1, -1]), [[1, 0, 0], [0, 1, 1]], [0, 1]), 1))
    assert design.reallocated(stuck={1: (2, 0)}).reallocated().reallocation.stuck == {1: (2, 0)}
    with pytest.warns(orb.DesignWarning, match="t = 3 .*pole at 1:"):
        design.reallocated(stuck={1: (2, 0), 0: (3, 0)})


@pytest.mark.slow
def test_the_summary_says_whether_the_steady_effect_is_within_reach():
    with pytest.warns(orb.DesignWarning, match="more than the limits"):
        design = orb.design_feedforward(orb.Problem.tracking((A, B, C), 1, limits=[3, 0.2, 0.1]))
    assert "out of reach" in repr(design)
    assert "out of reach" not in repr(design.reallocated())
    with pytest.warns(orb.DesignWarning, match="stuck inputs.*limits"):
        assert "out of reach       from t = 1, no input" in repr(design.reallocated(stuck={0: (1, 0)}))
    study = orb.compare({"clipped": design, "reallocated": design.reallocated()}, T=30)
    assert study["reallocated", "nominal"]["steady_error"] < 1e-6 < 0.1 < study["clipped", "nominal"]["steady_error"]


@pytest.mark.filterwarnings("ignore:the steady state needs more")
@pytest.mark.parametrize(
    ("slope", "limits", "reached"),
    [
        (1e-6, 3, False),
        (1, [3, 3, None], True),
        (1, orb.between(-3, [None, 3, 3]), True),
        (1, orb.between(-3, [3, 3, None]), False),  # the third input pulls the other way
        (-1, orb.between(-3, [3, 3, None]), True),
    ],
)
def test_a_ramp_is_within_reach_only_of_an_input_without_a_limit(slope, limits, reached):
    design = orb.design_feedforward(orb.Problem.tracking((A, B, C), orb.ramp(slope), limits=limits))
    assert ("out of reach" not in repr(design.reallocated())) == reached


def test_the_margin_says_that_it_leaves_the_failures_out():
    design = orb.design_feedforward(ROOMY)
    for shown in (repr, lambda each: repr(orb.margins(each))):
        assert "with no input stuck" in shown(design.reallocated(stuck={0: (1, 0)}))
        assert "with no input stuck" not in shown(design.reallocated())
