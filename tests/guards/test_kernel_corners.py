"""Corners of the kernels that the designs seldom reach, against closed forms."""

import numpy as np
import pytest

from orblocks.linalg.modal import _exponential
from orblocks.linalg.stacks import mu
from orblocks.timeresp.forced_modes import multisine_peak
from orblocks.timeresp.peaks import peak
from orblocks.timeresp.trajectory import PiecewiseExponential


@pytest.mark.parametrize("phase", np.linspace(0, 0.3, 7))
def test_a_tones_top_is_found_on_either_side_of_the_nearest_sample(phase):
    assert multisine_peak(np.full((1, 1, 1), np.exp(1j * phase)), np.array([3.0]), signed=True)[0] == pytest.approx(
        1, abs=2e-6
    )


def test_the_structured_bound_is_as_tight_for_a_small_matrix():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(20, 4, 4)) + 1j * rng.normal(size=(20, 4, 4))
    assert 1e3 * mu(M / 1e3) == pytest.approx(mu(M), rel=1e-4)


def test_a_stretch_of_no_length_adds_nothing_to_an_integral():
    F = PiecewiseExponential.of(-np.eye(1), np.eye(1), np.array([[5.0], [1.0]]), np.array([0.0, 2.0])).integral_factor()
    assert (F.T @ F).item() == pytest.approx((1 - np.exp(-4)) / 2)


@pytest.mark.parametrize("links", [1, 2, 3])
@pytest.mark.parametrize("T", [1e2, 1e6])
def test_the_hump_of_a_jordan_chain_is_found_in_a_long_run(links, T):
    A, first = np.eye(links + 1, k=1) - np.eye(links + 1), np.eye(1, links + 1)
    top = links**links * np.exp(-links) / np.prod(np.arange(1, links + 1))  # of t^k exp(-t) / k!
    assert peak([PiecewiseExponential.of(A, first, first[:, ::-1], T)]) == pytest.approx(top, rel=1e-4)


def test_modes_that_are_close_but_not_equal_keep_their_own_rates():
    gap, t = 1e-3, 30.0
    step = _exponential(np.array([[-1, 1], [0, -1 - gap]], dtype=complex), t) * np.exp(t)
    assert step[:, 1] == pytest.approx([-np.expm1(-gap * t) / gap, np.exp(-gap * t)], rel=1e-10)
