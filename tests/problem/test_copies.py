"""A copy of a Problem keeps every field that it does not name."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_equal

import orblocks as orb
from orblocks.problem.model_reduction import reduced_problem

FIELDS = set(inspect.signature(orb.Problem).parameters) - {"internal_delays"}  # see tests/loop for those
ON_STATES = {"A", "B", "C", "P", "Cm", "Cb", "x0", "state_names", "operating_x"}
ON_SIGNALS = {"S", "P", "Q", "Qm", "R", "w0", "changes", "tables", "step_time"}
NOT_DERIVED = {"delay", "output_limits", "Cb", "bounded_names", "operating_bounded"}

N = 40
ALL_BUT_LAST = np.append(np.ones(N - 1), 0)
# No field has its default here, and nothing moves the last state.
EVERY_FIELD = {
    "A": np.diag(-1.0 - np.arange(N)),
    "B": ALL_BUT_LAST,
    "C": np.ones(N),
    "S": 0,
    "D": 2,
    "P": 3 * ALL_BUT_LAST,
    "Q": 4,
    "Cm": np.arange(N),
    "Dm": 5,
    "Qm": 6,
    "x0": 7 * ALL_BUT_LAST,
    "w0": 8,
    "state_names": [f"mode {i}" for i in range(N)],
    "input_names": ["valve"],
    "output_names": ["level"],
    "limits": 9,
    "rate_limits": 13,
    "output_limits": 150,
    "Cb": 2 * np.arange(N),
    "bounded_names": ["strain"],
    "operating_bounded": 16,
    "parameters": {"speed": 15},
    "noise": 0.1,
    "delay": 0.2,
    "changes": [(1, 2)],
    "tables": [(0, orb.table([0, 5], [0, 1]).tables[0])],
    "R": 10,
    "operating_u": 11,
    "operating_y": 12,
    "operating_x": np.arange(N),
    "operating_sensors": 14,
    "step_time": 1,
    "measured_errors": [[1, 0.1, 0.2]],
    "origin": "a data sheet",
    "time_unit": "min",
}
DISCRETE = EVERY_FIELD | {"dt": 0.5, "delay": 2}


def assert_kept(problem, other, named):
    for name in FIELDS - set(named):
        assert_equal(getattr(other, name), getattr(problem, name), err_msg=name)


def test_the_sample_gives_every_field_a_value():
    assert DISCRETE.keys() == FIELDS == orb.Problem(**DISCRETE).stated().keys()


@pytest.mark.parametrize("fields", [EVERY_FIELD | {"delay": None}, EVERY_FIELD, DISCRETE])
@pytest.mark.parametrize(
    ("make", "named"),
    [
        (copy.deepcopy, ()),
        (lambda p: pickle.loads(pickle.dumps(p)), ()),
        (lambda p: p.replace(), ()),
        (lambda p: p.replace(limits=None), {"limits"}),
        (lambda p: p.replace(B=0.8 * p.B), {"A", "B", "C", "D"}),
        (lambda p: p.minimal(), ON_STATES),
        (lambda p: orb.Problem.tracking(p, orb.ramp()), ON_SIGNALS | {"Cm", "Dm", "x0", "operating_sensors"}),
        (lambda p: p.with_parameters({"speed": 3}), {"parameters"}),
        (lambda p: p.replace(output_limits=None), NOT_DERIVED - {"delay"}),
        (lambda p: p.derive(), NOT_DERIVED),
        (lambda p: p.derive(Cm=2 * p.C), NOT_DERIVED | {"Cm", "operating_sensors"}),
        (lambda p: p.derive(**dict.fromkeys(ON_SIGNALS) | {"S": np.eye(2)}), ON_SIGNALS | NOT_DERIVED),
        (lambda p: reduced_problem(p, 1e-3, 10), ON_STATES | {"delay"}),
    ],
)
def test_a_copy_keeps_every_field_that_it_does_not_name(make, named, fields):
    problem = orb.Problem(**fields)
    other = make(problem)
    assert other is not problem or problem.dt  # a discrete plant is not reduced
    assert_kept(problem, other, named)


def test_no_default_follows_a_derived_change():
    problem = orb.Problem(-1, 1, 1, 0, D=2, Q=-1)
    assert_kept(problem, problem.derive(C=3, D=4, Q=5), {"C", "D", "Q"})


def test_a_field_that_no_longer_fits_is_not_dropped():
    with pytest.raises(orb.ModelError, match="w0"):
        orb.Problem(-1, 1, 1, 0, w0=1).derive(S=np.eye(2), P=None, Q=None, Qm=None, R=None)
