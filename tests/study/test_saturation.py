"""The time at the limits, against a count of the samples of the compiled loop."""

import numpy as np
import pytest

import orblocks as orb
from tests.codegen.compiled import Compiled, close_loop
from tests.tuned import saved

RATE, DT = 0.25, 0.02  # The saved designs have this rate limit, and a limit of 0.8.


def saturated_time(design, **more):
    return orb.compare({"PI": design}, T=20, **more).rows[0]["saturated_time"]


@pytest.mark.slow_except("0.02-*")
@pytest.mark.parametrize("limit", [None, 0.8])
@pytest.mark.parametrize("dt", [DT / 7, DT, 2 * DT])
def test_a_sampled_controller_is_held_for_each_of_its_largest_steps(tmp_path, limit, dt):
    design = saved("PI with both limits" if limit else "PI with a rate limit").sampled(DT, latency=1)
    _, u = close_loop(design.problem, design.controller, Compiled(design, tmp_path), 1000)
    held = np.isclose(np.abs(np.diff(u[:, 0])), RATE * DT) | np.isclose(u[1:, 0], limit or np.inf)
    assert held.sum() > 150
    assert saturated_time(design, dt=dt) == pytest.approx(held.sum() * DT, abs=4 * max(dt, DT))


def test_the_rate_limit_counts_on_an_exact_delay_too():
    assert saturated_time(saved("PI with both limits and a delay")) > 0.8 / RATE  # u takes this long to reach its limit
