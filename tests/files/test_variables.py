import contextlib
import json

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import orblocks as orb
from orblocks.files.variables import read_variables, write_variables
from tests.support import ROOT

ENDINGS = [".mat", ".npz", ".json", ".toml"]
VARIABLES = {
    **{
        f"shape{k}": np.random.default_rng(k).normal(size=shape)
        for k, shape in enumerate([(1,), (3,), (1, 1), (1, 3), (3, 1), (2, 3, 4), (2, 1, 1)])
    },
    **{f"empty{k}": np.zeros(shape) for k, shape in enumerate([(0,), (0, 0), (0, 3), (3, 0), (0, 2, 2)])},
    **{"widths": np.array([2, 3]), "none": np.zeros(0, dtype=int), "flags": np.array([True, False])},
    **{"poles": np.array([-1 + 1e-17j, 0.1j, 3]), "bounds": np.array([[-np.inf, 0.1], [np.nan, np.inf]])},
    **{"file": 2, "dt": 1.0, "far": np.inf, "s": 1 - 2j, "yes": True, "title": 'é "x" \\ ', "blank": ""},
    **{"inputs": ("e",), "several": ("a ", "", "🚁"), "nobody": ()},
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_any_variables_come_back_exactly(tmp_path, ending):
    write_variables(tmp_path / f"v{ending}", "anything", VARIABLES)
    kind, found = read_variables(tmp_path / f"v{ending}")
    assert (kind, list(found)) == ("anything", list(VARIABLES))
    for name, value in VARIABLES.items():
        assert type(found[name]) is type(value), name
        assert_array_equal(found[name], value, name, strict=True)


def test_json_is_strict_and_names_suit_matlab(tmp_path):
    write_variables(tmp_path / "v.json", "anything", VARIABLES)
    assert json.loads((tmp_path / "v.json").read_text(), parse_constant=pytest.fail)["far"] == "inf"
    for variables in ({"a.b": 1}, {"x": None}):
        with pytest.raises(orb.ModelError, match="cannot be saved"):
            write_variables(tmp_path / "v.mat", "anything", variables)


@pytest.mark.parametrize("ending", ENDINGS)
def test_format_1_is_read_without_a_layout(ending):
    kind, found = read_variables(ROOT / "tests" / "data" / f"format_1{ending}")
    assert (kind, found["output_names"], found["A"].tolist()) == ("problem", ("level",), [[0, 1], [-2, -3]])


def test_a_file_of_another_writer_or_with_a_stale_layout_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "v.mat", {"A": 1})
    with pytest.raises(orb.ModelError, match="did not write"):
        read_variables(tmp_path / "v.mat")
    scipy.io.savemat(tmp_path / "v.mat", {"A": 1, "orblocks_format": 2, "orblocks_layout": "A float 2 2"})
    with pytest.raises(orb.ModelError, match=r"saved with the shape \(2, 2\)"):
        read_variables(tmp_path / "v.mat")


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(("p", "m"), [(1, 1), (2, 2), (1, 3), (3, 1)])
@pytest.mark.parametrize("changes", [1, 2])
def test_a_problem_keeps_its_limits_noise_delay_changes_and_reference(tmp_path, ending, p, m, changes):
    rng = np.random.default_rng(0)
    plant = -np.diag([1.0, 2]), rng.normal(size=(2, m)), rng.normal(size=(p, 2)), rng.normal(size=(p, m))
    step = sum(orb.constant(0.1).starting(k + 0.5) for k in range(changes))
    conditions = {"limits": orb.between(-np.arange(m), np.inf), "noise": 0.1, "delay": rng.uniform(size=(p, m))}
    for disturbance in (None, [orb.sinusoid(2)] * m):
        problem = orb.Problem.tracking(plant, [step] * p, disturbance, **conditions)
        orb.save(problem, tmp_path / f"p{ending}")
        loaded = orb.load(tmp_path / f"p{ending}")
        for name in ("A", "B", "C", "D", "P", "Q", "R", "w0", "delay"):
            assert_array_equal(getattr(loaded, name), getattr(problem, name), name, strict=True)
        assert (loaded.limits, loaded.noise, loaded.lags) == (problem.limits, 0.1, problem.lags)
        assert [(t, w.tolist()) for t, w in loaded.changes] == [(t, w.tolist()) for t, w in problem.changes]
    with pytest.warns(UserWarning, match="differ in their delays") if p > 1 else contextlib.nullcontext():
        other = orb.load(tmp_path / f"p{ending}", reference=1, outputs=[p - 1])
    assert (other.q, other.changes, other.limits) == (1, (), problem.limits)
    assert_array_equal(other.delay, problem.delay[-1:])


def test_what_is_no_path_is_refused():
    for call in (orb.load, lambda path: orb.save(orb.Problem.tracking((-1, 1, 1)), path)):
        with pytest.raises(orb.ModelError, match="path is needed"):
            call(None)
