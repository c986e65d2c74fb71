import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import orblocks as orb

LAG = orb.Problem.tracking((-1, 1, 1), 1)
DESIGNS = {"feedforward": orb.design_feedforward(LAG, K=1), "robust": orb.design_robust_regulator(LAG)}
RANDOM = {"random": {"a": (-2, 0), "b": scipy.stats.norm(1, 0.1)}, "samples": 12, "seed": 3, "T": 5, "progress": False}


def frame(**more):
    return pd.DataFrame(orb.sweep(DESIGNS, lambda a, b: LAG.replace(A=a, B=b), **RANDOM | more).rows)


def test_a_grid_against_the_closed_form(capsys):
    result = orb.sweep(DESIGNS, lambda a, b: LAG.replace(A=a, B=1 / b), grid={"a": [-2, 0, 3], "b": [1, 0]}, T=2)
    rows = [row for row in result if row["design"] == "feedforward"]
    assert [row["status"] for row in rows] == ["ok", "failed", "ok", "failed", "unstable", "failed"]
    assert [rows[k]["steady_error"] for k in (0, 2)] == pytest.approx([1 / 3, 1])
    assert not result.runs
    assert "6/6" in capsys.readouterr().err
    assert [ax.get_xlabel() for ax in result.figure().axes] == ["", "", "a", "b"]


def test_results_depend_on_the_seed_and_not_on_the_workers():
    alone = frame()
    pd.testing.assert_frame_equal(frame(n_jobs=2), alone)
    assert not np.allclose(frame(seed=4).a, alone.a)


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("dask.distributed")
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        spread = frame()
        served = cluster.scheduler.n_tasks
    assert served > 0
    pd.testing.assert_frame_equal(spread, frame())


def test_an_interrupt_keeps_what_has_finished():
    def plant(k):
        if k == 3:
            raise KeyboardInterrupt
        return LAG

    with pytest.warns(UserWarning, match="3 of 9"):
        result = orb.sweep(DESIGNS, plant, grid={"k": range(9)}, T=1, keep_runs=True)
    assert (result.interrupted, len(result), len(result.runs)) == (True, 6, 6)


@pytest.mark.parametrize("cases", [{}, {"grid": {"a": 1}}, {"random": {"a": (0, 1)}}, {"grid": {"cost": [1]}}])
def test_bad_cases(cases):
    with pytest.raises(orb.ModelError):
        orb.sweep(DESIGNS, LAG.replace, **cases)
