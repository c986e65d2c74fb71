import numpy as np
import pytest

from orblocks.timeresp.impulsive_response import ImpulsiveResponse, Segment
from orblocks.timeresp.peaks import peak
from orblocks.timeresp.step_info import (
    SETTLING_BAND,
    FiniteTrajectory,
    InfiniteTrajectory,
    estimate_step_info,
    step_info,
)
from orblocks.timeresp.trajectory import PiecewiseExponential, stepper, through_changes

DAMPING = 0.3
A, C, START = np.array([[0, 1], [-1, -2 * DAMPING]]), np.array([[1.0, 0]]), np.array([-2.0, 0])
OVERSHOOT = np.exp(-np.pi * DAMPING / np.sqrt(1 - DAMPING**2))


def second_order(t):
    frequency = np.sqrt(1 - DAMPING**2)
    return -2 * np.exp(-DAMPING * t) * np.cos(frequency * t - np.arcsin(DAMPING)) / frequency


T = np.linspace(0, 30, 30_001)
E = second_order(T)
SETTLING = T[np.abs(E) > 0.04][-1]


def trajectory(kind):
    if kind in ("continuous", "periodic"):
        segments = [Segment(A)] if kind == "continuous" else [Segment(A, 0.3), Segment(A, 0.4, np.eye(2))]
        return InfiniteTrajectory([], 0.0, ImpulsiveResponse(segments, START, np.arange(2)), [C] * len(segments))
    exact = PiecewiseExponential.of(A, C, START, 30.0)
    parts = [exact if kind == "run" else PiecewiseExponential.interpolating(T, E[:, None])]
    return FiniteTrajectory(parts, peak(parts), 0.0)


@pytest.mark.parametrize("kind", ["continuous", "periodic", "run", "samples"])
def test_every_kind_of_trajectory_gives_the_closed_form(kind):
    found = step_info(trajectory(kind), C @ START)
    assert (found.peak_error, found.steady_error, found.overshoot) == pytest.approx((2, 0, OVERSHOOT), rel=1e-5)
    assert found.settling_time == pytest.approx(SETTLING, abs=1e-3)


def test_the_estimate_from_samples_has_the_same_definitions():
    settling, overshoot = estimate_step_info(T, np.array([E, -3 * E, 0 * E])[..., None], SETTLING_BAND)
    assert settling == pytest.approx([SETTLING, SETTLING, 0], abs=1e-3)
    assert overshoot == pytest.approx([OVERSHOOT, OVERSHOOT, 0], rel=1e-5)


def test_an_error_that_was_there_before_the_change_has_no_overshoot():
    assert np.isnan(step_info(trajectory("continuous"), C @ START, before=np.array([-1.5])).overshoot)
    assert step_info(trajectory("continuous"), C @ START, before=np.array([-0.5])).overshoot > 0


@pytest.mark.parametrize("dt", [None, 0.5])
def test_changes_are_added_to_the_last_states(dt):
    integrator = np.array([[0.0, 1], [0, 0]]) if dt is None else np.array([[1, dt], [0, 1]])
    changes = [(2.0, np.array([2.0])), (3.0, np.array([-3.0]))]
    states = through_changes(np.array([0.0, 1]), changes, stepper(integrator, dt))
    assert np.array(states) == pytest.approx(np.array([[0, 1], [2, 3], [5, 0]]))
