"""Every method on every published plant, as given and with its states in other units."""

from functools import partial

import numpy as np
import pytest

import orblocks as orb
from orblocks.design.registry import FOR_A_SET, METHODS
from tests import plants
from tests.support import assert_same_set, error_gain, in_other_units, loop, published, shared

UNSTABLE, SQUARE, CANCELS = "needs a stable plant", "not over-actuated", "unstable zero"
PLANTS = {  # the regulated outputs, a frequency, and each refusal's cause
    "admire_5x7": (3, 1.0, {"low-gain": UNSTABLE}),
    "ammonia_reactor": (2, 1.0, {}),
    "b767_flutter": (2, 1.0, {"low-gain": UNSTABLE, "allocation": SQUARE, "decoupling": CANCELS}),
    "bmw_engine": (2, 1.0, {}),
    "distillation_davison": (3, 0.01, {"low-gain": UNSTABLE, "allocation": SQUARE}),
    "iss_270": (3, 1.0, {"allocation": SQUARE, "decoupling": "zero at 0 ", "pid": "no PID was found"}),
    "lynx_westland_hover": (4, 1.0, {"low-gain": UNSTABLE, "allocation": SQUARE}),
    "quadruple_tank": (2, 0.01, {"allocation": SQUARE}),
    "underwater_servo": (1, 1.0, {"low-gain": UNSTABLE, "pid": "no PID was found"}),
}
# A search takes seconds. So it runs on one copy in other units, and only on these also as they were published.
TUNED_TWICE = ("ammonia_reactor", "bmw_engine", "quadruple_tank")


def problems(name):
    outputs, frequency, _ = PLANTS[name]
    A, B, C = published(name)
    signal = orb.sinusoid(frequency) + (name != "iss_270")  # its outputs are velocities, with zeros at 0
    problem = orb.Problem.tracking((A, B, C[:outputs]), [signal] * outputs)
    return [problem] + [in_other_units(problem, seed) for seed in range(1 if len(A) > 100 else 3)]


@pytest.mark.slow_except(
    "quadruple_tank-feedforward",
    "quadruple_tank-allocation",
    "lynx_westland_hover-robust",
    "lynx_westland_hover-decoupling",
    "ammonia_reactor-h2",
)
@pytest.mark.parametrize("method", [*METHODS, "pattern"])
@pytest.mark.parametrize("name", PLANTS)
def test_a_verified_design_or_a_true_refusal(name, method):
    variants, cause = problems(name), PLANTS[name][2].get(method)
    make = (METHODS | {"pattern": partial(orb.design_pattern, frequency=0.7 * PLANTS[name][1])})[method]
    if method in FOR_A_SET:
        variants = [variants[0], variants[-1]] if name in TUNED_TWICE else [variants[-1]]
    if cause:
        for problem in variants:
            with pytest.raises(orb.DesignError, match=cause):
                make(problem)
        return
    designs = [make(problem) for problem in variants]
    for problem, design in zip(variants, designs, strict=True):
        if method == "pattern":
            poles = np.linalg.eigvals(loop(problem, design.controller)[0])
            assert_same_set(poles[poles.real > -1e-5], 0.7j * PLANTS[name][1] * np.array([1, -1]), 1e-5)
        else:
            assert error_gain(problem, design.controller) < 1e-6
        if method in FOR_A_SET:  # The margin is what the tuner promises, so try the gains at the edge of it.
            low = (2 - 0.98 * design.margin) / (2 + 0.98 * design.margin)
            for gains in (np.resize([low, 1 / low], problem.m), np.resize([1 / low, low], problem.m)):
                changed = loop(problem.replace(B=problem.B * gains), design.controller)[0]
                assert np.linalg.eigvals(changed).real.max() < 0
        if method == "auto" and name not in ("b767_flutter", "underwater_servo"):
            assert design.margin >= 0.5
    for design in designs[1:]:
        if method in FOR_A_SET:
            assert design.margin == pytest.approx(designs[0].margin, rel=0.05)
        elif method != "pattern":
            assert design.poles.real.max() == pytest.approx(designs[0].poles.real.max(), rel=0.05)


@pytest.mark.slow_except("quadruple_tank")
@pytest.mark.parametrize("name", PLANTS)
def test_structure_and_verdicts_do_not_depend_on_units(name):
    first, *others = problems(name)
    zeros = orb.invariant_zeros(first.A, first.B, first.C)
    for p in (first, *others):
        assert_same_set(orb.invariant_zeros(p.A, p.B, p.C), zeros, 1e-7 * np.abs(zeros).max(initial=0))
        assert orb.rstar(p.A, p.B, p.C).shape == orb.rstar(first.A, first.B, first.C).shape
        assert [a.margin for a in p.check()] == pytest.approx([a.margin for a in first.check()], rel=0.05)
        solution = orb.solve_regulator(p)
        X = np.vstack([solution.Pi, solution.Gamma])
        M, forcing = np.block([[p.A, p.B], [p.C, p.D]]), np.vstack([p.P, p.Q])
        moving = np.eye(len(M), len(X)) * (np.arange(len(X)) < p.n)
        left = np.abs(M @ X + forcing - moving @ X @ p.S).max(axis=1)
        terms = (np.abs(M).sum(axis=1) + np.abs(p.S).max()) * np.abs(X).max() + np.abs(forcing).max(axis=1)
        assert (left <= 1e-13 * terms).all()
        assert solution.residual < 1e-13


def test_the_quadruple_tank_has_the_zeros_that_its_paper_gives():
    assert_same_set(orb.invariant_zeros(*published("quadruple_tank")), [-0.060, -0.018], 1e-3)


@pytest.mark.parametrize("name", ["ammonia_reactor", "lynx_westland_hover", "underwater_servo"])
def test_a_typed_plant_is_the_published_one_to_four_decimals(name):
    data = shared(f"plants/{name}.json")
    for key, typed in zip("ABC", published(name), strict=True):
        np.testing.assert_allclose(typed, data[key], rtol=0, atol=5e-5)


@pytest.mark.parametrize("name", plants.textbook())
def test_a_typed_textbook_case_is_the_published_one(name):
    typed, data = plants.textbook()[name], shared("benchmark/textbook.json")["plants"][name]
    assert set(typed) == set(data) - {"source"}
    assert typed.pop("specification") == data["specification"]
    for key, matrix in typed.items():
        np.testing.assert_allclose(matrix, data[key], rtol=1e-12)


def test_the_iss_cannot_hold_a_constant_velocity():
    with pytest.raises(orb.DesignError, match="zero at 0,"):
        orb.design_robust_regulator(orb.Problem.tracking(published("iss_270"), [1, 1, 1]))
