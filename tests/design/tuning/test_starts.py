"""The controllers that the tuner starts from."""

import numpy as np
import pytest
from hypothesis import given, settings

from orblocks.design.tuning.scaled_plant import ScaledPlant
from orblocks.design.tuning.specification import Specification
from orblocks.design.tuning.starts import Regulators
from tests.problems import coupled_lags_in_two_units
from tests.support import assert_close, seeds


def responses(problem, s, **asked):
    """The gain from e to u of each start of the first group. python-control's loses digits in extreme units."""
    wanted = Specification(**asked)
    for start in next(Regulators(ScaledPlant(problem, ("e",), wanted), wanted).starts()):
        A, B, C, D = start.controller(None, 0)
        yield np.array([(C @ np.linalg.solve(each * np.eye(len(A)) - A, B) + D)[:, : problem.p] for each in s])


@pytest.mark.slow
@pytest.mark.parametrize("asked", [{}, {"settling_time": 20, "overshoot": 0.05}])
@settings(max_examples=4)
@given(seeds)
def test_the_same_plant_in_other_units_gives_the_same_starts(asked, seed):
    first, second, (time, u, e), scaled = coupled_lags_in_two_units(seed, asked)
    s = np.array([0.1j, 1j, 10j])
    pairs = list(zip(responses(first, s, **asked), responses(second, time * s, **scaled), strict=True))
    assert pairs
    for own, other in pairs:
        for found, wanted in zip(other * e / u[:, None], own, strict=True):
            assert_close(found, wanted, 1e-4)
