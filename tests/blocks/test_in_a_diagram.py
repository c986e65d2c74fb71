"""Designs as blocks of a user's diagram, and stock blocks where ours are expected."""

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

import orblocks as orb
from tests.loop.diagrams import LAGS, PI, chain, diagram, disk, lags

PROBLEM = orb.Problem.tracking(LAGS, 1)
DESIGNS = {
    "robust": lambda problem: orb.design_robust_regulator(problem),
    "sampled": lambda problem: orb.design_robust_regulator(problem).sampled(0.05),
}


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_design_goes_twice_into_the_diagram_of_a_plain_simulator(kind):
    bd = bdsim.BDSim(banner=False, sysargs=False, graphics=False, quiet=True).blockdiagram()
    design = DESIGNS[kind](PROBLEM)
    for level in (1.0, 2.0):
        controller, error = design.block(bd), bd.SUM("+-")
        bd.connect(bd.CONSTANT(level), error[1])
        chain(bd, error, controller, lags(bd, f"y{level:g}"), error[0])
    run = orb.simulate(bd, 60)
    assert_allclose(run["controller_2.u"], 2 * run["controller.u"], atol=1e-9)
    assert_allclose([run["y1"][-1], run["y2"][-1]], [[1], [2]], rtol=1e-6)


@pytest.mark.parametrize("kind", DESIGNS)
def test_an_absolute_block_starts_at_the_operating_point_and_keeps_the_true_limits(kind):
    problem = orb.Problem.tracking(LAGS, 1, limits=orb.between(-3, 1.05)).replace(operating_u=3, operating_y=3)
    bd = diagram()
    controller, error = DESIGNS[kind](problem).block(bd, absolute=True), bd.SUM("+-")
    bd.connect(bd.STEP(T=1, off=3.0, on=9.0), error[1])
    chain(bd, error, controller, bd.LTI_SS(-np.eye(1), np.eye(1), np.eye(1), x0=[3.0]), error[0])
    run = orb.simulate(bd, 20)
    assert_allclose(run["controller.u"][run.t < 1], 3)
    assert run["controller.u"].max() == pytest.approx(4.05)


def test_bdsim_does_not_linearise_a_sampled_loop_as_an_open_one():
    bd = orb.closed_loop(PROBLEM, DESIGNS["sampled"](PROBLEM))
    with pytest.raises(Exception, match=r"sampled|clock"):
        bd.linearize(full=True)


def test_a_stock_block_is_a_plant():
    problem = orb.Problem.tracking(lags(diagram()), 1)
    assert orb.margins(-PI, problem).disk == pytest.approx(disk(PI * LAGS)[0], rel=1e-4)


def subsystem(bd, make, reads, gives):
    inner = diagram()
    chain(inner, inner.INPORT(1, onames=(reads,)), *make(inner), inner.OUTPORT(1, inames=(gives,)))
    return bd.SUBSYSTEM(inner, name="plant" if gives == "e" else None)


@pytest.mark.parametrize(
    "make",
    [
        lambda bd: bd.PID(P=1.0, I=0.5),
        lambda bd: bd.PID(P=1.0, I=0.5, inames=("y", "r")),
        lambda bd: subsystem(bd, lambda inner: [inner.LTI_SISO([-1, -0.5], [1, 0])], "e", "u"),
    ],
)
def test_stock_blocks_are_controllers_with_a_margin(make):
    ours, theirs = orb.compare({"blocks": make, "system": -PI}, PROBLEM, T=40).rows
    assert all(ours[key] == pytest.approx(theirs[key], rel=1e-4) for key in ("margin", "rms_error", "noise_gain"))


def test_a_subsystem_is_the_plant_of_a_comparison():
    def wire(_, design):
        bd = diagram()
        plant, controller = subsystem(bd, lambda inner: [lags(inner)], "u", "e"), design.block(bd)
        chain(bd, plant, controller, plant)
        return bd

    design = DESIGNS["robust"](PROBLEM)
    assert orb.compare({"design": design}, wire=wire, T=20).rows[0]["margin"] == pytest.approx(
        orb.margins(design).disk, rel=1e-4
    )


def test_a_limited_integrator_runs_inside_a_subsystem():
    bd = diagram()
    pid = bd.PID(I=1.0, I_limit=0.5, name="pid")
    bd.connect(bd.CONSTANT(0.0), pid[0])
    bd.connect(bd.CONSTANT(1.0), pid[1])
    run = orb.simulate(bd, 2)
    assert_allclose(run["pid"][:, 0], np.minimum(run.t, 0.5), atol=1e-6)
