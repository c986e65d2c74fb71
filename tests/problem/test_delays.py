import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import orblocks as orb
from orblocks.lti.delay import PadeDelay
from tests.support import assert_close, orthogonal

# Wood and Berry, Chemical Engineering Science 28 (1973), in minutes.
GAINS, LAGS, DELAYS = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]
COLUMN = control.tf([[[k] for k in row] for row in GAINS], [[[T, 1] for T in row] for row in LAGS])


def response(problem, s, exact=True, sensors=False):
    """With `exact`, as the users of `lags` make it exact: by a factor on the effect of each first state."""
    C, D = (problem.Cm, problem.Dm) if sensors else (problem.C, problem.D)
    M = np.vstack([problem.A, C]).astype(complex)
    for lag in problem.lags if exact else ():
        outside = np.delete(np.arange(len(M)), lag.states)
        assert not M[outside, lag.state + 1 : lag.state + lag.order].any()
        M[outside, lag.state] *= lag.correction(s)
    return M[problem.n :] @ np.linalg.solve(s * np.eye(problem.n) - M[: problem.n], problem.B) + D


def assert_delayed(problem, plant, delay, tolerance=1e-9):
    plain = orb.Problem.tracking(plant)
    for s in np.array([0.05 + 0.3j, 2j, 40j]) / np.max(delay):
        assert_close(response(problem, s), response(plain, s) * np.exp(-s * np.array(delay)), tolerance)


def unstable(problem):
    return int((np.linalg.eigvals(problem.A).real > -1e-6).sum())


@pytest.mark.parametrize("order", [5, 8, 40])
def test_a_lag_is_the_pade_approximant_in_states_of_one_size(order):
    lag = PadeDelay(0, order, 0.5)
    A, b = lag.matrices()
    s = np.array([0.1j, 3j, 1 + 20j, 500j])
    assert_allclose([np.linalg.solve(sk * np.eye(order) - A, b)[0] for sk in s], lag.response(s), rtol=1e-10)
    assert np.linalg.cond(A) < order**2
    if order < 10:
        assert_allclose(lag.response(s), control.tf(*control.pade(0.5, order, order - 1))(s), rtol=1e-10)


@pytest.mark.parametrize("frequency", [0.1, 3, 25])
def test_the_order_suits_the_bandwidth_and_the_signals(frequency):
    problem = orb.Problem.tracking((-1, 1, 1, 0.5), orb.sinusoid(frequency), delay=2)
    for s, tolerance in ((2j, 3e-3), (frequency * 1j, 1e-8)):
        assert abs(response(problem, s, exact=False).item() / ((1 / (s + 1) + 0.5) * np.exp(-2 * s)) - 1) < tolerance
    assert not problem.D.any()
    assert f"1 delay of 2 as a Padé approximant of order {problem.n - 1}" in repr(problem)


@pytest.mark.parametrize("plant", [COLUMN, control.ss(COLUMN), (GAINS, [[[T, 1] for T in row] for row in LAGS])])
def test_wood_berry_needs_no_copy_of_a_state(plant):
    problem = orb.Problem.tracking(plant, [1, 0], delay=DELAYS)
    assert (problem.n, [lag.time for lag in problem.lags]) == (19, [1, 7, 3])
    assert_delayed(problem, COLUMN, DELAYS)
    assert problem.check().ok


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 3), st.sampled_from(["number", "inputs", "matrix"]))
def test_any_plant_gets_exactly_its_delays(seed, p, m, form):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-4, 4, 4)
    A, B, C, D = (rng.normal(size=shape) for shape in ((4, 4), (4, m), (p, 4), (p, m)))
    plant = A * units / units[:, None], B / units[:, None], C * units, D * (seed % 2)
    delay = {"number": 0.3, "inputs": rng.uniform(0.1, 1, m), "matrix": rng.uniform(0.1, 1, (p, m))}[form]
    problem = orb.Problem.tracking(plant, delay=delay)
    assert_delayed(problem, plant, delay)
    # The least there can be: the rank of each mode's residue, times the delays' exp(-s delay).
    copies = min(p, m) if form == "matrix" else 1
    assert unstable(problem) == copies * unstable(orb.Problem.tracking(plant))
    gains = rng.uniform(0.5, 2, m)
    assert_delayed(
        problem.replace(B=problem.B * gains), (plant[0], plant[1] * gains, plant[2], plant[3] * gains), delay
    )


@pytest.mark.parametrize(
    ("B", "C", "delay"),
    [
        ([[1, 2], [0, 1], [1, 0]], [[1, 0, 1], [0, 0, 1]], [[1, 2], [4, 3]]),  # one output shows the modes
        ([[1, 0], [1, 0], [1, 1]], [[1, 1, 1], [2, 1, 3]], [[1, 2], [4, 3]]),  # one input moves them
        ([[1, 2], [1, 0], [1, 1]], [[1, 0, 1], [2, 1, 3]], [[1, 2], [3, 4]]),  # delays of inputs and of outputs
        ([[1, 2], [1, 0], [1, 1]], [[1, 0, 1], [0, 1, 3]], [[1, 2], [4, 3]]),  # each output its own
    ],
)
@pytest.mark.parametrize("modes", [(0, 0.2), (0, 0), (0.1, 0.2)])
def test_unstable_modes_are_not_copied_needlessly(B, C, delay, modes):
    T = orthogonal(np.random.default_rng(0), 3)
    plant = T @ np.diag([*modes, -1]) @ T.T, T @ B, C @ T.T
    problem = orb.Problem.tracking(plant, delay=delay)
    assert_delayed(problem, plant, delay)
    assert unstable(problem) == 2


def test_delays_that_would_split_an_integrator_are_refused():
    plant = block_diag(0, -1), np.ones((2, 2)) + np.diag([0, 1]), np.ones((2, 2)) + np.diag([0, 1])
    with pytest.raises(orb.ModelError, match=r"share the mode at 0.*a\[i\] \+ b\[j\]"):
        orb.Problem.tracking(plant, delay=[[1, 2], [4, 3]])
    assert orb.Problem.tracking(plant, delay=[[1, 2], [2, 3]]).check()["stabilisable"].holds


def test_the_users_arguments_concern_the_plant_without_lags():
    plant = [[0, 1], [-2, -3]], [0, 1], np.eye(2)
    more = {"x0": [1, 2], "Cm": [0, 1], "Dm": 3, "state_names": ["angle", "speed"], "input_names": ["volts"]}
    problem = orb.Problem.tracking(plant, None, 1, Bd=[1, 0], delay=[0.1, 0.3], **more)
    assert [(lag.state, lag.order) for lag in problem.lags] == [(2, 5), (7, 5)]
    assert problem.state_names[:3] == ("angle", "speed", "volts delayed 0.1")
    assert_array_equal(problem.P.ravel(), np.eye(12)[0])
    assert_allclose(problem.C @ problem.x0, [1, 2])
    assert_allclose(response(problem, 1j, sensors=True).item(), (1j / (1 + 3j) + 3) * np.exp(-0.1j))
    for copy in (pickle.loads(pickle.dumps(problem)), orb.Problem(**problem.stated()), problem.replace(A=problem.A)):
        assert_array_equal(copy.A, problem.A)
        assert (copy.lags, copy.state_names) == (problem.lags, problem.state_names)
    assert problem.replace(x0=2 * problem.x0, P=2 * problem.P).stated()["x0"].tolist() == [2, 4]
    assert problem.replace(delay=None).n == problem.replace(delay=0).n == 2


def test_a_measurement_that_follows_e_may_have_its_own_feedthrough():
    problem = orb.Problem.tracking((-1, 1, [[1], [2]], [[5], [0]]), delay=[1, 2], Dm=[[0], [7]])
    assert_allclose(
        response(problem, 1j, sensors=True).ravel(), (np.array([1, 2]) / (1 + 1j) + [0, 7]) * np.exp([-1j, -2j])
    )


def test_replace_changes_the_plant_and_keeps_the_lags_true():
    A, B, C, D = np.array([[-1.0, 2], [0, -3]]), np.eye(2), np.array([[1.0, 1], [1, 2]]), np.array([[0, 1.0], [2, 0]])
    delay = np.array([[0, 1], [4, 2.0]])
    problem = orb.Problem.tracking((A, B, C, D), [1, 1], delay=delay)
    assert_delayed(problem.replace(delay=1.2 * problem.delay), (A, B, C, D), 1.2 * delay)
    assert_delayed(problem.replace(B=0.8 * problem.B), (A, 0.8 * B, C, 0.8 * D), delay)
    assert_delayed(problem.replace(B=0.8 * problem.B, D=0.8 * problem.D), (A, 0.8 * B, C, 0.8 * D), delay)
    assert_delayed(problem.replace(B=0.8 * problem.B, D=0.8 * D), (A, 0.8 * B, C, 0.8 * D), delay)
    assert_delayed(problem.replace(B=0.8 * B), (A, 0.8 * B, C, D), delay)
    assert_delayed(problem.replace(C=2 * problem.C, delay=1), (A, B, 2 * C, 2 * D), 1)
    on_inputs = orb.Problem.tracking((A, B, C), [1, 1], delay=[1, 2])
    assert_delayed(on_inputs.replace(A=1.3 * on_inputs.A), (1.3 * A, B, C), [1, 2])
    assert_delayed(problem.replace(A=1.3 * problem.A), (1.3 * A, B, C, D), delay)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: {"B": p.B[:, ::-1]}, "reaches into"),
        (lambda p: {"A": p.A - np.eye(p.n)}, "reaches into"),
        (lambda p: {"A": 0 * p.A}, "reaches into"),
        (lambda p: {"Cm": np.eye(p.n)}, "own 2 states"),
        (lambda p: {"delay": [1, 2, 3]}, "one for each input"),
        (lambda p: {"delay": -1}, "negative"),
        (lambda p: {"delay": 1e-320}, "too short"),
        (lambda p: {"B": 2 * p.B, "Dm": 0 * p.Dm}, "stated"),
        (lambda p: {"S": [[0, 40], [-40, 0]]}, "too long for the signal at ±40j"),
    ],
)
def test_changes_that_a_delay_cannot_follow_are_refused(change, message):
    problem = orb.Problem.tracking((-np.eye(2), np.eye(2), np.ones((2, 2))), [1, 1], delay=[1, 2], Dm=np.eye(2))
    with pytest.raises(orb.ModelError, match=message):
        problem.replace(**change(problem))


def test_too_many_delays_are_refused():
    with pytest.raises(orb.ModelError, match="over the limit of 2000"):
        orb.Problem.tracking((-1, np.ones(401), 1), delay=np.arange(1, 402))


def exact_response(exact, frequencies):
    """G11 + G12 E (I - G22 E)^-1 G21, where G is the delay-free response and E = diag(exp(-j omega time))."""
    times = [delay.time for delay in exact.delays]
    p, m = np.subtract(exact.system.D.shape, len(times))
    G = exact.system.frequency_response(frequencies)
    G[:, :, m:] *= np.exp(-1j * np.outer(frequencies, times))[:, None]
    z = np.linalg.solve(np.eye(len(times)) - G[:, p:, m:], G[:, p:, :m])
    return G[:, :p, :m] + G[:, :p, m:] @ z


@pytest.mark.parametrize("seed", range(8))
def test_the_exact_plant_has_the_response_of_the_stated_delays(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((4, 4)) - 4 * np.eye(4)
    B, C, D = rng.standard_normal((4, 3)), rng.standard_normal((2, 4)), rng.standard_normal((2, 3)) * (seed % 2)
    delay = [rng.integers(0, 4, (2, 3)) / 2, rng.random(3), rng.random((2, 1)) + rng.random(3), np.zeros(3)][seed // 2]
    problem = orb.Problem.tracking((A, B, C, D), [1, 2], delay=delay)
    frequencies = np.array([0.0, 0.7, 30.0, 400.0])  # the last two are far beyond any approximant
    s = 1j * frequencies[:, None, None]
    wanted = (C @ np.linalg.solve(s * np.eye(4) - A, B) + D) * np.exp(-s * delay)
    exact = problem.exact_plant
    found = exact_response(exact, frequencies)
    for output in "ey":
        assert_allclose(found[:, exact.system.outputs[output], :3], wanted, atol=1e-10)
    assert_allclose(found[:, :2, 3:], np.broadcast_to(problem.Q, (4, 2, 2)), atol=1e-12)
    assert [delay.time for delay in exact.delays] == [pade.time for pade in problem.lags]
    assert len(exact.system.A) == problem.n - sum(pade.order for pade in problem.lags)


def test_a_copy_has_the_exact_plant_of_its_own_matrices():
    problem = orb.Problem.tracking(([2], [3, 1]), 1, delay=0.5)
    weaker = pickle.loads(pickle.dumps(problem.replace(B=0.8 * problem.B)))
    found = exact_response(weaker.exact_plant, np.array([50.0]))[0, 0, 0]
    assert found == pytest.approx(1.6 / (150j + 1) * np.exp(-25j))
    assert weaker.time_base.dt is None
