"""These fail when bdsim changes a name that it never promised to keep."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from orblocks.simulation import bdsim_internals
from tests.support import ROOT


@pytest.mark.slow
def test_blocks_are_registered_after_an_earlier_simulator_and_nothing_is_said():
    script = """
import contextlib, io, sys, bdsim, orblocks as orb
sys.argv = ["script", "--quiet", "-g"]
with contextlib.redirect_stdout(io.StringIO()):
    earlier = bdsim.BDSim(sysargs=False, graphics=False)
stock = dict(earlier.block_library)
problem = orb.Problem.tracking((-1, 1, 1), 1)
bd = orb.closed_loop(problem, orb.design_robust_regulator(problem), sim=earlier)
orb.simulate(bd, 1, method="ode")
assert bd.runtime is earlier and sys.argv == ["script", "--quiet", "-g"]
library = orb.simulator().block_library
assert "SAMPLEDCONTROLLER" in library.keys() - stock and all(library[name] is stock[name] for name in stock)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_placement_copies_and_clocks(bd):
    clock = bd.clock(1)
    block = bd.ZOH(clock)
    assert bdsim_internals.is_placed(block)
    assert bdsim_internals.clock_of(block) is clock
    assert not bdsim_internals.is_placed(bdsim_internals.loose_copy(block))


def test_a_run_goes_through_our_intervals_and_leaves_the_simulator_as_it_was(bd):
    bd.connect(bd.STEP(0.25), bd.INTEGRATOR())
    bd.compile()
    seen = []

    def interval(bd, t0, t1, x, simstate):
        seen.append((t0, t1))
        return x, t1

    bdsim_internals.run_with(bd, lambda simstate: simstate.declare_event(None, 0.5), interval, T=1, check=False)
    assert seen == [(0, 0.25), (0.25, 0.5), (0.5, 1)]
    assert bd.check
    assert bd.runtime.run(bd, T=1).x[-1, 0] == pytest.approx(0.75, rel=1e-2)


def test_our_evaluation_is_bdsim_s(bd):
    gain, state = bd.GAIN(3.0), bd.INTEGRATOR()
    bd.connect(state, gain)
    bd.connect(gain, state)
    bd.compile()
    bdsim_internals.evaluate(bd, states := bd.state_map(np.array([2.0])), 0.0)
    assert bdsim_internals.last_states(bd) is states
    assert_allclose(bd.deriv(0.0), [6])


def test_muting_bdsim_leaves_stdout_and_other_threads_alone(bd, capsys):
    bd.CONSTANT(1.0)
    stdout = sys.stdout
    with bdsim_internals.muted() as said, ThreadPoolExecutor(1) as pool:
        assert sys.stdout is stdout
        bd.compile()
        assert capsys.readouterr().out == ""
        pool.submit(bd.compile).result()
    assert capsys.readouterr().out == said.getvalue() != ""


def test_no_other_module_reaches_into_private_names():
    for path in (ROOT / "orblocks").rglob("*.py"):
        if path.name != "bdsim_internals.py":
            assert not re.search(r"\b(bd|block|sim|simstate|runtime|BDSim|clock|plug)\._[a-z]", path.read_text()), path
