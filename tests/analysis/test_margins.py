import dataclasses

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from scipy.optimize import minimize

import orblocks as orb
from orblocks.analysis.interconnection import close
from orblocks.laws.law import Controller
from orblocks.laws.own import as_controller
from orblocks.linalg.stacks import mu
from orblocks.models import lynx, overactuated
from tests.support import orthogonal, seeds

pytestmark = pytest.mark.filterwarnings("ignore::orblocks.errors.MarginWarning")
s = control.tf("s")


def of(plant, controller, **more):
    """The margins of the loop gain plant * controller, in negative feedback."""
    return orb.margins(-controller, orb.Problem.tracking(plant, **more))


def by_brute_force(loop_gain, frequencies):
    return 1 / np.abs(1 / (1 + loop_gain(1j * frequencies)) - 0.5).max()


def test_the_example_of_the_tutorial_on_disk_margins():
    found = of(25 / (s**3 + 10 * s**2 + 10 * s + 10), control.tf(1, 1))
    assert found.disk == found.input == found.sensors == pytest.approx(0.46, abs=0.003)
    assert found.gain == pytest.approx((0.63, 1.59), abs=0.005)
    assert found.frequency == pytest.approx(1.94, abs=0.02)


def test_an_integrator_survives_any_gain_and_a_quarter_period_of_delay():
    found = of(1 / s, control.tf(4, 1))
    assert (found.disk, found.phase, found.delay) == pytest.approx((2, 90, np.pi / 8), rel=1e-6)
    assert found.peak_sensitivity == pytest.approx(1, rel=1e-4)
    assert found.gain[1] > 1e6


@pytest.mark.parametrize("damping", [1e-2, 1e-4, 1e-6])
def test_a_light_resonance_is_not_missed(damping):
    plant = 1 / (s + 1) - 1.6 * damping * 37.3 * s / (s**2 + 2 * damping * 37.3 * s + 37.3**2)
    exact = by_brute_force(plant, 37.3 * (1 + damping * np.linspace(-3, 3, 200_001)))
    assert exact < 0.25
    assert of(plant, control.tf(1, 1)).disk == pytest.approx(exact, rel=1e-4)


def test_delay_and_peak_sensitivity_agree_with_python_control():
    plant, controller = 1 / (s * (s + 1) * (s + 5)), 8 * (s + 0.2) / s
    _, phase, nearest, _, crossover, _ = control.stability_margins(plant * controller)
    found = of(plant, controller)
    assert found.delay == pytest.approx(np.radians(phase) / crossover, rel=1e-6)
    assert found.peak_sensitivity == pytest.approx(1 / nearest, rel=1e-4)


def test_a_loop_gain_that_never_falls_below_one_survives_no_delay_and_a_small_one_any():
    assert of((s + 2) / (s + 1), control.tf(3, 1)).delay == 0
    assert of(1 / (s + 1), control.tf(0.5, 1)).delay == np.inf


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("size", [2, 3, 4])
def test_several_channels_agree_with_python_control_in_any_units(size):
    rng = np.random.default_rng(size)
    A = -np.diag(rng.uniform(0.5, 3, 5)) + 2 * np.triu(rng.normal(size=(5, 5)), 1)
    problem = orb.Problem.tracking((A, orthogonal(rng, 5)[:, :size], orthogonal(rng, 5)[:size]), [1] * size)
    c = orb.design_robust_regulator(problem).controller
    G, K = control.ss(problem.A, problem.B, problem.C, 0), control.ss(c.A, c.B, -c.C, 0)
    found, grid = orb.margins(-K, problem), np.geomspace(1e-2, 1e2, 500)
    peers = [control.disk_margins(L, grid)[0] for L in (K * G, G * K)]
    assert (found.input, found.sensors, found.disk) == pytest.approx((*peers, min(peers)), rel=2e-3)
    u, e = 10.0 ** np.array([-7, 5, 0, 2])[:size], 10.0 ** np.array([6, -4, 1, -8])[:size]
    other = orb.Problem.tracking((1e5 * problem.A, 1e5 * problem.B * u, e[:, None] * problem.C))
    scaled = orb.margins((1e5 * c.A, 1e5 * c.B / e, c.C / u[:, None]), other)
    for name in ("input", "sensors", "peak_sensitivity"):
        assert getattr(scaled, name) == pytest.approx(getattr(found, name), rel=1e-4)
    assert scaled.delay == pytest.approx(found.delay / 1e5, rel=1e-6)


@pytest.mark.slow
@given(seeds)
def test_mu_of_three_channels_is_the_largest_spectral_radius_under_phase_changes(seed):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))

    def radius(angles):
        return np.abs(np.linalg.eigvals(M * np.exp(1j * np.insert(angles, 0, 0, axis=-1))[..., None, :])).max(axis=-1)

    grid = np.stack(np.meshgrid(*[np.linspace(0, 2 * np.pi, 30)] * 2), axis=-1).reshape(-1, 2)
    starts = grid[np.argsort(-radius(grid))[:3]]
    exact = max(-minimize(lambda angles: -radius(angles), start).fun for start in starts)
    assert mu(M[None])[0] == pytest.approx(exact, rel=1e-3)


def test_mu_of_a_triangular_matrix_is_its_largest_diagonal_entry():
    assert mu((np.triu(np.full((4, 4), 1e3j), 1) + np.diag([1, 2, -3, 1]))[None])[0] == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("gain", [0.5, 1.4])
def test_delays_count_exactly(gain):
    found = of(1 / s, control.tf(gain, 1), delay=1)
    exact = by_brute_force(lambda z: gain * np.exp(-z) / z, np.linspace(1e-3, 20, 200_001))
    assert found.disk == pytest.approx(exact, rel=1e-5)
    assert found.delay == pytest.approx(np.pi / 2 / gain - 1, rel=1e-6)


def test_a_loop_that_only_the_approximant_keeps_stable_is_unstable():
    resonance = 1 / (s + 1) + 8 * s / (s**2 + 2 * s + 400**2)
    problem = orb.Problem.tracking(resonance, delay=(2 * np.pi * 64 + np.pi) / 400)
    law = Controller(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), -0.5 * np.eye(1), ("e",), (1,))
    assert np.linalg.eigvals(close(problem, law).A).real.max() < 0
    assert orb.margins(law, problem).disk == 0


@pytest.mark.parametrize("latency", [0, 2])
def test_a_sampled_loop_agrees_with_python_control(latency):
    plant, dt = 1 / (s * (s + 1)), 0.1
    z = control.tf([1, 0], 1, dt)
    law = 2 * (z - 0.9) / (z - 0.7)
    loop_gain = control.c2d(plant, dt) * law / z**latency
    exact = by_brute_force(lambda jw: loop_gain(np.exp(jw * dt)), np.linspace(1e-3, np.pi / dt, 100_001))
    found = orb.margins(dataclasses.replace(as_controller(-law), latency=latency), orb.Problem.tracking(plant))
    assert found.disk == pytest.approx(exact, rel=1e-5)


def test_lqr_has_its_guaranteed_margin_at_the_inputs(circle):
    found = orb.margins(orb.design_feedforward(circle, Qx=1, Ru=1))
    assert found.disk == found.input >= 2 / 3  # mu(S) <= 1, and so mu(S - I / 2) <= 3 / 2
    assert found.peak_sensitivity == pytest.approx(1, abs=1e-3)


def test_blocks_and_systems_are_taken_alike():
    problem, law = orb.Problem.tracking(1 / (s + 1) ** 3), scipy.signal.lti([-1, -0.5], [1, 0])
    forms = [law, law.to_zpk(), orb.LinearController(law), (0, 1, -0.5, -1), control.ss(0, 1, -0.5, -1)]
    exact = by_brute_force(lambda z: (z + 0.5) / z / (z + 1) ** 3, np.linspace(1e-3, 10, 100_001))
    assert [orb.margins(form, problem).disk for form in forms] == pytest.approx([exact] * 5, rel=1e-5)


def test_an_unstable_loop_has_no_margin_and_the_sign_is_pointed_out():
    found = orb.margins(1 / s, orb.Problem.tracking(1 / (s + 1)))
    assert (found.disk, found.gain, found.phase, found.delay) == (0, (1, 1), 0, 0)
    assert "opposite sign" in str(found)
    with pytest.raises(orb.DesignError, match="not asymptotically stable"):
        found.figure()


def test_a_schedule_has_the_margin_of_its_feedback():
    design = orb.design_allocation(overactuated.problem(), pieces=3)
    assert orb.margins(design).disk == orb.margins(orb.design_feedforward(design.problem, K=design.K)).disk


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda p: (1 / s,), orb.ModelError, "needs the Problem"),
        (lambda p: ("PI", p), orb.ModelError, "a linear controller must be"),
        (lambda p: (control.tf(1, [1, 1], True), p), orb.ModelError, "no sample time"),
        (lambda p: ((-1, [[1, 1]], 1), p), orb.ModelError, "e has width 2"),
        (lambda p: (control.tf(1, 1), p.replace(D=1)), orb.DesignError, "not well posed"),
        (lambda p: (lynx.slalom_example().designs["finite"](),), orb.DesignError, "varies with time"),
    ],
)
def test_what_has_no_margin_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        orb.margins(*arguments(orb.Problem.tracking(1 / (s + 1))))


def test_the_figure_marks_the_least_phase(circle_designs):
    found = orb.margins(circle_designs["robust"])
    *curves, mark = found.figure().axes[2].lines
    assert min(curve.get_ydata().min() for curve in curves) == pytest.approx(found.phase) == mark.get_ydata()[0]
    assert f"{found.disk:.3g}: stable for gains from {found.gain[0]:.3f}" in str(circle_designs["robust"])


def test_a_plain_gain_may_be_given_as_four_matrices():
    problem = orb.Problem.tracking(1 / (s + 1) ** 3)
    assert orb.margins(([], [], [], -3), problem).disk == orb.margins(control.tf(-3, 1), problem).disk


def test_an_allocator_with_nothing_stuck_leaves_the_margin_in_the_table(circle):
    design = orb.design_robust_regulator(circle.replace(limits=12))
    assert orb.compare({"d": design.reallocated()}).rows[0]["margin"] == pytest.approx(orb.margins(design).disk)
