import numpy as np
import pytest
from numpy.testing import assert_allclose

import orblocks as orb
from orblocks.linalg.active_set import ActiveSetAllocator


def fed(bd, commands, **arguments):
    source = bd.EXOSYSTEM(**commands, name="command")
    allocator = bd.ONLINEALLOCATOR(**arguments, name="allocator")
    bd.connect(source.w, allocator.u)
    return allocator


def waves(seed, m):
    rng = np.random.default_rng(seed)
    S = rng.normal(size=(m, m))
    return {"S": S - S.T, "w0": 2 * rng.normal(size=m)}


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_twins_share_what_one_cannot_give_and_stand_in_for_one_that_sticks(bd, method):
    ramp = {"S": [[0, 1, 0], [0, 0, 0], [0, 0, 0]], "w0": [0, 1, 0]}  # the command is (t, 1, 0)
    fed(bd, ramp, B=[1, 0, 1], limits=orb.between([-1, 0, -3], [1, 0.5, 2]), stuck={0: (2.5, -0.25)})
    run = orb.simulate(bd, 4, 0.03, method=method)
    t, first = run.t, np.where(run.j > 0, -0.25, np.minimum(run.t, 1))
    assert_allclose(run["allocator.u"], np.column_stack([first, 0.5 + 0 * t, np.minimum(t - first, 2)]), atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_exact_stepping_gives_the_solvers_answer_at_every_sample(bd, seed):
    rng = np.random.default_rng(seed)
    B = rng.integers(-2, 3, (3, 6)) if seed % 2 else rng.normal(size=(3, 6))
    fed(bd, waves(seed, 6), B=B, limits=1, stuck={2: (0, 0.5)})
    run = orb.simulate(bd, 5, 0.01, method="exact")
    nearest = ActiveSetAllocator(B * 1.0, np.where(np.arange(6) == 2, 0.5, -1), np.where(np.arange(6) == 2, 0.5, 1))
    assert_allclose(run["allocator.u"], [nearest(c) for c in run["command.w"]], atol=1e-8)


def test_it_runs_under_bdsims_own_run_twice(bd):
    allocator = fed(bd, {"S": np.zeros((2, 2)), "w0": [3, 0]}, B=[1, 1], limits=[2, 5], stuck={0: (0.55, -1)})
    bd.compile()
    for _ in range(2):
        out = bd.runtime.run(bd, 1, dt=0.1, watch=[allocator.u])
        inputs = np.reshape(out.y, (len(out.t), 2))
        assert_allclose(inputs[out.t < 0.54] - [2, 1], 0, atol=1e-12)
        assert_allclose(inputs[out.t > 0.56] - [-1, 4], 0, atol=1e-12)


def test_it_can_be_called_by_itself():
    allocator = orb.OnlineAllocator(B=[1, 1], limits=[2, 5], stuck={0: (1, -1)})
    assert_allclose([allocator.output(t, [[3, 0]], None)[0] for t in (0, 2, 0.5)], [[2, 1], [-1, 4], [2, 1]])
    assert np.isnan(allocator.output(2, [[np.nan, 0]], None)[0]).any()
    assert_allclose(allocator.output(2, [[3, 0]], None)[0], [-1, 4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "B is missing"),
        ({"B": [[]]}, "B is empty"),
        ({"B": [1, 1], "limits": [1, 2, 3]}, "3 entries for 2 inputs"),
        ({"B": [1, 1], "stuck": [0, 1]}, "mapping"),
        ({"B": [1, 1], "stuck": {2: (0, 0)}}, "count from 0"),
        ({"B": [1, 1], "stuck": {-1: (0, 0)}}, "count from 0"),
        ({"B": [1, 1], "stuck": {"rudder": (0, 0)}}, "'rudder'"),
        ({"B": [1, 1], "stuck": {0: 0}}, r"pair \(time, value\)"),
        ({"B": [1, 1], "stuck": {0: (1, np.nan)}}, "finite"),
        ({"B": [1, 1], "stuck": {0: (-1, 0)}}, "before the run"),
        ({"B": [1, 1], "limits": 1, "stuck": {0: (1, 2)}}, "outside its limits"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.OnlineAllocator(**arguments)
