"""Limits, transients and changes of set point."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import orblocks as orb
from orblocks.models import overactuated
from tests.support import published, random_problem, rotation

PAPER = overactuated.problem()
WAVES = block_diag(0, rotation(2), rotation(4))
TWINS = (-1, [1, 1], 1)


def run(design, T, problem=None, samples=20_000, method="exact"):
    """The loop with no clip, so that the log holds what the law asks for."""
    problem = (problem or design.problem).replace(limits=None)
    return orb.simulate(orb.closed_loop(problem, design), T, T / samples, method=method)


def asked(design, T):
    return np.abs(run(design, T)["controller.u"] / design.limits).max()


def steady_input(design):
    return design.Gammas[0] @ design.problem.w0


@pytest.mark.slow_except("lower0-*")
@pytest.mark.parametrize(
    ("lower", "upper", "reference", "peak", "inputs"),
    [
        ([-1, -3], [1, 3], 2, 0.5, [0.5, 1.5]),
        ([-1, -3], [6, 2], 2, 0.25, [1.5, 0.5]),
        ([-1, -3], [6, 2], -2, 0.5, [-0.5, -1.5]),
        (0, [1, 3], 2, 0.5, [0.5, 1.5]),
        ([0, -4], [1, 4], -2, 0.5, [0, -2]),
        ([-1e-12, -4], [1, 4], -2, 0.5, [0, -2]),
        ([1, -1], [3, 1], 2.5, 0.5, [2, 0.5]),
        ([-1, -np.inf], [1, np.inf], 2, 0, [0, 2]),
        (0, None, 2, 1, [1, 1]),
    ],
)
def test_twin_actuators_within_any_kind_of_limits(lower, upper, reference, peak, inputs):
    limits, problem = orb.between(lower, upper), orb.Problem.tracking(TWINS, reference)
    for design in (
        orb.design_allocation(problem.replace(limits=limits)),
        orb.design_allocation(problem, limits=limits),
    ):
        assert design.peak == pytest.approx(peak, abs=1e-4)
        assert_allclose(steady_input(design), inputs, atol=1e-4)


def test_opposed_thrusters_push_against_each_other_to_follow_a_wave_without_pulling():
    signal = orb.sinusoid(1, np.sqrt(2))  # u1 - u2 = 2 sin(t + phase), and each needs an offset of half that
    design = orb.design_allocation(
        orb.Problem.tracking((-1, [1, -1], 1), signal + orb.constant(1e-3), limits=orb.between(0, 8))
    )
    assert design.peak == pytest.approx(2 / 8, rel=1e-3)
    inputs = run(design, 7, design.problem.replace(x0=design.Pis[0] @ design.problem.w0))["controller.u"]
    assert -1e-6 < inputs.min() < 1e-5
    assert design.baselines()["least norm"].peak == pytest.approx(1 + 1 / 8, rel=1e-3)


def test_limits_of_one_sign_that_cannot_be_kept_are_refused():
    problem = orb.Problem.tracking(TWINS, -1, input_names=["left", "right"])
    with pytest.raises(orb.DesignError, match="left, right allow one sign only"):
        orb.design_allocation(problem, limits=orb.between(0, 1))


@pytest.mark.slow
def test_theta_keeps_within_bounds_that_differ_on_the_two_sides():
    design = orb.design_allocation(PAPER, 4, orb.between(-5, 60), jump_bound=orb.between(-1, 20))
    jumps = design.thetas - np.roll(design.thetas, 1, axis=0)
    assert (design.thetas.min(), design.thetas.max(), jumps.min()) == pytest.approx((-5, 60, -1), abs=1e-4)
    assert orb.design_allocation(PAPER, 4, 60).peak < design.peak < orb.design_allocation(PAPER, 4, 5).peak
    assert orb.design_allocation(PAPER, 1, orb.between(2, 3)).thetas.min() >= 2


@pytest.mark.parametrize("size", [1, 0.5])
def test_the_aircraft_rolls_from_rest_within_its_limits(size):
    A, B, C = published("admire_5x7")
    limits = np.radians([25, 25, 30, 30, 30, 30, 30])
    design = orb.design_allocation(orb.Problem.tracking((A, B, C[:3]), [0.15 * size, 0, 1.5 * size], limits=limits))
    assert design.peak == pytest.approx(0.3584 * size, abs=1e-4)
    assert asked(design, 10) == pytest.approx(design.transient_peak, rel=1e-5)
    assert design.transient_peak < 0.85 * size


@pytest.mark.slow_except("0")
@pytest.mark.parametrize("seed", range(4))
def test_the_stabiliser_does_not_lean_on_nearly_parallel_inputs(seed):
    rng = np.random.default_rng(seed)
    B = np.outer(rng.normal(size=4), rng.normal(size=3)) + 1e-4 * rng.normal(size=(4, 3))
    problem = orb.Problem.tracking(
        (rng.normal(size=(4, 4)) - 3 * np.eye(4), B, rng.normal(size=4)), 1 + orb.sinusoid(2)
    )
    plain = np.abs(run(orb.design_feedforward(problem), 5)["controller.u"]).max()
    assert asked(orb.design_allocation(problem), 5) < 3 * plain


@pytest.mark.parametrize("continuous", [True, False])
def test_the_stabiliser_spares_a_small_actuator(continuous):
    problem = orb.Problem.tracking((0, [1, 1], 1), 1, limits=[0.01, 10])
    assert asked(orb.design_allocation(problem, 2, continuous=continuous), 10) < 0.2


@pytest.mark.slow
def test_the_loop_is_slowed_only_if_that_keeps_it_within_the_limits():
    designs = [orb.design_allocation(orb.Problem.tracking((0, [1, 1], 1), 1, limits=size)) for size in (10, 0.2, 1e-4)]
    assert [design.transient_peak <= 1 for design in designs] == [True, True, False]
    assert designs[0].poles == pytest.approx(designs[2].poles)
    assert designs[1].transient_peak > 0.5


@pytest.mark.slow_except("0-*")
@pytest.mark.parametrize(
    ("seed", "tuning"),
    [
        (0, {}),
        (1, {"pieces": 5}),
        (2, {"pieces": 3, "continuous": False}),
        (3, {"poles": -2}),
        (4, {"poles": [-0.2 + 9j, -0.2 - 9j, -40, -1]}),
    ],
)
def test_the_peak_from_x0_is_that_of_a_run(seed, tuning):
    design = orb.design_allocation(random_problem(seed, S=WAVES), limits=[100, 200, 300], **tuning)
    assert asked(design, 3 * design.period) == pytest.approx(design.transient_peak, rel=1e-4)
    summary = repr(design)
    assert f"peak from x0 {design.transient_peak:.4g} of the limits" in " ".join(summary.split())
    assert "steady-state peak" in summary


def test_a_peak_that_comes_after_a_million_periods_is_found():
    # The feedback adds (exp(-t) - exp(-2 t)) / 2 to each input, which is 1/8 at its top.
    problem = orb.Problem(
        np.diag([-1, -2]), [[0, 0], [0, 0]], [0, 0], rotation(1e7), D=[1, 1], Q=[2, 0], w0=[1, 0], x0=[1, 1]
    )
    design = orb.design_allocation(problem, K=[[0.5, -0.5], [-0.5, 0.5]])
    assert (design.peak, design.transient_peak) == pytest.approx((1, 1.125), rel=1e-3)


@pytest.mark.slow_except("exact")
@pytest.mark.parametrize("method", ["exact", "ode"])
def test_one_piece_suits_any_w0_and_a_schedule_any_signal_that_it_is_wired_to(method):
    problem = random_problem(0, S=WAVES)
    other = np.arange(5.0)
    for pieces, w0 in ((1, other), (4, -0.5 * problem.w0), (4, 0 * other)):
        design = orb.design_allocation(problem, pieces, Qx=1)
        start = problem.replace(w0=w0, x0=design.Pis[0] @ w0)
        assert np.abs(run(design, 4, start, 40, method)["plant.e"]).max() < 1e-5
    moved = problem.replace(w0=other)
    start = moved.replace(x0=orb.design_allocation(moved, 4, Qx=1).Pis[0] @ other)
    assert np.abs(run(design, 4, start, 40, method)["plant.e"]).max() < 1e-5


@pytest.mark.parametrize("phase", [0.3, 0.37])
def test_the_allocator_has_about_the_planned_peak_whatever_the_phase(phase):
    problem = overactuated.problem()
    design = orb.design_allocation(problem, pieces=10)
    later = problem.replace(w0=scipy.linalg.expm(phase * problem.S) @ problem.w0)
    found = orb.simulate(orb.closed_loop(later, design), T=60, dt=0.005)
    assert np.abs(found["plant.e"][found.t > 58]).max() < 1e-3
    assert np.abs(found["plant.u"][found.t > 58]).max() < 1.02 * design.peak


def changing(time):
    plant = random_problem(0)
    first, second = orb.sinusoid(2) + 1, orb.sinusoid(4, 2).starting(time) + orb.constant(-3).starting(time)
    return orb.Problem.tracking((plant.A, plant.B, plant.C), [first, second])


@pytest.mark.slow_except("4.0-exact")
@pytest.mark.parametrize(
    ("time", "method"), [(4.0, "exact"), (1.5 * np.pi, "exact"), (2 * np.pi, "exact"), (4.0, "ode")]
)
def test_a_schedule_is_planned_again_at_a_change_of_set_point(time, method):
    problem = changing(time)
    design = orb.design_allocation(problem, 4, poles=[-2, -3, -4, -5])
    alone = [orb.design_allocation(problem.replace(changes=(), w0=plan.waves([0.0])[0]), 4) for plan in design.plans]
    assert design.peak == pytest.approx(max(each.peak for each in alone), rel=1e-5)
    log = run(design, 25, samples=5000, method=method)
    late = log.t > 20
    assert np.abs(log["plant.e"][late]).max() < 1e-5
    assert np.abs(log["controller.u"][late]).max() == pytest.approx(alone[1].peak, rel=1e-3)
    assert np.abs(log["controller.u"]).max() == pytest.approx(design.transient_peak, rel=1e-3)


def test_a_schedule_is_planned_again_for_the_changes_that_a_run_has():
    problem = changing(4.0)
    plain = problem.replace(changes=())
    for designed, met in ((plain, problem), (problem, plain)):
        design, own = (orb.design_allocation(each, 4, Qx=1) for each in (designed, met))
        assert np.abs(run(design, 6, met)["plant.u"] - run(own, 6, met)["plant.u"]).max() < 1e-6
    bd = orb.closed_loop(problem, orb.design_allocation(plain, 4))
    with pytest.raises(RuntimeError) as failure:
        bd.runtime.run(bd, T=1)
    assert "use orblocks.simulate" in str(failure.value.__cause__)


def test_one_piece_serves_the_worst_of_its_set_points():
    reference = orb.constant(2).starting(1) + orb.constant(-5).starting(9)
    design = orb.design_allocation(orb.Problem.tracking(TWINS, reference, limits=orb.between([-1, -3], [6, 2])))
    assert design.controller is not None
    assert design.peak == pytest.approx(0.75, rel=1e-4)


def test_a_baseline_leaves_its_input_at_zero_and_has_no_bound_of_its_own():
    design = orb.design_allocation(PAPER, 3)
    for name, baseline in design.baselines().items():
        assert baseline.lower_bound == design.lower_bound
        assert "lower bound" not in repr(baseline)
        log = run(baseline, 60, samples=600)
        assert np.abs(log["plant.e"][-1]).max() < 1e-4
        idle = [f"without input {i + 1}" for i in range(3) if not log["controller.u"][:, i].any()]
        assert idle == [name] * (name != "least norm")


def test_a_baseline_that_cannot_be_stabilised_is_left_out():
    problem = orb.Problem.tracking((np.diag([-1, 1]), [[1, 1], [0, 1]], [1, 0]), 1)
    assert list(orb.design_allocation(problem).baselines()) == ["least norm", "without input 1"]


@pytest.mark.slow_except("3")
@pytest.mark.parametrize("seed", range(12))
def test_the_peak_is_the_same_in_any_units(seed):
    rng = np.random.default_rng(seed)
    p = random_problem(seed, m=3 + seed % 2, S=[np.zeros((2, 2)), None, WAVES][seed % 3])
    x, u, e, w = (10 ** rng.uniform(-3, 3, (size, 1)) for size in (p.n, p.m, p.p, p.q))
    rate, limits, pieces = 10 ** rng.uniform(-6, 8), rng.uniform(100, 500, p.m), 1 + 3 * (seed >= 6)
    matrices = {"A": rate * x * p.A / x.T, "B": rate * x * p.B / u.T, "P": rate * x * p.P / w.T, "x0": x.T * p.x0}
    matrices |= {
        "C": e * p.C / x.T,
        "D": e * p.D / u.T,
        "Q": e * p.Q / w.T,
        "S": rate * w * p.S / w.T,
        "w0": w.T * p.w0,
    }
    scaled = orb.design_allocation(orb.Problem(**matrices, limits=u.ravel() * limits), pieces)
    assert scaled.peak == pytest.approx(orb.design_allocation(p, pieces, limits=limits).peak, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "tuning", "message"),
    [
        (PAPER, {"pieces": 10**12}, "limit of 2000"),
        (PAPER, {"times": np.arange(2001) / 2001}, "limit of 2000"),
        (changing(1.0), {"pieces": 1001}, "each of 2 set points.*at most 1000"),
        (PAPER, {"bound": [-1, 1]}, r"between\(lower, upper\)"),
        (PAPER, {"bound": [1, 1]}, "theta's 7"),
        (PAPER, {"jump_bound": orb.between(1, 2)}, "jump of zero"),
        (PAPER, {"regularization": (-1, 0)}, "neither negative"),
    ],
)
def test_refusals(problem, tuning, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.design_allocation(problem, **tuning)


@pytest.mark.parametrize("pieces", [1, 3])
def test_a_steady_state_beyond_the_limits_draws_a_warning(pieces):
    problem = orb.Problem.tracking(TWINS, orb.sinusoid(1, np.sqrt(2)), limits=[0.25, 0.75])
    with pytest.warns(orb.DesignWarning, match="more than the limits allow.*u2 must reach -?1.5"):
        assert "saturates" in repr(orb.design_allocation(problem, pieces))


@pytest.mark.slow_except("0.5-*")
@pytest.mark.parametrize("tuning", [{}, {"pieces": 3}, {"pieces": 3, "continuous": False}])
@pytest.mark.parametrize("wanted", [0.5, 4])
def test_a_settling_time_sets_the_pace(tuning, wanted):
    problem = orb.Problem.tracking(([[0, 1], [0, 0]], np.eye(2), [1, 0]), 1 + orb.sinusoid(2))
    design = orb.design_allocation(problem, settling_time=wanted, limits=[1e3, 2e3], **tuning)
    log = run(design, 3 * wanted, samples=3000)
    error = np.linalg.norm(log["plant.e"], axis=1)
    assert 0.7 * wanted < log.t[error > 0.02 * error.max()].max() <= wanted
    with pytest.raises(orb.ModelError, match="only one"):
        orb.design_allocation(PAPER, settling_time=wanted, poles=-1)


def test_a_friend_with_no_margin_is_not_the_default():
    A, B, C = published("lynx_westland_hover")
    problem = orb.Problem.tracking((A, B, C[:2]), [1 + orb.sinusoid(0.5)] * 2)
    assert orb.margins(orb.design_allocation(problem, 2, continuous=False)).disk < 0.1
    assert orb.margins(orb.design_allocation(problem)).disk > 0.5


def test_a_source_of_your_own_is_trusted_to_make_the_planned_change(bd):
    design = orb.design_allocation(changing(1.0), 4)
    bd.connect(bd.CONSTANT(design.problem.w0), bd.HYBRIDALLOCATOR(design, name="allocator"))
    thetas = orb.simulate(bd, 1.2, 0.1)["allocator.theta"]
    assert_allclose(thetas[[0, -1]], [design.plans[0].thetas[0], design.plans[1].thetas[1]])


@pytest.mark.parametrize("rate", [1e-6, 1e8])
def test_a_schedule_and_a_failure_run_in_any_unit_of_time(rate):
    problem = orb.Problem.tracking((-rate, [rate, 2 * rate], 1), 1 + orb.sinusoid(rate))
    design = orb.design_allocation(problem, 4, settling_time=2 / rate).reallocated(stuck={0: (3 / rate, 0.5)})
    log = run(design, 20 / rate, samples=200)
    assert log["controller.u"][-1, 0] == 0.5
    assert np.abs(log["plant.e"][-1]).max() < 1e-6
