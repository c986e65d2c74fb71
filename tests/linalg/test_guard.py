"""What crosses the border to the user, and what a call leaves behind in the process."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

import orblocks as orb
from orblocks.guard import guarded, warn
from orblocks.linalg.threads import threads_for


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def overlapped(context):
    """This thread enters first and leaves first, which is the order in which saving and restoring goes wrong."""
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with context():
            entered.set()
            may_leave.wait(10)

    with ThreadPoolExecutor(1) as pool:
        with context():
            pool.submit(other)
            assert entered.wait(10)
        may_leave.set()


def test_overlapping_threads_leave_blas_as_it_was():
    with threadpool_limits(2):
        before = blas_threads()
        overlapped(lambda: threads_for(100))
        with threads_for(100):
            during = blas_threads()
        assert blas_threads() == before
    assert 2 in before
    assert during.count(1) > before.count(1)


def test_numerical_exceptions_become_ours():
    with pytest.raises(orb.DesignError, match=r"broke down .*Singular matrix"):
        guarded(np.linalg.inv)(np.zeros((2, 2)))
    with pytest.raises(orb.ModelError, match="memory"):
        guarded(np.empty)(2**57)
    with np.errstate(all="raise"):
        assert guarded(np.exp)(-1e4) == 0


def test_overflow_becomes_ours():
    for refusing in (scipy.linalg.schur, scipy.linalg.svd, np.linalg.eigvals):
        with pytest.raises(orb.DesignError, match="broke down"):
            guarded(refusing)(np.full((2, 2), np.inf))
    with pytest.raises(orb.DesignError, match="broke down"):
        guarded(pow)(10.0, 400)


@pytest.mark.parametrize("name", ["balance_square", "abscissa"])  # the second is called within an attempt
def test_a_fault_of_ours_shows_as_itself(name, monkeypatch):
    # Unlike a lambda, a partial leaves no frame that would count as the user's code.
    monkeypatch.setattr(f"orblocks.linalg.riccati.{name}", partial(np.matmul, np.ones(99)))
    with pytest.raises(ValueError, match=r"^matmul") as raised:
        orb.design_robust_regulator(orb.Problem.tracking((-1, 1, 1), 1))
    assert raised.type is ValueError


def test_a_fault_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    orb.save(orb.Problem.tracking((-1, 1, 1), 1), tmp_path / "p.json")
    monkeypatch.setattr("orblocks.files.models.reading.plant_variables", lambda _: np.ones(2) @ np.ones(3))
    with pytest.raises(ValueError, match=r"^matmul"):
        orb.load(tmp_path / "p.json")


def test_an_exception_from_the_users_code_passes():
    with pytest.raises(np.linalg.LinAlgError):
        guarded(lambda: np.linalg.inv(np.zeros((2, 2))))()


def test_a_warning_points_at_the_users_line():
    with pytest.warns(orb.DesignWarning) as heard:
        guarded(warn)("from deep inside")
    assert heard[0].filename == __file__
