import os

# The tests run side by side, on matrices too small to gain from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest
from hypothesis import settings

import orblocks as orb
from orblocks import progress
from orblocks.models import point_mass
from tests import quick

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # The marks must be there before -m selects by them.
def pytest_collection_modifyitems(items):
    chosen = quick.choose(item.nodeid for item in items)
    for item in items:
        if item.nodeid in chosen:
            item.add_marker(pytest.mark.quick)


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
