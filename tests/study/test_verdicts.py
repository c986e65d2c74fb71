"""Stable, unstable and unsettled, for loops whose truth is known."""

from dataclasses import replace

import control
import numpy as np
import pytest
from bdsim.components import ContinuousBlock

import orblocks as orb
from orblocks.models import overactuated
from tests.study.test_metrics import LAG, SECOND, assert_row, row_of
from tests.tuned import saved


class Own(ContinuousBlock):
    """x' = rate(t, x, u), and e is the first state."""

    nin, nout = 1, 2
    inlabels, outlabels = ("u",), ("e", "x")

    def __init__(self, rate, x0, **blockargs):
        super().__init__(x0=np.array(x0, dtype=float), feedthrough=False, **blockargs)
        self.rate = rate

    def output(self, t, inputs, x):
        return [x[0], x]

    def deriv(self, t, inputs, x):
        return np.array(self.rate(t, x, float(np.ravel(inputs[0])[0])))


def own(rate, x0, T, dt=None, design="none"):
    def wire(*_):
        bd = orb.simulator().blockdiagram()
        plant, controller = Own(rate, x0, name="plant", bd=bd), bd.GAIN(-1.0, name="controller")
        bd.connect(plant.e, controller)
        bd.connect(controller, plant.u)
        return bd

    return row_of(design, {"own": None}, T=T, dt=dt or T / 400, wire=wire)


@pytest.mark.parametrize(
    ("rate", "x0", "T", "status"),
    [
        (lambda t, x, u: [u - x[0] ** 3], [1], 10, "ok"),
        (lambda t, x, u: [u + 1], [0], 20, "ok"),  # an offset
        (lambda t, x, u: [u], [1], 2, "unsettled"),  # too short
        (lambda t, x, u: [1e-3 * u], [1], 2, "unsettled"),  # it hardly moves, and has not arrived
        (lambda t, x, u: [-0.02 * u], [1], 5, "unsettled"),
        (lambda t, x, u: [-u], [1], 10, "unstable"),
        (lambda t, x, u: [u * u], [1], 10, "unstable"),  # it escapes at t = 1
        (lambda t, x, u: [x[1], u + (1 - x[0] ** 2) * x[1]], [2, 0], 80, "unsettled"),  # van der Pol
        (lambda t, x, u: [u, x[1]], [1, 1e-3], 15, "unsettled"),  # a state that the error hides
    ],
)
def test_a_loop_without_poles(rate, x0, T, status):
    row = own(rate, x0, T)
    assert (row["status"], row["stable"]) == (status, status == "ok")
    assert np.isnan(row["steady_error"]) == (status != "ok")
    assert row["note"]


def test_a_wave_is_steady_only_if_the_signals_make_it():
    forced = orb.design_robust_regulator(orb.Problem.tracking((-1, 1, 1), orb.sinusoid(2)))
    assert_row(own(lambda t, x, u: [u + np.sin(2 * t)], [0], 30, design=forced), 5e-3, steady_error=5**-0.5)
    assert own(lambda t, x, u: [u + np.sin(2.7 * t)], [0], 30, design=forced)["status"] == "unsettled"


def test_samples_that_miss_the_transient_are_not_believed():
    finer = own(lambda t, x, u: [u], [1], 30, dt=2)
    assert_row(finer, 2e-3, rms_error=60**-0.5, settling_time=np.log(50))
    hopeless = own(lambda t, x, u: [100 * u], [1], 30, dt=2)
    assert_row(hopeless, rms_error=np.nan, settling_time=np.nan)
    assert "smaller dt" in hopeless["note"]


@pytest.mark.slow_except("0-0.5", "0.001-5")
@pytest.mark.parametrize("T", [0.5, 5, 200])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_limit_cycle_is_never_stable(T, noise):
    # (3 s² + 3 s + 1) / s³ is stable at its gain, and not at the ninth of it that saturation leaves.
    chain = orb.Problem.tracking(([[0, 1], [0, 0]], [0, 1], [1, 0]), 30, limits=1, noise=noise)
    pid = ([[0, 0], [0, -100]], [1, 100], [-1, 300], -303)
    row = row_of(pid, chain, T=T)
    assert row["slowest_pole"] < 0
    assert not row["stable"]
    assert row_of(pid, chain.replace(w0=0.1), T=T)["stable"]


def test_a_saturating_loop_is_followed_past_T():
    problem = orb.Problem.tracking((0, 1, 1), 50, limits=1)  # it slews for 49, and e is 1 then
    row = row_of(orb.RegulatorFF(K=1, L=1), problem, T=3)
    assert_row(row, settling_time=49, steady_error=0, saturated_time=3, rms_error=np.sqrt((50**3 - 47**3) / 9))


def test_a_limit_that_is_reached_only_after_T():
    problem = orb.Problem.tracking((-1, 1, 1), orb.sinusoid(0.01), limits=0.5)
    row = row_of(orb.design_feedforward(problem.replace(limits=None)), problem, T=10)
    assert row["saturated_time"] == 0
    assert not row["steady_error"] < 0.49


def test_saturation_in_every_cycle_is_a_steady_state():
    problem = orb.Problem.tracking((-100, 100, 1), orb.sinusoid(1), limits=0.5)
    row = row_of(orb.design_feedforward(problem.replace(limits=None), K=0), problem, T=3 * np.pi)
    assert_row(row, steady_error=0.5, saturated_time=2 * np.pi, settling_time=np.nan)
    assert row["stable"]


def test_a_set_point_out_of_reach_leaves_a_steady_error():
    row = row_of((0, 1, -1, 0), LAG.replace(limits=0.6), T=2)
    assert_row(row, steady_error=0.4, peak_input=0.6)
    assert row["stable"]


def test_a_law_that_varies_is_judged_by_how_it_ends():
    problem = orb.Problem.tracking(([[-1, 1], [0, -2.0]], np.eye(2), [1, 0]), orb.sinusoid(1, phase=1))
    design = orb.design_decoupling(problem, freedom="finite", horizon=2, poles=-1)
    shifted = problem.replace(A=problem.A + 1.01 * np.eye(2))
    nominal, changed = orb.compare({"d": design}, {"nominal": problem, "shifted": shifted}, T=1, dt=0.01)
    assert_row(nominal, settling_time=np.log(50), steady_error=0, margin=np.nan)
    assert changed["status"] == "unstable"
    assert_row(changed, slowest_pole=np.linalg.eigvals(shifted.A - design.K).real.max())


def test_an_integrator_left_alone_is_not_stable():
    import control

    problem = orb.Problem.tracking((np.diag([-1.0, 0]), [1, 0], [1, 0]), 1)
    for controller in ((0, 1, -1, 0), control.ss(1, 1e-5, -1, 0, 1e-5)):
        row = row_of(controller, problem, T=0.01)
        assert (row["status"], row["slowest_pole"]) == ("unstable", 0)


def test_a_loop_that_only_the_approximant_of_its_delay_keeps_stable():
    # The gain passes 1 only at a resonance far above what the approximant follows.
    resonance = ([[0, 1], [-1e4, -0.2]], [0, 1e4], [1, 0])
    # To first order it moves that pole from -0.1 by -0.5 sin(100 delay + 0.1).
    for delay in (1.02, 1.05):
        row = row_of((-1e3, 1e3, 0.01, 0), orb.Problem.tracking(resonance, 1, delay=delay), T=1)
        assert row["stable"] == (np.sin(100 * delay + 0.1) > 0) == ("exact delays" not in row["note"])


@pytest.mark.slow_except("0")
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_nonlinear_plant_stands_for_a_problem(noise):
    def spring(hardening):
        return orb.NonlinearPlant(
            lambda x, u: [x[1], u[0] - 2 * x[0] - 3 * x[1] - hardening * x[0] ** 3], lambda x: x[0], x=[0, 0], u=0
        )

    problem = orb.Problem.tracking(SECOND, 1, limits=3.5, noise=noise)
    designs = {"robust": orb.design_robust_regulator(problem), "law": orb.design_feedforward(problem, K=[0, 0])}
    designs["own"] = (0, 1, -2, -3)
    study = orb.compare(designs, {"linear": problem, "same": spring(0), "hard": spring(1), "soft": spring(-9)}, T=30)
    for name in designs:
        keys = ("settling_time", "peak_input", "input_energy", "cost", "margin", "rms_error")
        assert_row(study[name, "same"], 2e-3, **{key: study[name, "linear"][key] for key in keys})
        assert study[name, "soft"]["status"] == "unstable"
    assert study["robust", "hard"]["steady_error"] < 1e-4 + noise
    assert_row(study["law", "hard"], steady_error=1 - max(np.roots([1, 0, 2, -2]).real))
    assert len(study.figure("outputs").axes) == 4


def test_a_schedule_within_its_limits_is_proved_to_stay_there():
    row = row_of(orb.design_allocation(overactuated.problem().replace(limits=190), pieces=10), T=3)
    assert (row["status"], row["steady_error"], row["note"]) == ("ok", 0, "")


def test_a_clock_that_never_falls_in_with_the_saturating_wave():
    problem = orb.Problem.tracking((-1, 1, 1), orb.sinusoid(1), limits=1)
    design = orb.design_feedforward(problem.replace(limits=None)).sampled(0.07)
    late = orb.simulate(orb.closed_loop(problem, design), 400, 0.002)["plant.e"][100_000:]
    assert_row(row_of(design, problem, T=5), steady_error=abs(late).max())


def test_what_is_left_of_a_transient_is_no_steady_error():
    assert_row(own(lambda t, x, u: [u], [1], 6), steady_error=0, settling_time=np.log(50))
    assert_row(own(lambda t, x, u: [u + 0.002], [1], 6), steady_error=0.002)


def test_a_slow_instability_under_a_falling_error_comes_out():
    assert not own(lambda t, x, u: [u + x[1], 0.4 * x[1]], [1, 1e-4], 6)["stable"]


def test_a_limit_that_a_clocked_controller_reaches_only_after_T():
    problem = orb.Problem.tracking((-1, 1, 1), orb.sinusoid(0.1), limits=0.5)
    design = orb.design_feedforward(problem.replace(limits=None)).sampled(0.5)

    def wire(problem, design):  # the limit is ahead of the hold, and so acts only at the ticks
        bd = orb.simulator().blockdiagram()
        w, plant, law = bd.EXOSYSTEM(problem), bd.PLANT(problem, name="plant"), bd.GAIN(np.array([[1.0], [0.1]]))
        clip, hold = bd.CLIP(-0.5, 0.5), bd.ZOH(bd.clock(0.5), x0=0.0, name="controller")
        for source, sink in [(w, plant.w), (w, law), (law, clip), (clip, hold), (hold, plant.u)]:
            bd.connect(source, sink)
        return bd

    for more in ({}, {"wire": wire}):
        row = row_of(design, problem, T=1, **more)
        assert row["status"] != "failed", row["note"]
        assert not row["steady_error"] < 0.49


def test_a_loop_that_drives_its_exosystem_is_not_taken_for_a_plain_one():
    def wire(problem, design):  # w' = 3 x, and x' = w - 2 x, though the plant's own pole is -2
        bd = orb.simulator().blockdiagram()
        w, plant, law = bd.EXOSYSTEM(problem, Bn=3), bd.PLANT(problem, name="plant"), bd.GAIN(1.0, name="controller")
        for source, sink in [(w, plant.w), (w, law), (law, plant.u), (plant.x, w.n)]:
            bd.connect(source, sink)
        return bd

    assert row_of(None, LAG.replace(A=-2), T=10, wire=wire)["status"] == "unstable"


PI = (0, 1, -2, -1)  # with no anti-windup
UNREACHABLE = orb.constant(3) + orb.constant(-2.2).starting(100)


@pytest.mark.parametrize("controller", [PI, control.tf([-1, 0.8], [1, -1], 0.1)])
@pytest.mark.parametrize("T", [None, 150])
def test_the_plateau_of_a_wound_up_controller_is_no_steady_state(controller, T):
    # The integral gains 2 * 100 + 1 and then loses 0.2 in each second, until the command falls to 1.
    row = row_of(controller, orb.Problem.tracking((-1, 1, 1), UNREACHABLE, limits=1), T=T)
    assert (row["status"], row["steady_error"]) == ("ok", 0)
    assert row["settling_time"] == pytest.approx(201 / 0.2, rel=3e-3)


def test_an_integrated_plateau_is_steady_only_if_the_controller_does_not_unwind():
    plant = orb.NonlinearPlant(lambda x, u: u - x, lambda x: x, x=[0.0], u=[0.0])
    for reference, status in [(UNREACHABLE, "unsettled"), (3, "ok")]:
        robust = orb.design_robust_regulator(orb.Problem.tracking(plant, 1))
        robust = replace(robust, problem=orb.Problem.tracking(plant, reference, limits=1))
        assert orb.compare({"robust": robust, "PI": PI}, plant, T=150)["PI", "nominal"]["status"] == status


@pytest.mark.slow_for("reference1")
@pytest.mark.filterwarnings("ignore::orblocks.DesignWarning")
@pytest.mark.parametrize(
    "reference", [orb.ramp(), orb.sinusoid(10) - orb.sinusoid(10.01), orb.sinusoid(10) + orb.ramp(1e-3)]
)
def test_an_error_that_vanishes_only_until_the_input_meets_its_limit_is_not_settled(reference):
    problem = orb.Problem.tracking((-1, 1, 1), reference, limits=15)
    row = row_of(orb.design_robust_regulator(problem), problem, T=10)
    assert (row["status"], row["saturated_time"]) == ("unsettled", 0)
    assert "a limit is reached" in row["note"]


def test_a_nonlinear_loop_may_outlast_the_default_length():
    plant = orb.NonlinearPlant(lambda x, u: u - x - x**3, lambda x: x, x=[0.0], u=[0.0])
    design = orb.design_robust_regulator(orb.Problem.tracking(plant, 1))
    row, long = (row_of(design, plant, T=T) for T in (None, 100))
    assert row["status"] == "ok"
    assert row["settling_time"] == pytest.approx(long["settling_time"], rel=1e-3)


def test_a_run_that_settles_is_noted_if_its_linearisation_is_unstable():
    plant = orb.NonlinearPlant(lambda x, u: [u[0] - x[0], x[0] + 0.01 * x[1]], lambda x: x[:1], x=[0.0, 0], u=[0.0])
    assert "the linearised loop is unstable" in row_of(orb.design_robust_regulator(LAG), plant, T=20)["note"]


def test_a_late_failure_is_in_the_default_run_and_noted_if_past_a_given_one():
    problem = orb.Problem.tracking((-1, [[1, 1]], 1), 1, limits=2)
    with pytest.warns(orb.DesignWarning, match="with the stuck inputs"):
        design = orb.design_robust_regulator(problem).reallocated(stuck={0: (20, -2.0)})
    assert row_of(design, problem)["steady_error"] == pytest.approx(1)  # the other input can only cancel it
    assert "t = 20 is past the run" in row_of(design, problem, T=10)["note"]


def test_a_controller_that_cannot_be_wired_is_not_blamed_on_the_missing_length():
    with pytest.raises(orb.ModelError, match="'c' cannot be wired: the controller must be"):
        orb.compare({"c": 3.0}, LAG)


def test_a_nonlinear_plant_takes_its_signals_from_a_problem_beside_it():
    plant = orb.NonlinearPlant(lambda x, u: u - x, lambda x: x, x=[0.0], u=[0.0])
    linear, true = orb.compare({"PI": PI}, {"linear": LAG, "true": plant})
    assert true["settling_time"] == pytest.approx(linear["settling_time"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("T", [None, 30])
def test_the_ripple_between_ticks_does_not_unsettle_a_nonlinear_loop(T):
    plant = orb.NonlinearPlant(
        lambda x, u: [x[1], u[0] - 2 * x[0] - 3 * x[1] - 0.01 * x[0] ** 3], lambda x: x[0], x=[0, 0], u=0
    )
    design = saved("regulator for a ripple")  # It was tuned on the linearisation of this plant.
    row = row_of(design, plant, T=T)
    assert row["status"] == "ok"
    assert row["steady_error"] < 1e-4
