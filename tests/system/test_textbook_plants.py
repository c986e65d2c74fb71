"""`design_regulator` on the textbook plants that are typed in, judged by python-control."""

import control
import numpy as np
import pytest

import orblocks as orb
from tests import plants


def textbook_problem(name):
    """A step on the first output, and the specification for it."""
    data = plants.textbook()[name]
    # From its position alone, the ball has no margin of 0.5 within reach: it lags like four integrators.
    Cm = np.eye(4) if name == "ball and beam" else data.get("Cm")
    steps = [1] + [0] * (len(data["C"]) - 1)
    return orb.Problem.tracking((data["A"], data["B"], data["C"]), steps, Cm=Cm), data["specification"]


@pytest.mark.parametrize("name", plants.textbook())
def test_a_textbook_specification_is_met_and_the_error_vanishes_with_other_actuators(name):
    problem, asked = textbook_problem(name)
    design = orb.design_regulator(problem, margin=0.5, **asked)

    t = np.linspace(0, 4 * asked["settling_time"], 4001)
    response = control.forced_response(orb.to_control(design, problem), t, np.outer(problem.w0, t**0), squeeze=False)
    e = np.array(response.outputs)[: problem.p]
    size = np.linalg.norm(e, axis=0)
    assert size[t > asked["settling_time"]].max() <= 0.02 * size.max()
    assert -(e[0] / e[0, 0]).min() <= asked.get("overshoot", np.inf)

    # A disk margin of 0.5 promises stability for every gain between 0.6 and 1 / 0.6, at each input on its own.
    for gains in (np.resize([0.61, 1.64], problem.m), np.resize([1.64, 0.61], problem.m)):
        changed = problem.replace(B=problem.B * gains)
        closed = orb.to_control(design, changed)
        assert closed.poles().real.max() < 0
        assert np.abs(np.atleast_2d(closed.dcgain())[: problem.p] @ problem.w0).max() < 1e-7
