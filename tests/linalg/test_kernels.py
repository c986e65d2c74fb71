import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import orblocks as orb
from orblocks.arrays import as_weight
from orblocks.linalg.riccati import solve_riccati
from orblocks.linalg.spectrum import common_period, modes, persistent_part
from orblocks.linalg.transition import StateTransition
from orblocks.lti.scaling import prescale
from tests.support import orthogonal, rotation, seeds


@given(seeds)
def test_balancing_does_not_depend_on_the_units_even_of_a_sparse_system(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.normal(size=shape) * (rng.random(shape) < 0.35) for shape in ((6, 6), (6, 2), (2, 6)))
    t = 10 ** rng.uniform(-3, 3, 6)
    one, other = prescale(A, B, C), prescale(t[:, None] * A / t, t[:, None] * B, C / t)
    for name in "ABC":
        assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-6)


def test_rounding_in_an_entry_does_not_make_a_mode_reachable():
    assert not orb.Problem(A=np.diag([1, -2]), B=[1e-17, 1], C=[1, 1], S=0).check()["stabilisable"].holds


@given(seeds)
def test_multiplicities_survive_a_change_of_coordinates(seed):
    rng = np.random.default_rng(seed)
    chain = np.kron(np.eye(2), rotation(2)) + np.eye(4, k=2)
    T = orthogonal(rng, 12) * 10 ** rng.uniform(-0.5, 0.5, 12)
    S = np.linalg.solve(T, block_diag(np.eye(3, k=1), 0, chain, rotation(2), rotation(2.001)) @ T)
    found = [(round(m.value.imag, 8), m.value.real, m.multiplicity, m.index) for m in modes(S) if m.value.imag >= 0]
    assert found == [(0, 0, 4, 3), (2, 0, 3, 2), (2.001, 0, 1, 1)]


def test_the_persistent_part_is_what_remains_of_the_motion():
    S = np.array([[0, 1, 2], [0, -1, 3], [0, 0, -2.0]])
    V, W = persistent_part(S)
    assert_allclose(V @ W, expm(60 * S), atol=1e-12)


def test_common_periods():
    assert common_period([2.0, 3.0]) == pytest.approx(2 * np.pi)
    assert common_period([1.0, np.sqrt(2)]) is None


def test_riccati_against_the_scalar_closed_form():
    a, b, q, r, n = 2.0, 3.0, 5.0, 7.0, 1.0
    K, _ = solve_riccati(*(np.array([[value]]) for value in (a, b, q, r, n)))
    assert a - b * K.item() == pytest.approx(-np.sqrt((a - b * n / r) ** 2 + b**2 / r * (q - n**2 / r)))


@pytest.mark.parametrize("count", [1, 2, 1023, 1024, 1025, 3000])
def test_blocks_of_samples_join_up(count):
    t = 0.01 * np.arange(count)
    assert_allclose(
        StateTransition(rotation(3)).samples(np.array([0.0, 1]), 0.01, count)[:, 0], np.sin(3 * t), atol=1e-12
    )


def test_weights_symmetric_to_rounding_pass_and_indefinite_ones_do_not():
    assert_allclose(as_weight("Qx", [[2, 1 + 1e-15], [1, 2]], 2), [[2, 1], [1, 2]])
    assert as_weight("Qx", [[1, 0], [0, -1e-17]], 2).shape == (2, 2)
    for weight in ([[1, 2], [2, 1]], [[1e8, 2], [2, 1e-8]], [1e6, -1e-3], [[1, 1], [1, 0]]):
        with pytest.raises(orb.ModelError, match=r"Qx .* indefinite"):
            as_weight("Qx", weight, 2)
    with pytest.raises(orb.ModelError, match="Qx must be symmetric"):
        as_weight("Qx", [[1, 1], [0, 1]], 2)
    with pytest.raises(orb.ModelError, match=r"Ru .* singular"):
        as_weight("Ru", [1, 0], 2, definite=True)
