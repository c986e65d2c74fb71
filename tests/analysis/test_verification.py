import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import orblocks as orb
from orblocks.analysis.verification import steady_error, verify
from orblocks.laws.law import Controller
from tests.support import in_any_units, seeds

LAG = orb.Problem.tracking((-1, 1, 1), 1, 1)  # under u = -k x + (1 + k) r - d, e vanishes


def law(k=1.0, reference=1.0, disturbance=1.0):
    return Controller.static(np.array([[k]]), np.array([[(1 + k) * reference, -disturbance]]))


def test_a_right_law_passes_with_its_poles():
    assert verify(LAG, law()) == pytest.approx([-2])


@pytest.mark.parametrize("k", [-1.0, -3.0])
def test_a_loop_that_does_not_decay_is_refused_though_its_equilibrium_is_right(k):
    with pytest.raises(orb.DesignError, match=f"not stable.* pole at {-1 - k:g}"):
        verify(LAG, law(k))


@given(seeds, st.floats(-6, 8), st.sampled_from(["reference", "disturbance"]))
def test_the_steady_error_is_judged_alike_in_any_units(seed, time, signal):
    problem, (x, u, _, w) = in_any_units(LAG, seed, 10**time)

    def off_by(share):
        D = law(**{signal: 1 + share}).D * np.r_[x, w] / u
        return Controller.static(-D[:, :1], D[:, 1:])

    assert verify(problem, off_by(1e-8)) == pytest.approx([-2 * 10**time])
    with pytest.raises(orb.DesignError, match="steady-state error in e1"):
        verify(problem, off_by(1e-4))


def test_an_error_that_is_meant_passes_and_no_other():
    assert steady_error(LAG, law(reference=0.5)) == pytest.approx(np.array([[-0.5, 0]]))
    assert verify(LAG, law(reference=0.5), leaves=np.array([[-0.5, 0]])).size
    assert verify(LAG, law(reference=0.5), np.array([False])).size
    with pytest.raises(orb.DesignError, match="steady-state error"):
        verify(LAG, law(), leaves=np.array([[-0.5, 0]]))


def test_huge_states_do_not_excuse_an_error():
    """Each derivative of the reference passes the zero with a gain of 1e4, so the state is 1e20 times the output."""
    problem = orb.Problem.tracking(control.tf([1, 1e-4], [1, 4, 3]), orb.polynomial(np.ones(5)))
    with pytest.raises(orb.DesignError, match="all but blocks this signal"):
        orb.design_feedforward(problem, poles=[-2, -3])


def test_gains_that_overflow_are_refused():
    with pytest.raises(orb.DesignError, match="overflow"):
        verify(LAG, law(np.inf))
