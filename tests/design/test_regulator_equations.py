import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import orblocks as orb
from tests.support import assert_close, orthogonal, random_problem, rotation, seeds

EXOSYSTEMS = [
    np.zeros((2, 2)),
    np.eye(3, k=1),
    block_diag(rotation(1), rotation(1), -0.5),
    block_diag(np.kron(np.eye(2), rotation(2)) + np.eye(4, k=2), 0.3 * np.eye(2) + rotation(1)),
]
NOTCH = ([[0, 1, 0], [0, 0, 1], [-1, -3, -3]], [0, 0, 1], [4, 0, 1])  # (s² + 4) / (s + 1)³


def kronecker(p):
    M = np.kron(np.eye(p.q), np.block([[p.A, p.B], [p.C, p.D]]))
    M -= np.kron(p.S.T, block_diag(np.eye(p.n), np.zeros((p.p, p.m))))
    X, _, rank, _ = np.linalg.lstsq(M, -np.vstack([p.P, p.Q]).ravel("F"), rcond=1e-12)
    return X.reshape(-1, p.q, order="F"), M.shape[1] - rank, M


def left_over(p, solution):
    """The residual of the regulator equations, beside the largest of their terms."""
    Pi, Gamma = solution.Pi, solution.Gamma
    equations = [(p.A @ Pi, p.B @ Gamma, p.P, -Pi @ p.S), (p.C @ Pi, p.D @ Gamma, p.Q)]
    return max(np.abs(sum(terms)).max() for terms in equations) / np.abs(equations[0]).max()


def test_point_mass(circle):
    solution = orb.solve_regulator(circle)
    assert_allclose(solution.Pi, [[1, 0], [0, -1], [0, 1], [1, 0]], atol=1e-14)
    assert_allclose(solution.Gamma, -10 * np.eye(2), atol=1e-13)
    assert (solution.dof, solution.well_posed, solution.basis[0].shape) == (0, True, (0, 4, 2))


@pytest.mark.slow_except("S0")
@pytest.mark.parametrize("S", EXOSYSTEMS)
@given(seed=seeds, spare=st.integers(0, 2), n=st.sampled_from([3, 45]))
def test_least_norm_solution_and_basis_agree_with_the_kronecker_form(S, seed, spare, n):
    rng = np.random.default_rng(seed)
    T = orthogonal(rng, len(S)) * 10 ** rng.uniform(-1, 1, len(S)) if seed % 3 else np.eye(len(S))
    problem = random_problem(seed, n=n, m=2 + spare, S=np.linalg.solve(T, S @ T))
    solution, (X, dof, M) = orb.solve_regulator(problem), kronecker(problem)
    assert_close(np.vstack([solution.Pi, solution.Gamma]), X, 1e-7)
    assert solution.dof == dof == spare * len(S)
    assert max(solution.residual, left_over(problem, solution)) < 1e-12
    basis = np.concatenate(solution.basis, axis=1).transpose(0, 2, 1).reshape(dof, M.shape[1])
    assert_allclose(basis @ basis.T, np.eye(dof), atol=1e-10)
    assert_allclose(M @ basis.T, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("plant", "reference", "message"),
    [
        (NOTCH, orb.sinusoid(2), "zero at ±2j, a frequency of the exosystem"),
        ((-1, 1, [1, 2]), [1, 1], "1 input for 2 regulated outputs"),
        ((-1, [1, 1], [1, 2]), [1, 1], "independent input is missing"),
    ],
)
def test_an_unsolvable_problem_names_the_cause(plant, reference, message):
    with pytest.raises(orb.DesignError, match=message):
        orb.solve_regulator(orb.Problem.tracking(plant, reference))


@given(seed=seeds, n=st.sampled_from([6, 45]))
def test_a_long_jordan_chain_loses_no_digits(seed, n):
    problem = random_problem(seed, n=n, S=3 * np.eye(9, k=1))
    problem = problem.replace(A=0.1 * problem.A)
    assert left_over(problem, orb.solve_regulator(problem)) < 1e-12


def test_a_zero_is_found_behind_a_rotated_jordan_block():
    T = orthogonal(np.random.default_rng(0), 3)
    with pytest.raises(orb.DesignError, match="zero at 0,"):
        orb.solve_regulator(orb.Problem(A=-1, B=1, C=-1, D=1, S=T @ np.eye(3, k=1) @ T.T, Q=T[:, 0]))


def test_solvable_but_not_well_posed_is_solved_and_called_fragile():
    problem = orb.Problem.tracking(NOTCH, disturbance=orb.sinusoid(2))
    with pytest.warns(orb.DesignWarning, match="fragile"):
        solution = orb.solve_regulator(problem)
    X, dof, _ = kronecker(problem)
    assert (solution.well_posed, solution.dof) == (False, dof)
    assert_allclose(np.vstack([solution.Pi, solution.Gamma]), X, atol=1e-12)
    with pytest.raises(orb.DesignError, match="zero at ±2j"):
        orb.design_robust_regulator(problem)


def test_a_jordan_chain_may_need_the_freedom_of_an_earlier_column():
    # s / (s + 1) holds a constant output with a ramp at its input.
    problem = orb.Problem(A=-1, B=1, C=-1, D=1, S=[[0, 1], [0, 0]], Q=[0, -1])
    with pytest.warns(orb.DesignWarning, match="fragile"):
        assert_allclose(orb.solve_regulator(problem).Gamma, [[1, 0.5]], atol=1e-12)


def test_a_nearly_unsolvable_problem_warns_with_its_margin():
    with pytest.warns(orb.DesignWarning, match=r"nearly unsolvable.* only \d\.\de-0[789], at ±2j"):
        orb.design_feedforward(orb.Problem.tracking(NOTCH, orb.sinusoid(2 + 1e-7)))


def test_the_stationary_response_is_the_frequency_response():
    assert_allclose(orb.stationary_response(-1, [1, 0], rotation(2)), [[1 / 5, -2 / 5]])


@pytest.mark.parametrize(("A", "S", "message"), [(1, 1, "share the mode at 1"), (1, 0, "not stable")])
def test_there_may_be_no_stationary_response(A, S, message):
    with pytest.raises(orb.DesignError, match=message):
        orb.stationary_response(A, 1, S)
