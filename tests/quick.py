"""Which tests ``pytest -m quick`` runs: a fixed number, spread over the modules, new ones included."""

from collections import defaultdict
from itertools import chain, zip_longest

QUICK_TESTS = 170

# The ids of tests that take several seconds begin so. ``pytest -m quick --durations=10`` shows what else belongs here.
SLOW = (
    "tests/cli/test_cli.py::test_every_example_compares",
    "tests/cli/test_cli.py::test_from_a_mat_file",
    "tests/design/adaptive/test_adaptive.py::test_the_c_code",
    "tests/design/stages/test_several_inputs.py::test_a_set_point",
    "tests/simulation/test_simulate.py::test_the_methods_agree",
    "tests/study/test_compare.py::test_unstable_and_failed_cases",
    "tests/study/test_report.py",
    "tests/study/test_sweep.py::test_results_depend_on_the_seed",
    "tests/system/test_scripts.py",
    "tests/timeresp/test_peaks.py::test_modes_far_apart",
)


def choose(ids, count=QUICK_TESTS, slow=SLOW):
    """The first test of every module, then the second, and so on up to `count`. Each gives its first case alone.

    `ids` are pytest's node ids, such as ``tests/test_a.py::test_b[case]``, in the order of their collection. Those
    that begin with an entry of `slow` are passed over.
    """
    modules = defaultdict(dict)
    for case in ids:
        if not case.startswith(slow):
            function = case.partition("[")[0]
            modules[function.partition("::")[0]].setdefault(function, case)
    rounds = zip_longest(*(functions.values() for functions in modules.values()))
    in_turn = [case for case in chain.from_iterable(rounds) if case is not None]
    return set(in_turn[: max(count, len(modules))])
