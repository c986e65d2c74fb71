"""The manual's loop in bdsim alone, without `simulate`."""

import numpy as np
import pytest

import orblocks as orb

LAG = orb.Problem.tracking((-1, 1, 1), 1)


@pytest.mark.parametrize("problem", [LAG, LAG.replace(limits=5), LAG.replace(Cm=2)])
def test_it_compiles_without_a_word_and_a_wired_port_can_be_watched(problem, capsys):
    sim = orb.simulator()
    bd = sim.blockdiagram()
    plant, controller = bd.PLANT(problem), orb.design_robust_regulator(problem).block(bd)
    e = plant.e
    bd.connect(bd.EXOSYSTEM(problem), plant.w)
    bd.connect(e, controller.e)
    bd.connect(controller.u, plant.u)
    capsys.readouterr()
    bd.compile()
    assert "connected" not in capsys.readouterr().out
    wired, fresh = sim.run(bd, T=1, watch=[e, plant.e]).y.T
    assert np.array_equal(wired, fresh)
    assert wired[0] == -1
