import pickle

import numpy as np
import pytest

import orblocks as orb
from orblocks.design.registry import METHODS

pytestmark = pytest.mark.filterwarnings("error::orblocks.errors.MarginWarning")
BALANCED_STICK = orb.Problem.tracking(([1, -1.2], [1, 0, -1]), 1)  # an unstable zero just above an unstable pole


@pytest.mark.parametrize("method", ["robust", "observer", "h2"])
def test_a_fragile_design_says_what_it_survives_and_what_to_call(method):
    with pytest.warns(orb.MarginWarning, match=r"gains from 0\.9\d+ to 1\.0\d+ times.*design_regulator") as told:
        design = METHODS[method](BALANCED_STICK)
    assert [each.filename for each in told] == [__file__]
    low, high = orb.margins(design).gain
    for gain in (1.001 * low, 0.999 * high):
        assert orb.margins(design, BALANCED_STICK.replace(B=gain * BALANCED_STICK.B)).stable


def test_the_warning_is_no_design_warning():
    assert not issubclass(orb.MarginWarning, orb.DesignWarning)


def test_a_clock_that_eats_the_margin_draws_the_warning():
    design = orb.design_feedforward(orb.Problem.tracking((0, 1, 1), 1), poles=-10)
    with pytest.warns(orb.MarginWarning, match=r"design_regulator\(problem, dt=0\.195"):
        design.sampled(0.195)


def test_a_pattern_has_no_margin_and_draws_no_warning():
    assert "margin             none" in str(orb.design_pattern(([1], [1, 3, 2]), frequency=2))


def test_a_design_travels_without_its_analysis(circle_designs):
    design = circle_designs["robust"]
    assert str(pickle.loads(pickle.dumps(design))) == str(design)
    assert len(pickle.dumps(design)) < 10_000


def test_a_loop_that_holds_only_on_the_approximant_of_a_delay_is_refused():
    plant = np.diag([-1, 0, -2.0]) + np.diag([0, 400], 1) - np.diag([0, 400], -1), [1, 0, 8], [1, 0, 1]
    problem = orb.Problem.tracking(plant, 1, delay=129 * np.pi / 400)  # half a turn at the resonance
    with pytest.raises(orb.DesignError, match="not on the exact delays"):
        orb.design_feedforward(problem, K=0.5 * problem.C)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_an_allocation_is_offered_only_where_it_can_be_designed(dt):
    problem = orb.Problem.tracking(([[0.5 if dt else -0.5]], [[1, 1]], [[1]]), 10, limits=1, dt=dt)
    with pytest.warns(orb.DesignWarning, match="more than the limits allow") as told:
        orb.design_robust_regulator(problem)
    assert ("design_allocation" in str(told[0].message)) == (dt is None)
