"""`design_regulator` on the textbook plants, judged by python-control."""

import control
import numpy as np
import pytest

import orblocks as orb
from tests import plants
from tests.support import shared

NOT_TYPED_IN = ("disk drive", "sixth-order lag", "unstable zero")


def textbook_problem(name):
    """A step on the first output, and the specification for it."""
    data = shared("benchmark/textbook.json")["plants"][name] if name in NOT_TYPED_IN else plants.textbook()[name]
    # From its position alone, the ball has no margin of 0.5 within reach: it lags like four integrators.
    Cm = np.eye(4) if name == "ball and beam" else data.get("Cm")
    steps = [1] + [0] * (len(data["C"]) - 1)
    return orb.Problem.tracking((data["A"], data["B"], data["C"]), steps, Cm=Cm), data["specification"]


@pytest.mark.slow_except("aircraft pitch")
@pytest.mark.parametrize("name", [*plants.textbook(), *NOT_TYPED_IN])
def test_a_textbook_specification_is_met_and_the_error_vanishes_with_other_actuators(name):
    problem, asked = textbook_problem(name)
    design = orb.design_regulator(problem, margin=0.5, **asked)

    t = np.linspace(0, 4 * asked["settling_time"], 20_001)
    response = control.forced_response(orb.to_control(design, problem), t, np.outer(problem.w0, t**0), squeeze=False)
    e = np.array(response.outputs)[: problem.p]
    size = np.linalg.norm(e, axis=0)
    settling, overshoot = t[size > 0.02 * size.max()][-1], max(-(e[0] / e[0, 0]).min(), 0)
    assert settling <= asked["settling_time"]
    if settling <= asked["settling_time"] / 2:  # then the speed costs nothing: the steady state needs this noise gain
        assert design.noise_gain < 1.01 / abs(control.ss(problem.A, problem.B, problem.C, 0).dcgain())
    assert overshoot <= asked.get("overshoot", np.inf)
    assert (design.settling_time, design.overshoot) == pytest.approx((settling, overshoot), rel=2e-3, abs=1e-5)
    assert orb.margins(design).disk == design.margin >= 0.5
    assert ("y" in design.controller.inputs) == ("Cm" in problem.stated())
    if "r" in design.controller.inputs and "overshoot" not in asked:  # it must have paid
        plain = orb.design_regulator(problem.replace(R=0 * problem.R), **asked)
        assert design.overshoot < plain.overshoot - 0.05 or design.peak_input < 0.7 * plain.peak_input

    # A disk margin of 0.5 promises stability for every gain between 0.6 and 1 / 0.6, at each input on its own.
    for gains in (np.resize([0.61, 1.64], problem.m), np.resize([1.64, 0.61], problem.m)):
        changed = problem.replace(B=problem.B * gains)
        closed = orb.to_control(design, changed)
        assert closed.poles().real.max() < 0
        assert np.abs(np.atleast_2d(closed.dcgain())[: problem.p] @ problem.w0).max() < 1e-7
