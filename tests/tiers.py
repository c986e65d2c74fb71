"""Which tests run when.

================  ====================================================================================================
``pytest``        Every test that is not slow. These touch every feature, and take under three minutes on two cores.
``-m slow``       Corpora, large sets, long random runs, and the further cases of a test that tunes.
``-m quick``      The kernels and the readers, and a few tests of every other module. CI runs these at the lower bounds.
================  ====================================================================================================

A test that takes more than about a second gets ``@pytest.mark.slow``. A test with several cases may be split by their
ids, in which ``*`` stands for any text: ``slow_for("auto-*")`` makes these cases slow, and ``slow_except("a lag")`` all
the others.
"""

from collections import defaultdict
from fnmatch import fnmatchcase
from itertools import chain, zip_longest

import pytest

SAMPLED_TESTS = 100

# These depend most on the versions of numpy, scipy and h5py, so all their tests that are not slow are quick.
KERNELS_AND_READERS = (
    *(f"tests/{folder}/" for folder in ("linalg", "lti", "timeresp")),
    *(f"tests/files/test_{name}.py" for name in ("files", "typed", "variables", "workspaces")),
    "tests/identification/test_logs.py",
    "tests/released/test_saved.py::test_a_problem",
    "tests/released/test_saved.py::test_a_design_has_its_attributes_and_is_written_again_as_it_was[49ee222",
)

# The tests of saving, sampling, C and reports start from the designs of tuned.py.
WITHOUT_TUNING = (
    "tests/codegen/",
    "tests/files/",
    "tests/released/",
    "tests/study/",
    "tests/design/stages/test_sampled.py",
)


def is_slow(item):
    """Whether a collected test belongs to the slow tier."""
    for name, if_named in (("slow_for", True), ("slow_except", False)):
        if mark := item.get_closest_marker(name):
            return any(fnmatchcase(item.callspec.id, pattern) for pattern in mark.args) == if_named
    return item.get_closest_marker("slow") is not None


def require_known_cases(items):
    """Refuse an id that no case of its test has, since the test would change its tier unnoticed."""
    patterns, cases = {}, defaultdict(list)
    for item in items:
        if mark := item.get_closest_marker("slow_for") or item.get_closest_marker("slow_except"):
            function = item.nodeid.partition("[")[0]
            patterns[function] = mark.args
            cases[function].append(item.callspec.id)
    for function, ids in cases.items():
        for pattern in patterns[function]:
            if not any(fnmatchcase(name, pattern) for name in ids):
                raise pytest.UsageError(f"{function} has no case {pattern!r}, which its mark names")


def sample(ids, count=SAMPLED_TESTS):
    """The first test of every module, then the second, and so on up to `count`. Each gives its first case alone.

    `ids` are pytest's node ids, such as ``tests/test_a.py::test_b[case]``, in the order of their collection.
    """
    modules = defaultdict(dict)
    for case in ids:
        function = case.partition("[")[0]
        modules[function.partition("::")[0]].setdefault(function, case)
    rounds = zip_longest(*(functions.values() for functions in modules.values()))
    in_turn = [case for case in chain.from_iterable(rounds) if case is not None]
    return set(in_turn[: max(count, len(modules))])


def mark(items):
    """Give the collected tests their marks `slow` and `quick`."""
    quick = sample(item.nodeid for item in items if not is_slow(item))
    for item in items:
        if is_slow(item):
            item.add_marker(pytest.mark.slow)
        elif item.nodeid in quick or item.nodeid.startswith(KERNELS_AND_READERS):
            item.add_marker(pytest.mark.quick)
