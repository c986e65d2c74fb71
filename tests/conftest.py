import gc
import os

# The tests run side by side, on matrices too small to gain from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest
from hypothesis import settings

import orblocks as orb
from orblocks import progress
from orblocks.design.tuning.tuner import Tuner
from orblocks.models import point_mass
from tests import tiers

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # The marks must be there before -m selects by them.
def pytest_collection_modifyitems(config, items):
    if not any("[" in argument for argument in config.args):  # Otherwise only some cases of a test are collected.
        tiers.require_known_cases(items)
    tiers.mark(items)


def pytest_collection_finish():
    """Spare the garbage collector the thousands of collected tests, and let it run less often."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def no_tuning_where_saved_designs_serve(request, monkeypatch):
    def refuse(_):
        pytest.fail("this test must not tune; add the design to tests/tuned.py, and load it with `saved`")

    if request.node.nodeid.startswith(tiers.WITHOUT_TUNING):
        monkeypatch.setattr(Tuner, "run", refuse)


@pytest.fixture(autouse=True)
def no_progress(monkeypatch):
    """What a test finds on stderr must not depend on the machine's speed. The tests of progress set a short wait."""
    monkeypatch.setattr(progress, "_PATIENCE", float("inf"))


@pytest.fixture
def bd():
    return orb.simulator().blockdiagram()


@pytest.fixture(scope="session")
def circle():
    return point_mass.problem()


@pytest.fixture(scope="session")
def circle_designs():
    designs = point_mass.example().designs
    return {name: designs[name]() for name in ("feedforward", "observer", "robust")}
