"""A design that a release saved opens whole, from each kind of file. The files and their description never change."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import orblocks as orb
from tests.released import saved

RELEASED = json.loads(Path(__file__).with_name("saved_b27270f.json").read_text(encoding="utf-8"))

# The slower checks take the kinds of file in turn.
IN_TURN = [(name, saved.ENDINGS[i % len(saved.ENDINGS)]) for i, name in enumerate(RELEASED)]

CLASSES_OF_FORMAT_2 = 32


def assert_holds(found, wanted, tolerance, place):
    """`found` has all that `saved.values` described as `wanted`, and may have more."""
    match wanted:
        case {"attributes": attributes}:
            for name, part in attributes.items():
                assert hasattr(found, name), f"{place}.{name} is gone"
                assert_holds(getattr(found, name), part, tolerance, f"{place}.{name}")
        case {"items": items}:
            for key, item in items:
                assert key in found, f"{place}[{key!r}] is gone"
                assert_holds(found[key], item, tolerance, f"{place}[{key!r}]")
        case {"shape": shape, "entries": entries}:
            assert np.shape(found) == tuple(shape), place
            expected = np.array(entries)
            if len(entries) > np.prod(shape):
                expected = expected[: len(entries) // 2] + 1j * expected[len(entries) // 2 :]
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            np.testing.assert_allclose(np.ravel(found), expected, rtol=0, atol=tolerance * size + 1e-12, err_msg=place)
        case {}:
            pass  # Only the name is pinned.
        case list():
            assert len(found) == len(wanted), place
            for i, (part, item) in enumerate(zip(found, wanted, strict=True)):
                assert_holds(part, item, tolerance, f"{place}[{i}]")
        case float():
            assert found == pytest.approx(wanted, rel=tolerance, abs=1e-9, nan_ok=True), place
        case _:
            assert found == wanted, place


@pytest.mark.parametrize("ending", saved.ENDINGS)
@pytest.mark.parametrize("name", RELEASED)
def test_it_has_its_attributes_and_keeps_them_when_saved_again(name, ending, tmp_path):
    design = orb.load_design(saved.path_of(name, ending))
    assert_holds(design, RELEASED[name]["values"], 1e-9, "design")
    orb.save(design, tmp_path / f"again{ending}")
    assert_holds(orb.load_design(tmp_path / f"again{ending}"), RELEASED[name]["values"], 1e-9, "design saved again")


@pytest.mark.parametrize(("name", "ending"), [case for case in IN_TURN if RELEASED[case[0]]["summary"]])
def test_its_summary_has_the_same_figures_in_whatever_words(name, ending):
    summary = repr(orb.load_design(saved.path_of(name, ending)))
    shown = np.array(saved.figures(summary))
    missing = [size for size in RELEASED[name]["summary"] if not np.isclose(shown, size, rtol=5e-3, atol=0).any()]
    # These two overshoots were of an error that has none, as the table said even then.
    missing = [size for size in missing if (name, size) not in (("robust", 7.41), ("sampled_delayed", 10.6))]
    # The figures within the limits were those of a coarser simulation, which was good to a few percent.
    within = saved.figures("".join(line for line in summary.splitlines() if "within the limits" in line))
    assert not [size for size in missing if not np.isclose(within, size, rtol=0.03, atol=0).any()], summary


@pytest.mark.parametrize(("name", "ending"), IN_TURN)
def test_it_runs_samples_and_exports_as_it_did(name, ending, tmp_path):
    design = orb.load_design(saved.path_of(name, ending))
    for use, wanted in RELEASED[name]["uses"].items():
        # A convex solver makes the baselines, and stops within 1e-5 of its optimum.
        assert_holds(saved.use(use, design, tmp_path), wanted, 1e-4 if use == "baselines" else 1e-5, use)


def test_the_files_hold_every_class_of_format_2():
    text = "".join(saved.path_of(name, ".json").read_text(encoding="utf-8") for name in RELEASED)
    assert len(set(re.findall(r'\\"class\\":\\"([^\\]+)', text))) == CLASSES_OF_FORMAT_2
