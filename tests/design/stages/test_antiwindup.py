import numpy as np
import pytest
from scipy.integrate import solve_ivp

import orblocks as orb
from orblocks.design.registry import METHODS
from orblocks.models import point_mass
from tests.support import assert_close

DYNAMIC = ["auto", "robust", "observer", "h2", "low-gain"]
MOTOR = [[-0.5, 2500], [-100, -2000]], [0, 2000], [1, 0]  # 24 V reach 478 rad/s


def drive():
    """A motor that turns a load through a soft shaft."""
    R, L, K, J, b, load, k, c = 1.0, 0.5e-3, 0.05, 2e-5, 1e-5, 1e-4, 5, 1e-3
    A = [
        [-R / L, -K / L, 0, 0, 0],
        [K / J, -(b + c) / J, -k / J, c / J, 0],
        [0, 1, 0, -1, 0],
        [0, c / load, k / load, -c / load, 0],
        [0, 0, 0, 1, 0],
    ]
    return orb.Problem.tracking((A, np.eye(5)[0] / L, np.eye(5)[4]), 20 + orb.ramp(0), 0.05, -np.eye(5)[3] / load)


def run(problem, design, T):
    return orb.simulate(orb.closed_loop(problem, design), T, T / 4000)


def settling(run, since=0.0):
    size = np.linalg.norm(run["plant.e"], axis=1) * (run.t > since)
    return run.t[np.flatnonzero(size > 0.02 * size.max())[-1]] - since


@pytest.mark.slow_for("*-auto")
@pytest.mark.parametrize("method", ["auto", "robust"])
@pytest.mark.parametrize(("problem", "limit", "time"), [(point_mass.problem(), 12, 15), (drive(), 24, 0.4)])
def test_loops_that_would_wind_up_settle(problem, limit, time, method):
    limited = problem.replace(limits=limit)
    design = METHODS[method](limited)
    found = run(limited, design, 4 * time)
    stated = design.response_within_limits
    assert stated is None or stated[0] == pytest.approx(settling(found), rel=0.05)
    assert np.abs(found["plant.u"]).max() == pytest.approx(limit)
    assert settling(found) < time


def test_without_the_anti_windup_the_drive_does_wind_up():
    problem = drive()
    assert np.abs(run(problem.replace(limits=24), orb.design_robust_regulator(problem), 3)["plant.e"]).max() > 100


@pytest.mark.slow
@pytest.mark.parametrize("method", DYNAMIC)
def test_recovery_does_not_depend_on_how_long_the_set_point_was_out_of_reach(method):
    def problem(hold):
        return orb.Problem.tracking(MOTOR, 900 + orb.constant(-800).starting(hold), limits=24)

    def recovery_time(design, hold):
        weaker = problem(hold).replace(B=0.9 * design.problem.B)
        return settling(orb.simulate(orb.closed_loop(weaker, design), hold + 0.3, 5e-4), hold)

    continuous = METHODS[method](problem(8))
    for design in (continuous, continuous.sampled(5e-4, 2)):
        short, long = recovery_time(design, 0.5), recovery_time(design, 8)
        assert short == pytest.approx(long, abs=1e-3)
        assert short < 0.12
        assert "out of reach" in str(design)


@pytest.mark.slow_for("auto")
@pytest.mark.parametrize("method", DYNAMIC)
def test_within_the_limits_the_loop_is_the_linear_one(method):
    free = orb.Problem.tracking((*MOTOR, 0.1), 1 + orb.sinusoid(30))
    limited = free.replace(limits=orb.between(-20, 24))
    plain, guarded = METHODS[method](free), METHODS[method](limited)
    assert np.array_equal(plain.controller.A, guarded.controller.A)
    assert_close(run(limited, guarded, 0.5)["plant.e"], run(free, plain, 0.5)["plant.e"], 1e-9)


def test_the_law_sees_the_linear_loop_however_the_plant_saturates():
    free = orb.Problem.tracking((*MOTOR, 0.5), 400)
    problem = free.replace(limits=24)
    c = orb.design_robust_regulator(problem).controller

    def states(lower, upper):
        def rate(t, s):
            x, z, law = s[:2], s[2:], c.limited
            u = np.clip(command := law.C @ z, lower, upper)
            e = problem.C @ x + problem.D @ u - 400
            return np.concatenate([problem.A @ x + problem.B @ u, law.A @ z + law.B @ e + law.W @ (u - command)])

        start = np.zeros(2 + len(c.limited.A))
        return solve_ivp(rate, (0, 0.02), start, rtol=1e-10, atol=1e-10).y[:, -1]

    linear, clipped = states(-np.inf, np.inf), states(-3, 3)
    assert_close(clipped[2 : 2 + len(c.A)], linear[2 : 2 + len(c.A)], 1e-6)
    assert clipped[0] < linear[0] / 2


@pytest.mark.slow
def test_a_resonant_stable_plant_recovers_from_anywhere():
    problem = orb.Problem.tracking(([1], [1, 1.1, 1.1, 1]), 0.5, limits=1)
    far = problem.replace(x0=[300, -200, 100])
    assert np.abs(run(far, orb.design_regulator(problem), 600)["plant.e"][-1, 0]) < 1e-6


@pytest.mark.slow
def test_one_sided_limits_and_a_delay():
    problem = orb.Problem.tracking(([1], [10, 7, 1]), 0.9, limits=orb.between(0, np.inf), delay=1, x0=[0, 40])
    found = run(problem, orb.design_regulator(problem), 150)
    assert found["plant.u"].min() == 0
    assert np.abs(found["plant.e"][-1, 0]) < 1e-6


@pytest.mark.slow_for("*-auto")
@pytest.mark.parametrize("method", ["feedforward", "robust", "auto"])
@pytest.mark.parametrize(
    ("reference", "limits", "message"),
    [
        (3, 5, "force must reach 6, and its limit is 5"),
        (-1, orb.between(0, 9), "force must reach -2, and its limit is 0"),
        (1 + orb.sinusoid(1), 5, r"must reach 5\.16"),  # 2 + |1 + 3j|
        (orb.ramp(1e-3), 100, "force grows without bound"),
    ],
)
def test_a_steady_state_beyond_the_limits_is_told(method, reference, limits, message):
    with pytest.warns(orb.DesignWarning, match=message):
        METHODS[method](orb.Problem.tracking(([1], [1, 3, 2]), reference, limits=limits, input_names=["force"]))


@pytest.mark.slow
def test_an_unstable_plant_that_escapes_is_told_and_the_remedy_works():
    problem = orb.Problem.tracking(([1], [1, 0, -1]), 0.7, limits=1)
    with pytest.warns(orb.DesignWarning, match="runs away.*overshoot=0.05"):
        orb.design_robust_regulator(problem)
    assert np.abs(run(problem, orb.design_regulator(problem, overshoot=0.05), 40)["plant.e"][-1, 0]) < 1e-6


@pytest.mark.slow
def test_a_specification_holds_within_the_limits_or_says_that_it_does_not():
    problem = orb.Problem.tracking(MOTOR, 400, limits=24)
    assert settling(run(problem, orb.design_regulator(problem, settling_time=0.02, overshoot=0.05), 0.1)) <= 0.02
    with pytest.warns(orb.DesignWarning, match="limits.*settling_time=0.005") as told:
        design = orb.design_regulator(problem, settling_time=0.005)
    estimate = float(str(told[0].message).split("settles in ")[1].split()[0])
    assert estimate == pytest.approx(settling(run(problem, design, 0.1)), rel=0.05)


def test_a_hand_wired_diagram_has_the_anti_windup_too(bd):
    problem = drive().replace(limits=24)
    design = orb.design_robust_regulator(problem)
    signals, plant, controller = bd.EXOSYSTEM(problem), bd.PLANT(problem, name="plant"), design.block(bd)
    for source, sink in ((signals.w, plant.w), (plant.e, controller.e), (controller.u, plant.u)):
        bd.connect(source, sink)
    assert_close(orb.simulate(bd, 1, 1 / 4000)["plant.e"], run(problem, design, 1)["plant.e"], 1e-9)


@pytest.mark.slow_for("0.001-*", "*-auto")
@pytest.mark.parametrize("method", ["auto", "robust", "observer", "feedforward"])
@pytest.mark.parametrize("rate", [1e-3, 1, 1e3])
def test_a_ramp_that_a_free_mass_follows_by_itself_needs_no_input(method, rate):
    problem = orb.Problem.tracking(([0.37 * rate**2], [1, 0, 0]), orb.ramp(rate), limits=30)
    assert "out of reach" not in str(METHODS[method](problem))


LAWS = {
    "feedforward": lambda problem: orb.design_feedforward(problem, poles=[-2, -3]),
    "decoupling": lambda problem: orb.design_decoupling(problem, poles=[[-2, -3]]),
    "observed": lambda problem: orb.design_feedforward(problem, poles=[-2, -3]).observed(),
    "sampled": lambda problem: orb.design_feedforward(problem, poles=[-2, -3]).sampled(0.01, 1),
}


@pytest.mark.slow_except("feedforward")
@pytest.mark.parametrize("law", LAWS)
def test_a_law_without_anti_windup_is_tried_within_its_limits_too(law):
    """x'' = x + u with |u| <= 1 can be brought back only from |x + x'| < 1."""
    near, far = (orb.Problem.tracking(([[0, 1], [1, 0]], [0, 1], [1, 0]), 0.1, limits=1, x0=[x, 0]) for x in (0.5, 1.1))
    design = LAWS[law](near)
    estimate = float(str(design).split("settles in ")[1].split()[0])
    assert estimate == pytest.approx(settling(run(near, design, 20)), rel=0.05)
    with pytest.warns(orb.DesignWarning, match="runs away") as told:
        LAWS[law](far)
    assert len(told) == 1 + (law in ("observed", "sampled"))


@pytest.mark.slow
def test_a_gain_too_fast_for_the_rough_run_gets_no_verdict_from_it():
    problem = orb.Problem.tracking(([[0, 1], [1, 0]], [0, 1], [1, 0]), 0.5, limits=1)
    design = orb.design_feedforward(problem, poles=[-1, -1e4])
    assert design.response_within_limits is None and "not simulated" in str(design)
    assert orb.compare({"fast": design}).rows[0]["stable"]


@pytest.mark.slow
def test_a_move_that_outlasts_the_simulation_is_not_said_to_swing():
    design = orb.design_robust_regulator(orb.Problem.tracking(([1], [1, 0]), 1e4, limits=1), settling_time=1)
    assert "has not settled when the simulation ends" in str(design)
