import pickle

import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import orblocks as orb

PLANT = {"A": [[0, 1], [-2, -3]], "B": [0, 1], "C": [1, 0]}


def test_input_is_taken_as_people_type_it():
    problem = orb.Problem(
        A=scipy.sparse.csr_array(PLANT["A"]), B=(0, 1), C=np.uint8([1, 0]), S=0, Q=-1, D=0, x0=[[1], [2]]
    )
    assert_array_equal(problem.A, PLANT["A"])
    assert (problem.B.shape, problem.C.shape, problem.S.shape, problem.x0.shape) == ((2, 1), (1, 2), (1, 1), (2,))
    assert all(getattr(problem, name).dtype == float for name in "ABCDSPQ")
    assert not problem.P.any()
    assert not problem.w0.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[0, 1]]}, "A must be square"),
        ({"A": [[0, 1], [2]]}, "A must be an array"),
        ({"A": [[0, np.nan], [1, 1]]}, r"A must be finite.*\[0, 1\]"),
        ({"B": [1, 2, 3]}, r"B must have shape \(2, any\), but is of shape \(3,\)"),
        ({"D": 1e300}, "D has an entry over"),
        ({"B": None}, "B is missing"),
        ({"C": [1j, 0]}, "C must be real"),
        ({"C": "[1 0]"}, "C must hold numbers"),
        ({"S": []}, "S is empty"),
        ({"P": 1}, r"P must have shape \(2, 1\)"),
        ({"w0": [1, 2]}, "w0 must be a vector of length 1"),
        ({"output_names": ["a", "b"]}, "output_names"),
    ],
)
def test_malformed_input_is_named(change, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.Problem(**{**PLANT, "S": 0, **change})


def test_a_problem_is_frozen_and_owns_its_arrays():
    A = np.array(PLANT["A"], dtype=float)
    problem = pickle.loads(pickle.dumps(orb.Problem(**{**PLANT, "A": A}, S=0)))
    A[0, 0] = 7
    assert problem.A[0, 0] == 0
    with pytest.raises(ValueError, match="read-only"):
        problem.A[0, 0] = 1
    with pytest.raises(AttributeError):
        problem.A = A


def test_y_follows_e_only_while_it_was_left_to():
    left, stated = orb.Problem(**PLANT, S=0, Q=-1), orb.Problem(**PLANT, S=0, Q=-1, Cm=[1, 0])
    changed = left.replace(C=[0, 1]).replace(D=2, Q=3)
    assert (changed.Cm.tolist(), changed.Dm.item(), changed.Qm.item()) == ([[0, 1]], 2, 3)
    changed = stated.replace(C=[0, 1], D=2)
    assert (changed.Cm.tolist(), changed.Dm.item(), changed.Qm.item()) == ([[1, 0]], 0, 0)
    with pytest.raises(orb.ModelError, match="'b'"):
        left.replace(b=1)


@pytest.mark.parametrize(
    ("signal", "order", "formula"),
    [
        (orb.constant(2) + orb.ramp(3) - 1, 2, lambda t: 1 + 3 * t),
        (orb.polynomial([1, 0, 2, -1]), 4, lambda t: 1 + 2 * t**2 - t**3),
        (
            np.float64(2) * orb.sinusoid(3, phase=0.4, growth=-0.2),
            2,
            lambda t: 2 * np.exp(-0.2 * t) * np.sin(3 * t + 0.4),
        ),
        (orb.harmonics(0.1, {1: 2, 3: 4}) + orb.sinusoid(0.3), 4, lambda t: 2 * np.sin(0.1 * t) + 5 * np.sin(0.3 * t)),
        (1 - orb.exponential(0.5) / 2, 2, lambda t: 1 - np.exp(0.5 * t) / 2),
    ],
)
def test_signals_have_minimal_exosystems(signal, order, formula):
    problem = orb.Problem.tracking(tuple(PLANT.values()), signal)
    t = np.linspace(0, 3, 7)
    assert problem.q == order
    assert_allclose([-(problem.Q @ expm(problem.S * tk) @ problem.w0).item() for tk in t], formula(t), atol=1e-12)
    assert_allclose(signal(t), formula(t), atol=1e-12)


def test_an_input_disturbance_goes_through_the_feedthrough_too():
    problem = orb.Problem.tracking((-1, 2, 1, 3), disturbance=orb.constant(5))
    assert (problem.P.item(), problem.Q.item(), problem.w0.item()) == (2, 3, 5)
    assert orb.solve_regulator(problem).Gamma.item() == pytest.approx(-1)
    assert orb.Problem.tracking((-1, 2, 1, 3), disturbance=1, Bd=4).Q.item() == 0


def test_one_reference_is_needed_for_each_output():
    with pytest.raises(orb.ModelError, match=r"each output \(2\), but has 1"):
        orb.Problem.tracking((-np.eye(2), np.eye(2), np.eye(2)), orb.constant())


@pytest.mark.parametrize(
    "system",
    [
        control.tf([2, 1], [1, 3, 2]),
        control.ss(control.tf([2, 1], [1, 3, 2])),
        scipy.signal.lti([2, 1], [1, 3, 2]),
        scipy.signal.lti([-0.5], [-1, -2], 2),
        scipy.signal.lti([2, 1], [1, 3, 2]).to_ss(),
    ],
)
def test_foreign_systems_keep_their_transfer_function(system):
    p = orb.Problem.tracking(system, 1)
    assert (p.C @ np.linalg.solve(1j * np.eye(2) - p.A, p.B) + p.D).item() == pytest.approx((2j + 1) / (1 + 3j))


def test_a_transfer_matrix_is_realised_minimally_and_keeps_its_names():
    system = control.tf([[[1], [2]], [[1], [1, 0]]], [[[1, 0], [1, 0]], [[1, 1], [1, 1]]], outputs=["level", "flow"])
    p = orb.Problem.tracking(system, [1, 1])
    assert (p.n, p.output_names, p.input_names) == (2, ("level", "flow"), ("u1", "u2"))
    assert_allclose(p.C @ np.linalg.solve(2j * np.eye(2) - p.A, p.B) + p.D, system(2j), atol=1e-12)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (scipy.signal.dlti([1], [1, 0.5]), "discrete-time"),
        (control.tf([1, 0, 0], [1, 1]), "improper"),
        (np.eye(3), "must be"),
    ],
)
def test_unsuitable_systems_are_refused(system, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.Problem.tracking(system, 1)


def test_check_names_the_assumption_and_the_mode():
    report = orb.Problem(A=np.diag([2, 3, -1]), B=[0, 1, 1], C=[1, 0, 1], S=0, Q=-1).check()
    assert not report.ok
    assert report["stabilisable"].modes == (2,)
    assert report["detectable from e"].modes == (3,)
    assert "FAILS" in str(report)
    assert "mode at 2 " in str(report)


def test_a_long_diagonal_plant_is_controllable_and_observable():
    problem = orb.Problem.tracking((np.diag(0.5 - np.arange(20)), np.ones(20), np.ones(20)), 1)
    assert problem.check().ok
    assert orb.rstar(problem.A, problem.B, np.zeros(20)).shape == (20, 20)
    assert len(orb.invariant_zeros(problem.A, problem.B, problem.C)) == 19
    assert orb.design_robust_regulator(problem).poles.real.max() < 0


def test_a_decaying_signal_needs_no_regulator_equations():
    plant = [1, 2], [1, 4, 3]  # a zero at -2
    assert orb.Problem.tracking(plant, orb.exponential(-2)).check().ok
    assert orb.Problem.tracking(plant, 1 + orb.exponential(-2)).check().ok
    assert not orb.Problem.tracking(([1, -2], plant[1]), orb.exponential(2)).check()["solvable"].holds


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_signal_is_detectable_in_any_unit(unit):
    assert orb.Problem(**PLANT, S=[[0, 1], [-1, 0]], P=[[0, 0], [unit, 0]]).check().ok


def test_none_in_a_list_of_limits_is_no_limit_for_that_input():
    assert orb.between([0, None], [None, 2]) == orb.between([0, -np.inf], [np.inf, 2])
    problem = orb.Problem.tracking((-1, [[1, 1]], 1), 1, limits=[None, 2])
    assert problem.limits == orb.between([-np.inf, -2], [np.inf, 2])


def test_a_problem_given_new_signals_keeps_the_conditions_of_its_plant():
    first = orb.Problem.tracking((-1, 1, 1), 1, limits=2, noise=0.1, delay=0.3)
    again, other = orb.Problem.tracking(first, orb.ramp(1)), orb.Problem.tracking(first, 1, limits=5, noise=0, delay=0)
    assert (again.limits, again.noise, again.delay, again.q) == (first.limits, 0.1, 0.3, 2)
    assert (other.limits, other.noise, other.delay) == (orb.between(-5, 5), 0, None)
