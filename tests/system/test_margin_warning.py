"""A design draws a MarginWarning exactly when its disk margin is under 0.1.

Random plants often have no better margin, so pyproject.toml ignores the warning for the other tests.
"""

import warnings

import numpy as np
import pytest

import orblocks as orb

THRESHOLD = 0.1  # docs/margins.md promises it.


def made_and_warned(make):
    """The design, and the number of MarginWarnings that came with it."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", orb.MarginWarning)
        design = make()
    return design, sum(each.category is orb.MarginWarning for each in told)


def assert_warned_of_the_fragile_alone(makers):
    outcomes = [made_and_warned(make) for make in makers]
    fragile = [int(orb.margins(design).disk < THRESHOLD) for design, _ in outcomes]
    assert [count for _, count in outcomes] == fragile
    assert set(fragile) == {0, 1}, "the cases must lie on both sides of the threshold"


@pytest.mark.parametrize(
    "method", [orb.design_observer_regulator, orb.design_robust_regulator, orb.design_h2_regulator]
)
def test_an_unstable_zero_nears_an_unstable_pole(method):
    problems = [orb.Problem.tracking(([1, -zero], [1, 0, -1]), 1) for zero in (30, 8, 4, 2, 1.5, 1.2)]
    assert_warned_of_the_fragile_alone(lambda problem=problem: method(problem) for problem in problems)


@pytest.mark.parametrize(("gain", "warned"), [(1.105, 1), (1.106, 0)])
def test_the_threshold_is_where_the_manual_puts_it(gain, warned):
    """The loop k / (s - 1) has the disk margin 2 (k - 1) / (k + 1), which is 0.1 at k = 21 / 19 = 1.1053."""
    problem = orb.Problem.tracking((1, 1, 1), 1)
    design, count = made_and_warned(lambda: orb.design_feedforward(problem, K=gain))
    assert orb.margins(design).disk == pytest.approx(2 * (gain - 1) / (gain + 1), rel=1e-4)
    assert count == warned


def test_a_longer_sample_time_takes_the_margin_away():
    design = orb.design_feedforward(orb.Problem.tracking((0, 1, 1), 1), poles=-10)
    assert_warned_of_the_fragile_alone(lambda dt=dt: design.sampled(dt) for dt in (0.01, 0.1, 0.185, 0.195, 0.199))


def test_an_observer_takes_the_margin_away():
    problems = [orb.Problem.tracking(([1, -zero], [1, 0, -1]), 1) for zero in (30, 4, 1.2)]
    designs = [orb.design_feedforward(problem) for problem in problems]
    assert np.min([orb.margins(design).disk for design in designs]) > THRESHOLD
    assert_warned_of_the_fragile_alone(design.observed for design in designs)
