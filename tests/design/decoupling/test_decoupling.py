import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson, solve_ivp
from scipy.linalg import block_diag, null_space

import orblocks as orb
from orblocks.design.decoupling.design import FREEDOMS
from orblocks.laws.law import Controller
from orblocks.models import lynx
from tests.support import assert_close, assert_same_set, error_gain, random_problem, rotation

POLYNOMIAL = block_diag(np.eye(3, k=1), rotation(1))


def flown(problem, tuning, *freedoms):
    designs = {name: orb.design_decoupling(problem, freedom=name, **tuning) for name in freedoms}
    study = orb.compare(designs, T=tuning["horizon"], dt=0.005)
    return designs["optimal"], study.runs["optimal", "nominal"], {row["design"]: row for row in study}


def test_lynx_slalom():
    design, run, rows = flown(lynx.slalom(), lynx.SLALOM, "optimal", "finite", "pseudoinverse")
    assert design.relative_degrees == (1, 1, 2)
    assert design.decay == pytest.approx(1.7650, abs=5e-5)
    assert (rows["optimal"]["cost"], rows["finite"]["cost"]) == pytest.approx((0.311626, 0.311533), abs=1e-6)
    assert (rows["optimal"]["input_energy"], rows["pseudoinverse"]["input_energy"]) == pytest.approx(
        (0.208, 0.107), abs=5e-4
    )
    assert 2 * rows["pseudoinverse"]["cost"] == pytest.approx(1.623, abs=5e-4)
    descent = 100 * run["plant.x"][run.t > 10, 1]
    assert (descent.min(), descent.max()) == pytest.approx((3.97, 4.61), abs=5e-3)
    late = orb.simulate(orb.closed_loop(design.problem, design), 60 * np.pi, np.pi / 100)
    assert np.degrees(late["plant.x"][-1000:, 6].mean()) == pytest.approx(2.361, abs=5e-4)


def test_lynx_acceleration():
    design, _, rows = flown(lynx.acceleration(), lynx.ACCELERATION, "optimal", "finite", "trace")
    least = rows["finite"]["cost"]
    assert design.decay == pytest.approx(1.967, abs=5e-4)
    assert least == pytest.approx(10.909758, abs=1e-6)
    assert [100 * rows[name]["cost"] / least for name in ("optimal", "trace")] == pytest.approx(
        [100.1085, 123.9379], abs=1e-4
    )


@pytest.mark.parametrize("freedom", FREEDOMS)
@pytest.mark.parametrize("seed", range(3))
def test_one_reference_leaves_the_other_output_untouched(seed, freedom):
    p = random_problem(seed, n=5, m=4)
    plant = p.A - 8 * np.eye(5), p.B, p.C, p.D
    problem = orb.Problem.tracking(plant, [orb.sinusoid(2) + orb.ramp(), orb.constant(0)], orb.constant(), Bd=p.P[:, 0])
    design = orb.design_decoupling(problem, poles=-3, freedom=freedom, horizon=1)
    run = orb.simulate(orb.closed_loop(problem, design), 2, 0.02)
    assert np.abs(run["plant.e"][:, 1]).max() < 1e-9
    assert np.abs(run["plant.u"]).max() > 0.1
    assert error_gain(problem, Controller.static(design.K, design.L)) < 1e-8


@pytest.mark.parametrize("S", [POLYNOMIAL, block_diag(0.4, -0.7), np.array([[-2.0]])])
@pytest.mark.parametrize("seed", range(4))
def test_each_error_decays_with_its_own_pole(seed, S):
    problem = random_problem(seed, S=S, feedthrough=np.array([[0], [seed % 2]]))
    design = orb.design_decoupling(problem, poles=[-2, [] if seed % 2 else -3], decay=1)
    run = orb.simulate(orb.closed_loop(problem, design), 3)
    start = (problem.C @ problem.x0 + problem.Q @ problem.w0) * [1, 1 - seed % 2]
    terms = np.abs(design.K).max() * np.abs(run["plant.x"]).max()  # which cancel in u, and so in e
    assert np.abs(run["plant.e"] - start * np.exp(np.outer(run.t, [-2, -3]))).max() < 1e-13 * terms
    assert_allclose(design.Pi @ S, problem.A @ design.Pi + problem.B @ design.Gamma + problem.P, atol=1e-8)
    assert_allclose(design.Gamma, design.L - design.K @ design.Pi, atol=1e-8)


def test_without_feedforward_the_output_is_the_filtered_reference():
    problem = orb.Problem.tracking(control.tf([1], [1, 1, 5]), orb.sinusoid(2))
    design = orb.design_decoupling(problem, poles=[-1, -4], feedforward=False)
    gain = 4 / ((2j + 1) * (2j + 4))
    assert_allclose(problem.C @ design.Pi, [[gain.real, gain.imag]], atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_perturbation_of_the_free_input_lowers_the_finite_horizon_cost(seed):
    p = random_problem(seed)
    design = orb.design_decoupling(p, poles=-2, Qx=[1, 2, 0.5, 1], Ru=[1, 3, 2], freedom="finite", horizon=1.5)
    free, t = null_space(p.D if seed % 2 else p.C @ p.B)[:, 0], np.linspace(0, 1.5, 601)

    def cost(size, frequency):
        def inputs(t, z):
            K, L = design.gains(t)
            return L @ z[4:] - K @ z[:4] + size * free * np.cos(frequency * t)

        def rates(t, z):
            return np.concatenate([p.A @ z[:4] + p.B @ inputs(t, z) + p.P @ z[4:], p.S @ z[4:]])

        z = solve_ivp(rates, (0, 1.5), np.concatenate([p.x0, p.w0]), "DOP853", t, rtol=1e-11, atol=1e-12).y.T
        u = np.array([inputs(*at) for at in zip(t, z, strict=True)])
        return simpson((z[:, :4] @ design.Qx * z[:, :4]).sum(1) + (u @ design.Ru * u).sum(1), x=t)

    least = cost(0, 0)
    for frequency in (0, 3):
        up, down = cost(0.1, frequency) - least, cost(-0.1, frequency) - least
        assert up > 0
        assert up == pytest.approx(down, rel=1e-3)  # no first-order term
    assert_allclose(design.gains(1.6)[0], design.K)


@pytest.mark.parametrize("seed", range(4))
def test_only_the_trace_solution_depends_on_the_coordinates_of_w(seed):
    problem = random_problem(seed, S=POLYNOMIAL)
    T = np.random.default_rng(seed).normal(size=(5, 5))
    moved = problem.replace(S=np.linalg.solve(T, problem.S @ T), P=problem.P @ T, Q=problem.Q @ T)

    def change(freedom):
        one, other = (orb.design_decoupling(p, Qx=1, freedom=freedom).Pi for p in (problem, moved))
        return np.abs(one @ T - other).max() / np.abs(other).max()

    assert change("optimal") < 1e-9
    assert change("trace") > 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_decay_is_met_by_a_law_that_is_optimal_for_one_cost(seed):
    problem = random_problem(seed, n=5, m=4)
    design = orb.design_decoupling(problem, poles=-0.5, Qx=1, decay=4)
    assert design.decay >= 4
    assert_same_set(np.linalg.eigvals(problem.A - problem.B @ design.K), design.poles, 1e-6)
    again = orb.design_decoupling(problem, poles=-0.5, Qx=design.Qx_used)
    assert_close(again.K, design.K, 1e-7)
    assert_close(again.L, design.L, 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_hinf_has_the_least_gain_of_all(seed):
    pytest.importorskip("slycot")
    problem = random_problem(seed)
    problem = problem.replace(A=problem.A - 4 * np.eye(4))
    designs = {name: orb.design_decoupling(problem, Qx=1, freedom=name) for name in ("hinf", "optimal", "trace")}
    gains = {name: control.linfnorm(orb.to_control(d, problem)[2:, :])[0] for name, d in designs.items()}
    assert designs["hinf"].hinf_gain == pytest.approx(gains["hinf"], rel=1e-6)
    assert gains["hinf"] <= 1.001 * min(gains.values())


def test_the_relative_degree_of_badly_scaled_data():
    problem = orb.Problem.tracking(([[0, 1, 0], [0, 0, 1e4], [0, -1, -1e3]], [0, 0, 1e3], [1, 0, 0]), 1)
    design = orb.design_decoupling(problem, poles=[-10, -20, -30])
    assert design.relative_degrees == (3,)
    assert_same_set(design.poles, [-10, -20, -30], 1e-7)


def test_a_growing_reference_needs_no_tuning():
    problem = random_problem(2, S=np.array([[3.0]]))
    assert orb.design_decoupling(problem).poles.real.max() < -3


SISO = orb.Problem.tracking(control.tf([1], [1, 3, 2]), 1)
UNSTABLE_INSIDE = orb.Problem.tracking((np.diag([-1, 1]), np.eye(2), [1, 0]), 1)
DEPENDENT = orb.Problem.tracking(([[-1, 0, 0], [0, -2, 1], [0, 0, -3]], [[1, 0], [1, 0], [0, 1]], np.eye(2, 3)), [1, 1])


@pytest.mark.parametrize(
    ("problem", "tuning", "error", "message"),
    [
        (DEPENDENT, {}, orb.DesignError, "decoupling matrix is singular"),
        (orb.Problem.tracking(control.tf([1, -3], [1, 3, 2]), 1), {}, orb.DesignError, "unstable zero at 3 "),
        (orb.Problem.tracking(control.tf([1, 3], [1, 3, 2]), 1), {"decay": 4}, orb.DesignError, "zero at -3 "),
        (SISO, {"poles": [[-1, -2, -3]]}, orb.ModelError, "2 poles, as many as its relative degree"),
        (SISO, {"Qx": [1, -1]}, orb.ModelError, "Qx .* indefinite"),
        (UNSTABLE_INSIDE.replace(S=2), {"poles": -1, "Qx": 1}, orb.DesignError, "grows at the rate 2"),
        (UNSTABLE_INSIDE, {"freedom": "pseudoinverse"}, orb.DesignError, "internal dynamics unstable"),
        (UNSTABLE_INSIDE, {"freedom": "finite", "horizon": 1, "Qx": 0}, orb.DesignError, "costs nothing"),
        (SISO, {"freedom": "finite"}, orb.ModelError, "horizon"),
        (SISO, {"freedom": "best"}, orb.ModelError, "freedom"),
    ],
)
def test_refusals(problem, tuning, error, message):
    with pytest.raises(error, match=message):
        orb.design_decoupling(problem, **tuning)


@pytest.mark.parametrize("alpha", [[1, 1, 0], [1, 0, 1], [0.5, 2, 1]])
def test_each_derivative_has_its_own_share(alpha):
    problem = orb.Problem.tracking(control.tf([1], [1, 1, 5]), orb.sinusoid(2), orb.sinusoid(3))
    design = orb.design_decoupling(problem, poles=[-1, -4], feedforward=alpha)
    gain = np.dot(alpha, [4, 5 * 2j, (2j) ** 2]) / ((2j + 1) * (2j + 4))
    assert_allclose(problem.C @ design.Pi, [[gain.real, gain.imag, 0, 0]], atol=1e-14)


def test_shares_and_flags_mix_and_are_counted():
    problem = orb.Problem.tracking((np.diag([-1, -2]), np.eye(2), np.eye(2)), [orb.ramp(), orb.ramp()])
    design = orb.design_decoupling(problem, poles=-4, feedforward=[[1, 0.5], True])
    assert_allclose(design.Pi + problem.Q, [[0, -0.125, 0, 0], [0, 0, 0, 0]], atol=1e-14)
    with pytest.raises(orb.ModelError, match=r"output e1 must be True, False, or 2 fractions"):
        orb.design_decoupling(problem, feedforward=[[1, 1, 1], True])


@pytest.mark.parametrize(
    ("plant", "tuning"),
    [
        (control.tf([1], [1, 4, 3]), {"poles": -1}),
        (control.tf([1, 1], [1, 5, 6]), {}),
        ((np.diag([-1, -2]), np.eye(2), [1, 0]), {"poles": -1, "decay": 4}),
        ((np.diag([-1, -2, -0.5]), np.eye(3, 2), [1, 0, 0]), {}),
    ],
)
def test_a_signal_may_outgrow_the_poles_that_no_spare_input_moves(plant, tuning):
    problem = orb.Problem.tracking(plant, orb.exponential(3))
    assert error_gain(problem, orb.design_decoupling(problem, **tuning).controller) < 1e-10


def test_a_long_horizon_with_a_growing_signal_does_not_overflow():
    problem = orb.Problem.tracking(([[-1, 2], [0, -3]], np.eye(2), [1, 0]), orb.exponential(1))
    long, short = (orb.design_decoupling(problem, freedom="finite", horizon=T) for T in (5000, 1))
    assert_allclose(long.gains(0)[1], long.L)
    assert_allclose(long.gains(4999.5)[1], short.gains(0.5)[1])
    assert not np.allclose(short.gains(0.5)[1], short.L)


def test_a_delay_is_named_as_the_obstacle():
    with pytest.raises(orb.DesignError, match=r"delay.*inverse.*design_regulator"):
        orb.design_decoupling(orb.Problem.tracking(([1], [1, 3, 2]), 1, delay=0.1))


def test_a_delay_is_not_blamed_for_another_fault():
    two_outputs = orb.Problem.tracking((np.diag([-1, -2]), [1, 1], np.eye(2)), [1, 1], delay=0.1)
    with pytest.raises(orb.DesignError, match=r"^the decoupling matrix is singular.*1 input.*2 outputs"):
        orb.design_decoupling(two_outputs)


def test_the_refusal_of_an_unstable_zero_holds_the_zero():
    with pytest.raises(orb.DesignError, match="unstable zero at 3") as refusal:
        orb.design_decoupling(orb.Problem.tracking(([1, -3], [1, 3, 2]), 1))
    assert refusal.value.zeros == pytest.approx([3])
