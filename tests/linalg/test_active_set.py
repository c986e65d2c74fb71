import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from orblocks.linalg.active_set import ActiveSetAllocator


def box(rng, m):
    """Two-sided bounds, some of them zero, infinite or equal."""
    lower, upper = -rng.choice([0, 1, 2, np.inf], m, p=[0.2, 0.4, 0.3, 0.1]), rng.choice([1.0, 2.0], m)
    stuck = rng.random(m) < 0.15
    return np.where(stuck, 1.0, lower), np.where(stuck, 1.0, upper)


def by_every_face(B, lower, upper, c):
    """The best of the least-squares solutions on all 3^m faces."""
    found = []
    for face in itertools.product(range(3), repeat=len(c)):
        u, free = np.choose(face, [c, lower, upper]), np.array(face) == 0
        if np.isfinite(u).all():
            u[free] -= np.linalg.lstsq(B[:, free], B @ (u - c), rcond=1e-10)[0]
            if ((lower - 1e-10 <= u) & (u <= upper + 1e-10)).all():
                found.append(u)
    missed = np.linalg.norm((found - c) @ B.T, axis=1)
    return min(np.array(found)[missed <= missed.min() + 1e-11], key=lambda u: np.linalg.norm(u - c))


@pytest.mark.parametrize("seed", range(40))
def test_against_every_face_with_and_without_ties(seed):
    rng = np.random.default_rng(seed)
    k, m = rng.integers(1, 5), rng.integers(1, 6)
    # Whole numbers make twin and idle inputs, dependent rows, and answers on several faces at once.
    draw = (lambda *shape: rng.integers(-2, 3, shape) * 1.0) if seed % 2 else (lambda *shape: rng.normal(size=shape))
    B, (lower, upper) = draw(k, m), box(rng, m)
    nearest = ActiveSetAllocator(B, lower, upper)
    for c in 2 * draw(6, m):
        wanted = by_every_face(B, lower, upper, c)
        assert_allclose(nearest(c), wanted, atol=1e-9)
        assert_allclose(ActiveSetAllocator(B, lower, upper)(c), wanted, atol=1e-9)


@pytest.mark.slow_except("0", "1")
@pytest.mark.parametrize("seed", range(10))
def test_the_effect_is_met_exactly_where_a_linear_program_can_meet_it_in_any_units(seed):
    rng = np.random.default_rng(seed)
    B, (lower, upper) = rng.normal(size=(3, 7)), box(rng, 7)
    rows, units = 10 ** rng.uniform(-3, 3, (3, 1)), 10 ** rng.uniform(-3, 3, 7)
    plain, scaled = (
        ActiveSetAllocator(B, lower, upper),
        ActiveSetAllocator(rows * B / units, lower * units, upper * units),
    )
    verdicts = set()
    for c in rng.normal(size=(30, 7)) * np.geomspace(0.1, 10, 30)[:, None]:
        program = linprog(np.zeros(7), A_eq=B, b_eq=B @ c, bounds=np.column_stack([lower, upper]))
        verdicts.add(program.success)
        for u in (plain(c), scaled(c * units) / units):
            assert ((lower - 1e-15 <= u) & (u <= upper + 1e-15)).all()
            assert (np.abs(B @ (u - c)).max() < 1e-7) == program.success
        # No input with the same effect lies in a direction that comes nearer to c.
        u = plain(c)
        downhill = linprog(u - c, A_eq=B, b_eq=B @ u, bounds=np.column_stack([lower, upper]))
        assert downhill.fun == pytest.approx((u - c) @ u, abs=1e-6)
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", range(10))
def test_a_region_holds_just_the_points_whose_answer_it_gives(seed):
    rng = np.random.default_rng(seed)
    nearest = ActiveSetAllocator(rng.normal(size=(2, 4)), *box(rng, 4))
    points = 2 * rng.normal(size=(60, 4))
    answers = np.array([nearest(c) for c in points])
    for c in points[:10]:
        M, b, G, h = nearest.piece(nearest.solve(c)[0])
        inside = (points @ G.T + h <= 1e-12).all(axis=1)
        assert (G @ c + h <= 1e-12).all()
        assert_allclose(points[inside] @ M.T + b, answers[inside], atol=1e-9)


def test_a_point_in_the_box_is_its_own_answer_to_the_last_bit():
    nearest = ActiveSetAllocator(np.ones((1, 3)), -np.ones(3), np.ones(3))
    assert_allclose(nearest(np.array([2, 0.1, 0.1])), [1, 0.6, 0.6])
    assert nearest(np.array([0.3, -1.0, 1e-300])).tolist() == [0.3, -1.0, 1e-300]
