"""A mode that is hidden, cancelled or idle is named as the cause, in any units."""

import numpy as np
import pytest

import orblocks as orb
from tests.support import in_any_units

METHODS = pytest.mark.parametrize("method", [orb.design_robust_regulator, orb.design_regulator, orb.design_pid])


@pytest.mark.parametrize("seed", range(4))
@METHODS
@pytest.mark.parametrize("leak", [0, 3e-6])
def test_an_idle_angle_is_named(leak, method, seed):
    plant = [[0, 1], [-leak, -0.2]], [0, -3.4], [0, 412.2]
    problem = orb.Problem.tracking(plant, disturbance=1, state_names=["azimuth", "speed"])
    with pytest.raises(orb.DesignError, match=r"azimuth.*leave (it|the state) out") as refusal:
        method(in_any_units(problem, seed, time=10.0 ** (seed - 1))[0].replace(state_names=problem.state_names))
    assert "actuator" not in str(refusal.value)


@pytest.mark.slow_except("design_robust_regulator")
@METHODS
def test_leaving_the_idle_angle_out_cures(method):
    assert method(orb.Problem.tracking((-0.2, -3.4, 412.2), disturbance=1)).loop.stable


def test_a_zero_that_cancels_no_mode_is_still_blamed():
    with pytest.raises(orb.DesignError, match=r"zero at 0.*change the frequency"):
        orb.design_regulator(orb.Problem.tracking(([1, 0], [1, 3, 2]), 1))


def test_a_factor_that_rounding_keeps_from_cancelling_is_named():
    problem = orb.Problem.tracking(([1, 0, 4], np.polymul([1, 1e-4, 4], [1, 1])), orb.sinusoid(2))
    with pytest.raises(orb.DesignError, match=r"nearly cancels the mode at -5e-05 ± 2j"):
        orb.design_robust_regulator(problem)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-4, 1.0, 2e4])
def test_a_stable_common_factor_is_no_obstacle_at_any_rate(rate):
    common = np.polymul(*[[1 / rate**2, 1 / rate, 1]] * 2)
    problem = orb.Problem.tracking((5 * common, np.polymul(common, [1 / rate, 1])), 1)
    assert orb.design_regulator(problem, dt=0.25 / rate, latency=1).margin >= 0.5
