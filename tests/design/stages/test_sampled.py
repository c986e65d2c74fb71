import re

import control
import numpy as np
import pytest

import orblocks as orb
from orblocks.design.registry import METHODS
from orblocks.models import lynx, overactuated
from tests.problems import inverter, lag, wave
from tests.support import assert_same_set, late_error
from tests.tuned import saved

WAVE = wave()
TUNED = {"auto": "regulator for a wave", "pid": "PID for a wave"}


@pytest.mark.parametrize("latency", [0, 2])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_regulates_at_the_samples(method, latency):
    design = (saved(TUNED[method]) if method in TUNED else METHODS[method](WAVE)).sampled(0.02, latency)
    T = 0.02 * round(35 / -design.poles.real.max() / 0.02)
    assert late_error(design, T, 0.02) < 1e-8
    between = float(re.search(r"none at the samples; (\S+) between them", str(design))[1])
    assert between == pytest.approx(late_error(design, T, 0.001), rel=0.02)


@pytest.mark.parametrize("make", [orb.design_observer_regulator, lambda p: orb.design_feedforward(p).observed()])
def test_an_observer_of_several_outputs_regulates_at_the_samples(circle, make):
    assert late_error(make(circle).sampled(0.05, 1), 150, 0.05) < 1e-8


def test_the_modes_map_exactly_so_a_changed_plant_is_regulated_too():
    design = orb.design_robust_regulator(WAVE).sampled(0.1)
    own = np.linalg.eigvals(design.controller.A)
    assert max(np.abs(own - np.exp(0.1 * s)).min() for s in (0, 2j)) < 1e-13
    assert late_error(design, 80, 0.1, WAVE.replace(B=1.2 * WAVE.B)) < 1e-8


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


def test_a_pattern_keeps_its_frequency():
    design = orb.design_pattern(([[0, 1], [-2, -3]], [0, 1], [1, 0]), frequency=2).sampled(0.05, 1)
    poles = orb.to_control(design, design.problem).poles()
    assert_same_set(poles[np.abs(poles) > 0.999], np.exp([0.1j, -0.1j]), 1e-9)


def test_an_output_without_feedforward_keeps_the_error_that_it_was_designed_with():
    design = orb.design_decoupling(WAVE, poles=-3, feedforward=False)
    assert late_error(design.sampled(0.01), 20, 0.01) == pytest.approx(late_error(design, 20, 0.01), rel=1e-6)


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
@pytest.mark.parametrize("method", ["robust", "feedforward"])
def test_with_feedthrough_the_error_vanishes_as_it_is_read(method, latency):
    design = METHODS[method](wave(feedthrough=0.3)).sampled(0.05, latency)
    assert late_error(design, 100, 0.05) < 1e-8
    assert "none at the samples" in str(design)


def test_sampling_is_checked_on_the_whole_set():
    design = saved("PID for a wide box")
    with (
        pytest.raises(orb.DesignError, match=r"sampled loop is unstable at gain=40.*dt="),
        pytest.warns(orb.DesignWarning),
    ):
        design.sampled(0.3, latency=1)


@pytest.mark.parametrize("suffix", [".json", ".mat", ".npz", ".toml"])
def test_a_design_that_is_sampled_afterwards_keeps_its_set(tmp_path, suffix):
    with pytest.warns(orb.DesignWarning, match="a file holds only 3 plants of the ranges"):
        orb.save(saved("PID for a box").sampled(0.02, latency=1), tmp_path / f"pid{suffix}")
    design = orb.load_design(tmp_path / f"pid{suffix}")
    weakest = orb.margins(design, lag(4)).disk
    assert weakest < 0.9 * orb.margins(design, lag()).disk
    assert re.search(rf"\n  margin +{weakest:.3g}: .*worst at gain=4", str(design))
