import re

import control
import numpy as np
import pytest

import orblocks as orb
from orblocks.design.registry import METHODS
from orblocks.models import lynx, overactuated
from tests.support import assert_same_set

PLANT = [[0, 1], [-2, -3]], [[0, 0.3], [1, 0]], [1, 0]
WAVE = orb.Problem.tracking(PLANT, 1 + orb.sinusoid(2))


def errors(design, T, dt, problem=None):
    run = orb.simulate(orb.closed_loop(problem or design.problem, design), T, dt)
    return np.abs(run["plant.e"][run.t > 0.8 * T]).max()


def inverter():
    grid, L1, C, R, L2 = 2 * np.pi * 50, 2e-3, 20e-6, 0.1, 1e-3
    plant = [[-R / L1, -1 / L1, 0], [1 / C, 0, -1 / C], [0, 1 / L2, -R / L2]], [1 / L1, 0, 0], [0, 0, 1]
    voltage = orb.harmonics(grid, {1: 325, 5: 13, 7: 10, 11: 6, 13: 5})
    return orb.Problem.tracking(plant, orb.sinusoid(grid, 10), voltage, [0, 0, -1 / L2])


@pytest.mark.parametrize("latency", [0, 2])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_regulates_at_the_samples(method, latency):
    design = METHODS[method](WAVE).sampled(0.02, latency)
    T = 0.02 * round(35 / -design.poles.real.max() / 0.02)
    assert errors(design, T, 0.02) < 1e-8
    between = float(re.search(r"none at the samples; (\S+) between them", str(design))[1])
    assert between == pytest.approx(errors(design, T, 0.001), rel=0.02)


@pytest.mark.parametrize("make", [orb.design_observer_regulator, lambda p: orb.design_feedforward(p).observed()])
def test_an_observer_of_several_outputs_regulates_at_the_samples(circle, make):
    assert errors(make(circle).sampled(0.05, 1), 150, 0.05) < 1e-8


def test_the_modes_map_exactly_so_a_changed_plant_is_regulated_too():
    design = orb.design_robust_regulator(WAVE).sampled(0.1)
    own = np.linalg.eigvals(design.controller.A)
    assert max(np.abs(own - np.exp(0.1 * s)).min() for s in (0, 2j)) < 1e-13
    assert errors(design, 80, 0.1, WAVE.replace(B=1.2 * WAVE.B)) < 1e-8


@pytest.mark.parametrize("latency", [0, 1, 3])
def test_the_poles_are_those_that_python_control_finds(latency):
    problem, dt = orb.Problem.tracking(([1], [1, 3, 2]), 1), 0.05
    design = orb.design_robust_regulator(problem).sampled(dt, latency)
    late = control.ss(control.tf(1, [1] + [0] * latency, dt))
    plant = control.c2d(control.ss(problem.A, problem.B, problem.C, 0), dt)
    poles = control.feedback(plant * late * orb.to_control(design), sign=1).poles()
    assert_same_set(np.exp(design.poles * dt), poles)
    assert_same_set(orb.to_control(design, problem).poles(), poles)
    assert orb.to_control(design, problem).dt == design.controller.dt == dt


def test_an_unstable_loop_is_refused_with_a_dt_that_works():
    design = orb.design_robust_regulator(inverter(), Qx=[1, 0, 1] + [1e5] * 10, Ru=0.01, observer_poles=-2e4)
    with pytest.raises(orb.DesignError, match=r"unstable at dt=0\.0001") as refusal:
        design.sampled(1e-4, 1)
    dt = float(re.search(r"dt=(\S+) works", str(refusal.value))[1])
    assert orb.margins(design.sampled(dt, 1)).disk >= orb.margins(design).disk / 2


def test_the_inverter_holds_its_harmonics_at_ten_kilohertz():
    design = orb.design_regulator(inverter(), dt=1e-4, latency=1, settling_time=0.1, margin=0.5)
    assert errors(design, round(30 / -design.poles.real.max(), 2), 1e-4) < 1e-7
    assert orb.compare({"10 kHz": design}).rows[0]["settling_time"] <= 0.1
    assert orb.margins(design).disk >= 0.5


def test_a_pattern_keeps_its_frequency():
    design = orb.design_pattern(([[0, 1], [-2, -3]], [0, 1], [1, 0]), frequency=2).sampled(0.05, 1)
    poles = orb.to_control(design, design.problem).poles()
    assert_same_set(poles[np.abs(poles) > 0.999], np.exp([0.1j, -0.1j]), 1e-9)


def test_an_output_without_feedforward_keeps_the_error_that_it_was_designed_with():
    design = orb.design_decoupling(WAVE, poles=-3, feedforward=False)
    assert errors(design.sampled(0.01), 20, 0.01) == pytest.approx(errors(design, 20, 0.01), rel=1e-6)


def test_a_schedule_runs_on_samples_that_hold_its_times():
    design = orb.design_allocation(overactuated.problem(), pieces=4)
    sampled = design.sampled(1e-3)
    run = orb.simulate(orb.closed_loop(design.problem, sampled), 15, 1e-3)
    assert np.abs(run["plant.u"][run.t > 14]).max() == pytest.approx(design.peak, rel=0.02)
    assert np.abs(run["plant.e"][run.t > 14]).max() < 0.01 * np.abs(run["plant.e"]).max()
    with pytest.raises(orb.DesignError, match="between the samples") as refusal:
        design.sampled(0.003)
    assert design.sampled(float(str(refusal.value).split()[-1])).controller.dt == pytest.approx(0.003, rel=0.01)
    with pytest.raises(orb.DesignError, match="varies with time"):
        orb.to_control(sampled)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda d: d.sampled(np.pi / 2), orb.DesignError, "±2j .* at or above half the sampling rate"),
        (lambda d: d.sampled(0.1).sampled(0.1), orb.DesignError, "already sampled"),
        (lambda d: d.sampled(0), orb.ModelError, "dt must be positive"),
        (lambda d: d.sampled(0.1, -1), orb.ModelError, "whole samples"),
        (lambda d: lynx.slalom_example().designs["finite"]().sampled(0.01), orb.DesignError, "varies with time"),
    ],
)
def test_refusals(make, error, message):
    with pytest.raises(error, match=message):
        make(orb.design_robust_regulator(WAVE))


def test_spare_inputs_keep_the_shares_that_the_design_gave_them():
    design = orb.design_allocation(overactuated.problem())
    run = orb.simulate(orb.closed_loop(design.problem, design.sampled(1e-3, 1)), 40, 1e-3)
    assert np.abs(run["plant.u"][run.t > 39]).max() == pytest.approx(design.peak, rel=0.01)
    assert np.abs(run["plant.e"][run.t > 39]).max() < 1e-7


@pytest.mark.parametrize("latency", [0, 1])
@pytest.mark.parametrize("method", ["auto", "robust", "feedforward"])
def test_with_feedthrough_the_error_vanishes_as_it_is_read(method, latency):
    problem = orb.Problem.tracking((*PLANT, [0.3, 0]), 1 + orb.sinusoid(2))
    clock = {"dt": 0.05, "latency": latency}
    design = orb.design_regulator(problem, **clock) if method == "auto" else METHODS[method](problem).sampled(**clock)
    assert errors(design, 100, 0.05) < 1e-8
    assert "none at the samples" in str(design)
