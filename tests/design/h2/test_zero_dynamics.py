import control
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space, solve_continuous_lyapunov

import orblocks as orb
from orblocks.design.h2 import zero_dynamics
from orblocks.models import mass_spring
from tests.support import assert_close, assert_same_set, error_gain, random_problem, rotation, seeds


def generalised(seed, Lam=None):
    """Five states, cross terms, and weights that are not normalised."""
    rng = np.random.default_rng(seed)
    Lam = rotation(1.5) if Lam is None else Lam
    shapes = {"A": (5, 5), "B1": (5, 5), "B2": (5, 2), "C1": (5, 5), "D1": (5, 2), "C2": (3, 5), "D2": (3, 5)}
    g = {name: rng.normal(size=shape) for name, shape in {**shapes, "X": (5, 2), "U": (2, 2)}.items()}
    back = np.linalg.pinv(g["X"])
    g["A"] += (g["X"] @ Lam - g["A"] @ g["X"] - g["B2"] @ g["U"]) @ back
    g["C1"] -= (g["C1"] @ g["X"] + g["D1"] @ g["U"]) @ back
    return {**g, "Lam": Lam}


def assembled(g, K, G):
    """(the loop's A, its H2 norm once the target's modes, which z cannot see, are taken out)."""
    if G is None:
        A, B, C, X = g["A"] - g["B2"] @ K, g["B1"], g["C1"] - g["D1"] @ K, g["X"]
    else:
        A = np.block([[g["A"], -g["B2"] @ K], [G @ g["C2"], g["A"] - g["B2"] @ K - G @ g["C2"]]])
        B, C, X = np.vstack([g["B1"], G @ g["D2"]]), np.hstack([g["C1"], -g["D1"] @ K]), np.vstack([g["X"]] * 2)
    assert_close(A @ X, X @ g["Lam"], 1e-8)
    N = null_space(X.T)
    assert np.linalg.eigvals(N.T @ A @ N).real.max() < 0
    W = solve_continuous_lyapunov(N.T @ A @ N, -N.T @ B @ B.T @ N)
    return A, np.sqrt(np.trace(C @ N @ W @ N.T @ C.T))


@pytest.mark.parametrize(
    ("rho", "omega", "squared", "p", "u"),
    [
        (0, None, 56.33659, (0, 0), (-2, 0)),
        (1, None, 252.99835, (2, 0), (6, 0)),
        (2, None, 1363.60379, (4, 0), (14, 0)),
        (1, 1, 54.087114, (2, 0.4819), (6, 2.0446)),
        (1, 2, 254.410716, (2, 0.5227), (6, 0)),
    ],
)
def test_mass_and_spring(rho, omega, squared, p, u):
    design = mass_spring.design(rho, omega)
    assert design.h2_norm**2 == pytest.approx(squared, abs=5e-6)
    assert_allclose(design.G.ravel(), [0.94693, 0.44834, 0, 2], atol=5e-6)
    if rho == 0:
        assert_allclose(design.K.ravel(), [-2.71634, 2.09890, 1.27987, 2.27987], atol=5e-6)
    run = orb.simulate(orb.closed_loop(design.problem, design), 100, 0.002)
    for name, wanted in (("plant.x", p), ("controller.u", u)):
        late = run[name][run.t > 90, 0]
        assert ((late.max() + late.min()) / 2, np.ptp(late) / 2) == pytest.approx(wanted, abs=5e-5)


@pytest.mark.parametrize("measured", [False, True])
@given(seed=seeds)
def test_the_norm_the_modes_and_optimality(measured, seed):
    g = generalised(seed)
    design = orb.design_zero_dynamics(**{name: M for name, M in g.items() if measured or name not in ("C2", "D2")})
    K, G, P, W = design.K, design.G, design.riccati, design.covariance
    A, norm = assembled(g, K, G)
    assert design.h2_norm == pytest.approx(norm, rel=1e-7)
    poles = np.linalg.eigvals(A)
    assert_same_set(poles[poles.real > -1e-6], [1.5j, -1.5j], 1e-6)
    if measured:
        second = np.trace(g["C1"] @ W @ g["C1"].T) + np.trace(g["D2"].T @ G.T @ P @ G @ g["D2"])
        assert second == pytest.approx(norm**2, rel=1e-7)
    rng = np.random.default_rng(seed)
    for _ in range(5):
        dK = 1e-3 * rng.normal(size=(2, 3)) @ null_space(g["X"].T).T
        assert assembled(g, K + dK, G + 1e-3 * rng.normal(size=G.shape) if measured else None)[1] > norm


@pytest.mark.slow
@given(seeds)
def test_the_norm_is_at_most_that_of_the_standard_h2_controller(seed):
    g = generalised(seed, rotation(1) + 0.3 * np.eye(2))
    A, B1, B2, C1, D1, C2, D2 = (g[name] for name in ("A", "B1", "B2", "C1", "D1", "C2", "D2"))
    K = control.lqr(A, B2, C1.T @ C1, D1.T @ D1, C1.T @ D1, method="scipy")[0]
    G = control.lqr(A.T, C2.T, B1 @ B1.T, D2 @ D2.T, B1 @ D2.T, method="scipy")[0].T
    plant = control.ss(
        A, np.hstack([B1, B2]), np.vstack([C1, C2]), np.block([[np.zeros((5, 5)), D1], [D2, np.zeros((3, 2))]])
    )
    standard = control.norm(plant.lft(control.ss(A - B2 @ K - G @ C2, G, -K, 0)), 2)
    assert orb.design_zero_dynamics(**g).h2_norm < standard
    nothing = {"X": np.zeros((5, 0)), "U": np.zeros((2, 0)), "Lam": np.zeros((0, 0))}
    assert orb.design_zero_dynamics(**g | nothing).h2_norm == pytest.approx(standard, rel=1e-6)


OSCILLATOR = {
    **{
        "A": block_diag(rotation(1), -1),
        "B1": np.eye(3, 4),
        "B2": [0, 1, 1],
        "C1": [[0, 0, 1], [0, 0, 0]],
        "D1": [0, 1],
    },
    **{"C2": [1, 0, 1], "D2": [0, 0, 0, 1], "X": np.eye(3, 2), "U": [0, 0], "Lam": rotation(1)},
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Lam": rotation(2)}, r"A X \+ B2 U = X Lam .* ±2j"),
        ({"C1": [[1, 0, 1], [0, 0, 0]]}, r"C1 X \+ D1 U"),
        ({"X": np.zeros((3, 2))}, "full column rank"),
        ({"A": block_diag(rotation(1) - np.eye(2), -1), "Lam": rotation(1) - np.eye(2)}, "stable mode -1 ± 1j"),
        ({"A": block_diag(rotation(1), 2), "B2": [0, 1, 0]}, "mode at 2 is not stabilisable"),
        ({"A": block_diag(rotation(1), 0), "C1": np.zeros((2, 3))}, "mode at 0 .* imaginary axis"),
        ({"D1": [0, 0]}, "singular.* give every input a weight"),
        ({"C2": [0, 0, 1]}, "±1j is not detectable"),
        ({"B1": np.diag([0, 0, 1, 0])[:3]}, "±1j .* no noise drives"),
        ({"D2": None}, "singular.* noise-free"),
    ],
)
def test_each_assumption_is_refused_by_name(change, message):
    assert orb.design_zero_dynamics(**OSCILLATOR).h2_norm > 0
    with pytest.raises(orb.DesignError, match=message):
        orb.design_zero_dynamics(**OSCILLATOR | change)


def test_the_regulator_aims_at_the_solution_that_it_is_given():
    problem = random_problem(1)
    solution = orb.solve_regulator(problem)
    Pi, Gamma = solution.Pi + solution.basis[0][0], solution.Gamma + solution.basis[1][0]
    design = orb.design_h2_regulator(problem, Pi=Pi, Gamma=Gamma, sensor_noise=0.1)
    run = orb.simulate(orb.closed_loop(problem, design), 25 / -design.poles.real.max())
    assert_allclose(run["plant.x"][-1], Pi @ run["exosystem.w"][-1], atol=1e-7)
    with pytest.raises(orb.DesignError, match="do not solve the regulator equations"):
        orb.design_h2_regulator(problem, Pi=2 * Pi, Gamma=Gamma)
    with pytest.raises(orb.DesignError, match=r"zero at 0"):
        orb.design_h2_regulator(orb.Problem.tracking((-1, 1, -1, 1), 1))


@pytest.mark.slow
@given(seeds)
def test_with_state_feedback_the_regulator_is_the_lqr_and_decaying_signals_are_taken(seed):
    problem = random_problem(seed)
    design = orb.design_h2_regulator(problem, Qx=2, Ru=3, state_feedback=True)
    assert_close(design.controller.D, orb.design_feedforward(problem, Qx=2, Ru=3).controller.D, 1e-7)
    decaying = random_problem(seed, S=np.array([[0, 1], [0, -0.37]]))
    assert error_gain(decaying, orb.design_h2_regulator(decaying).controller) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_pattern_has_the_amplitudes_and_phases_asked_for(seed):
    problem = random_problem(seed, S=np.zeros((1, 1)))
    design = orb.design_pattern(problem, frequency=2, amplitudes=[1, 3], phases=[0, 0.7])
    run = orb.simulate(orb.closed_loop(problem, design), 30 / np.sort(-design.poles.real)[2], signals=["plant.e"])
    waves = np.column_stack([np.sin(2 * run.t), np.cos(2 * run.t)])[-100:]
    fit = np.linalg.lstsq(waves, run["plant.e"][-100:])[0]
    assert_close(waves @ fit, run["plant.e"][-100:], 1e-7)
    first, second = [1, 1j] @ fit
    assert second / first == pytest.approx(3 * np.exp(0.7j), rel=1e-6)


def test_an_impossible_pattern_is_refused():
    with pytest.raises(orb.DesignError, match=r"zero at ±2j.*pattern"):
        orb.design_pattern(control.tf([1, 0, 4], [1, 3, 3, 1]), frequency=2)
    with pytest.raises(orb.DesignError, match="full column rank"):
        orb.design_pattern((-1, 1, 1), frequency=2)
    with pytest.raises(orb.ModelError, match="either"):
        orb.design_pattern((-1, 1, 1), frequency=2, Lam=0)


def test_riccati_solutions_that_do_not_agree_on_the_norm_are_refused(monkeypatch):
    solve = zero_dynamics.solve_riccati
    monkeypatch.setattr(zero_dynamics, "solve_riccati", lambda *given: tuple(1.001 * M for M in solve(*given)))
    with pytest.raises(orb.DesignError, match="H2 norm disagree"):
        orb.design_zero_dynamics(**OSCILLATOR)


def test_a_pattern_cannot_decay():
    with pytest.raises(orb.DesignError, match="stable mode -1, which dies out"):
        orb.design_pattern((-2, 1, 1), H=1, Lam=-1)
