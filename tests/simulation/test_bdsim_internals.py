"""These fail when bdsim changes a name that it never promised to keep."""

import re
import subprocess
import sys

from numpy.testing import assert_allclose

from orblocks.simulation import bdsim_internals
from tests.support import ROOT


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
assert len(library) == len(stock) + 9 and all(library[name] is stock[name] for name in stock)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_placement_copies_and_clocks(bd):
    clock = bd.clock(1)
    block = bd.ZOH(clock)
    assert bdsim_internals.is_placed(block)
    assert bdsim_internals.clock_of(block) is clock
    assert not bdsim_internals.is_placed(bdsim_internals.loose_copy(block))


def test_the_start_hook_the_second_log_entry_and_the_watched_widths(bd):
    source = bd.EXOSYSTEM(S=[[0, 1], [0, 0]], w0=[0, 1])
    bd.compile()

    def hook(simstate):
        simstate.declare_event(lambda t, _: bdsim_internals.log_again(bd, simstate, t), 0.5)

    with bdsim_internals.on_start(bd, hook):
        results = bd.runtime.run(bd, T=1, dt=0.5, watch=[source])
    assert_allclose(bdsim_internals.watched(results), [[[0, 1], [0.5, 1], [0.5, 1], [1, 1]]])


def test_no_other_module_reaches_into_private_names():
    for path in (ROOT / "orblocks").rglob("*.py"):
        if path.name != "bdsim_internals.py":
            assert not re.search(r"\b(bd|block|sim|simstate|runtime|BDSim|clock|plug)\._[a-z]", path.read_text()), path
