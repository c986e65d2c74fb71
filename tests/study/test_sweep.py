import os
import time

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import orblocks as orb
from orblocks.study import workers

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


@pytest.mark.slow
def test_results_depend_on_the_seed_and_not_on_the_workers():
    alone = frame()
    pd.testing.assert_frame_equal(frame(n_jobs=2), alone)
    assert not np.allclose(frame(seed=4).a, alone.a)


def lag(a, b):
    return LAG.replace(A=a, B=b)


def test_workers_that_return_only_batches():
    class Batched(joblib.parallel.ThreadingBackend):
        supports_retrieve_callback = False

    with joblib.parallel_config(backend=Batched()):
        spread = frame(n_jobs=2)
    pd.testing.assert_frame_equal(spread, frame())


def test_sampled_and_saturating_loops_have_exact_poles():
    import control

    own = {"digital": control.ss(1, 0.5, -1, 0, 0.5)}
    result = orb.sweep(own, lambda b: LAG.replace(B=b, limits=1.5), grid={"b": [1, 2, 3]}, progress=False)
    pole = np.exp(-0.5)
    wanted = [np.log(abs(np.roots([1, -1 - pole, pole + 0.5 * b * (1 - pole)])).max()) / 0.5 for b in (1, 2, 3)]
    assert [row["slowest_pole"] for row in result] == pytest.approx(wanted)
    assert [row["status"] for row in result][::2] == ["ok", "unstable"]


@pytest.mark.parametrize(
    "cases", [{"grid": {"a": range(10**15), "b": [1]}}, {"random": {"a": (0, 1), "b": (0, 1)}, "samples": 10**6 + 1}]
)
def test_an_oversized_sweep_is_refused_at_once(cases):
    with pytest.raises(orb.ModelError, match="at most"):
        orb.sweep(DESIGNS, lag, **cases)


def test_runs_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("orblocks.study.sweeps.memory_budget", lambda: 1e6)
    with pytest.raises(orb.ModelError, match="keep_runs"):
        frame(keep_runs=True)


@pytest.mark.slow
def test_a_parameter_may_be_called_margin(tmp_path):
    result = orb.sweep(DESIGNS, lambda margin, a: lag(a, margin), grid={"margin": [1, 2], "a": [-1, 5]}, progress=False)
    assert (result.rows[0]["margin"], result.rows[0]["measured_margin"]) == (1, pytest.approx(2, rel=1e-3))
    assert "UNSTABLE" in str(result)
    assert [path.name for path in result.save(tmp_path)] == ["table.csv", "sweep.png"]


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "cases",
    [
        {},
        {"grid": {"a": 1}},
        {"random": {"a": (0, 1)}},
        {"grid": {"cost": [1]}},
        RANDOM | {"seed": -1},
        RANDOM | {"n_jobs": 0},
    ],
)
def test_bad_cases(cases):
    with pytest.raises(orb.ModelError):
        orb.sweep(DESIGNS, LAG.replace, **cases)


@pytest.mark.slow
def test_workers_read_files_from_the_folder_of_each_sweep(tmp_path, monkeypatch):
    def plant(k):
        return orb.Problem.tracking((-1, k, 1), float(np.loadtxt("step.txt")))

    for step in (1, 2):
        (folder := tmp_path / str(step)).mkdir()
        (folder / "step.txt").write_text(str(step))
        monkeypatch.chdir(folder)
        result = orb.sweep({"PI": (0, 1, -1, -1)}, plant, grid={"k": [1, 2]}, T=1, n_jobs=2, progress=False)
        assert [row["peak_error"] for row in result] == pytest.approx([step, step])


def fatal_at_five(k):
    if k == 5:
        os._exit(1)
    return orb.Problem.tracking((-1 - k / 100, 1, 1), 1)


def assert_only_the_fatal_case_is_lost():
    designs = {"robust": orb.design_robust_regulator(fatal_at_five(0))}
    result = orb.sweep(designs, fatal_at_five, grid={"k": range(9)}, T=10, n_jobs=2, progress=False)
    assert [row["status"] for row in result] == ["ok"] * 5 + ["failed"] + ["ok"] * 3
    assert "killed its worker" in result.rows[5]["note"]
    assert not result.interrupted


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_a_case_that_kills_its_worker_becomes_a_row(backend):
    with joblib.parallel_config(backend=backend):
        assert_only_the_fatal_case_is_lost()


@pytest.mark.slow
def test_a_dask_cluster_loses_only_the_fatal_case_and_is_not_waited_for_without_workers(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"allowed_failures": 0}}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options)
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert_only_the_fatal_case_is_lost()
        cluster.scale(0)
        while client.nthreads():
            time.sleep(0.1)
        monkeypatch.setattr(workers, "WITHOUT_WORKERS", 0.5)
        with pytest.warns(UserWarning, match="has had no worker"):
            assert orb.sweep({"I": (0, 1, -1, 0)}, fatal_at_five, grid={"k": [1]}, T=10, progress=False).interrupted
