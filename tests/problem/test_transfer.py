import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import orblocks as orb

any_seed = st.integers(0, 2**32)
quick = settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.explicit, Phase.generate])


def response(problem, s):
    return problem.C @ np.linalg.solve(s * np.eye(problem.n) - problem.A, problem.B) + problem.D


def resonances(rng, count, fastest):
    """The denominators of a rigid body and of lightly damped modes."""
    rates = fastest * np.geomspace(0.1, 1, count) * rng.uniform(0.97, 1.03, count)
    return rates, [[1, 0, 0]] + [[1, 2 * rng.uniform(0.005, 0.04) * w, w * w] for w in rates]


@quick
@given(any_seed, st.integers(2, 15), st.floats(-4, 6))
def test_a_sum_of_resonances_in_any_unit_of_time(seed, count, decade):
    rng = np.random.default_rng(seed)
    rates, dens = resonances(rng, count, 10**decade)
    gains = 10 ** rng.uniform(-9, 9) * rng.normal(size=len(dens))
    problem = orb.Problem.tracking(sum(control.tf(k, den) for k, den in zip(gains, dens, strict=True)), 1)
    assert problem.n == 2 * len(dens)
    for s in 1j * np.array([rates[0] / 100, *rates, 10 * rates[-1]]):
        wanted = sum(k / np.polyval(den, s) for k, den in zip(gains, dens, strict=True))
        assert response(problem, s).item() == pytest.approx(wanted, rel=1e-6, abs=0)


@quick
@given(any_seed, st.integers(1, 20), st.floats(-6, 8))
def test_zeros_poles_and_a_gain_of_any_size(seed, count, decade):
    rng = np.random.default_rng(seed)

    def roots(pairs, single):
        upper = 10 ** (decade + rng.uniform(-1, 1, pairs)) * np.exp(1j * rng.uniform(1.6, 3, pairs))
        return np.concatenate([upper, upper.conj(), -(10 ** (decade + rng.uniform(-1, 1, single)))])

    poles = roots(pairs := rng.integers(0, count + 1), 2 * (count - pairs))
    zeros = roots(pairs := rng.integers(0, count + 1), rng.integers(0, 2 * (count - pairs) + 1))
    rate = 10.0**decade
    gain = 10 ** np.clip(rng.uniform(-20, 20) + decade * (len(poles) - len(zeros)), -290, 290)
    problem = orb.Problem.tracking(scipy.signal.ZerosPolesGain(zeros, poles, gain))
    points = 1j * rate * np.array([0.01, 1, 3, 10])
    wanted = [np.exp(np.log(gain) + np.log(s - zeros).sum() - np.log(s - poles).sum()) for s in points]
    # C x + D u is a sum, so no realisation is accurate below the rounding of its largest response.
    assert_allclose([response(problem, s).item() for s in points], wanted, 1e-7, 1e-13 * np.abs(wanted).max())


@pytest.mark.slow
@quick
@given(any_seed, st.integers(1, 12), st.floats(-4, 5.5))
@example(2203848337, 8, 5.337513092997595)
@example(765020398, 4, 5.382510880095182)
def test_a_transfer_matrix_keeps_one_copy_of_a_shared_rigid_body(seed, count, decade):
    rng = np.random.default_rng(seed)
    rates, dens = resonances(rng, count, 10**decade)
    left, right = (rng.uniform(0.5, 2, (2, len(dens))) * 10 ** rng.uniform(-4, 4, (2, 1)) for _ in range(2))
    entries = [[sum(control.tf(k, den) for k, den in zip(c * b, dens, strict=True)) for b in right] for c in left]
    problem = orb.Problem.tracking(
        tuple([[getattr(g, part)[0][0] for g in row] for row in entries] for part in ("num", "den"))
    )
    assert problem.n == 2 * len(dens)
    assert (np.abs(np.linalg.eigvals(problem.A)) < rates[0] / 10).sum() == 2
    for s in 1j * np.array([rates[0] / 10, *rates]):
        assert_allclose(response(problem, s), left / [np.polyval(den, s) for den in dens] @ right.T, rtol=1e-5)


@pytest.mark.parametrize("lags", [np.ones(14), np.linspace(1, 3, 14)])
def test_an_integrator_behind_many_near_lags_is_kept_once(lags):
    den = np.append(np.poly(-lags), 0)
    problem = orb.Problem.tracking(([[[1], [2, 1]], [[3], [1, 3]]], den))
    assert (np.abs(np.linalg.eigvals(problem.A)) < 0.01).sum() == 1
    assert_allclose(response(problem, 0.5j), np.array([[1, 1 + 1j], [3, 3 + 0.5j]]) / np.polyval(den, 0.5j), rtol=1e-6)


def test_slow_modes_of_a_stiff_transfer_matrix_are_kept():
    lags = np.array([[1e5, 2e5], [1e-6, 3e5]])
    problem = orb.Problem.tracking((np.ones((2, 2)), [[[T, 1] for T in row] for row in lags]))
    assert_allclose(response(problem, 1e-5j), 1 / (1e-5j * lags + 1), rtol=1e-7)


def test_ordinary_transfer_functions_keep_the_companion_form():
    for den in ([1, 3, 2], np.poly(-np.arange(1.0, 15))):
        assert_array_equal(orb.Problem.tracking(([2, 1], den)).A, scipy.signal.tf2ss([2, 1], den)[0])


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ((1, 0), "denominator of the transfer function is zero"),
        ((2, 1), "constant gain"),
        (([[1, 2]], [[[1, 1]], [[1, 2]]]), "1 x 2 entries, but the denominator 2 x 1"),
        (([[1, 2], [1]], [1, 1]), "rows of equal length"),
        ((1, np.ones(2002)), "over the limit of 2000"),
        (scipy.signal.ZerosPolesGain([], [-1 + 1j, -1 + 2j], 1), "conjugate pairs"),
        (scipy.signal.ZerosPolesGain([], np.full(40, -1e-9), 1), "other units"),
        (control.nlsys(lambda t, x, u, p: u - x, states=1, inputs=1), "NonlinearPlant"),
    ],
)
def test_unsuitable_transfer_functions_are_refused(plant, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.Problem.tracking(plant)
