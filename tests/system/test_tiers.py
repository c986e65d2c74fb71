"""The tiers of these tests, and the saved designs that keep the default one short."""

from types import SimpleNamespace

import pytest

import orblocks as orb
from tests import tiers, tuned

IDS = ["a.py::f[0]", "a.py::f[x::y]", "a.py::g", "a.py::h", "b.py::f", "c.py::f[0]", "c.py::g[0]", "c.py::g[1]"]


def test_the_modules_take_turns_and_each_function_gives_one_case():
    assert tiers.sample(IDS, 5) == {"a.py::f[0]", "b.py::f", "c.py::f[0]", "a.py::g", "c.py::g[0]"}


def test_no_module_is_left_out_however_many_there_are():
    assert tiers.sample(IDS, 1) == {"a.py::f[0]", "b.py::f", "c.py::f[0]"}


def collected(case, mark):
    """A stand-in for a case of a test with one mark."""
    return SimpleNamespace(
        nodeid=f"a.py::f[{case}]",
        callspec=SimpleNamespace(id=case),
        get_closest_marker=lambda name: mark if mark.name == name else None,
    )


@pytest.mark.parametrize(
    ("mark", "slow"),
    [
        (pytest.mark.slow, ["pid-0", "pid-1", "h2-0"]),
        (pytest.mark.slow_for("pid-*"), ["pid-0", "pid-1"]),
        (pytest.mark.slow_except("pid-1", "h2-0"), ["pid-0"]),
        (pytest.mark.skip, []),
    ],
)
def test_a_mark_says_which_cases_are_slow(mark, slow):
    assert [case for case in ("pid-0", "pid-1", "h2-0") if tiers.is_slow(collected(case, mark))] == slow


def test_an_id_that_no_case_has_is_refused():
    with pytest.raises(pytest.UsageError, match="auto"):
        tiers.require_known_cases([collected("pid", pytest.mark.slow_except("pid", "auto"))])


def test_every_file_of_a_tuned_design_has_its_recipe():
    assert set(tuned.FOLDER.iterdir()) == {tuned.path_of(name) for name in tuned.RECIPES}


@pytest.mark.parametrize("name", tuned.RECIPES)
def test_a_saved_design_was_made_for_the_problem_of_its_recipe(name):
    recipe, found = tuned.RECIPES[name], tuned.saved(name).problem
    plants = recipe.args[0]
    wanted = plants.nominal if isinstance(plants, orb.PlantSet) else plants[0] if isinstance(plants, list) else plants
    assert repr(found) == repr(wanted)
    for matrix in ("A", "B", "C", "S", "w0"):
        assert found.stated()[matrix] == pytest.approx(wanted.stated()[matrix]), matrix
