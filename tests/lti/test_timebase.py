import control
import numpy as np
import pytest

from orblocks.lti.timebase import CONTINUOUS, TimeBase


def test_a_mode_decays_only_if_rounding_cannot_explain_it():
    assert CONTINUOUS.decays(np.array([-1, -1e-6 + 1j, -1e-15, 0, 2])).tolist() == [True, True, False, False, False]
    z = np.array([0, -0.5, 0.999999j, 1 - 1e-15, -1, 1.1])
    assert TimeBase(0.01).decays(z).tolist() == [True, True, True, False, False, False]
    assert TimeBase(0.01).unstable_poles(z) == pytest.approx([0, 100j * np.pi, 100 * np.log(1.1)], abs=1e-9)


def test_a_lone_discrete_integrator_is_not_stable_by_rounding():
    assert not TimeBase(0.01).is_stable(np.array([np.nextafter(1, 0)]))


@pytest.mark.parametrize(("dt", "lqr", "lyap"), [(None, control.lqr, control.lyap), (0.1, control.dlqr, control.dlyap)])
def test_the_time_base_chooses_the_matrix_equations(dt, lqr, lyap):
    rng = np.random.default_rng(0)
    A, B, N = rng.standard_normal((4, 4)), rng.standard_normal((4, 2)), 0.1 * rng.standard_normal((4, 2))
    Q, R = np.eye(4), np.diag([1.0, 3.0])
    K, X = TimeBase(dt).solve_riccati(A, B, Q, R, N)
    wanted_K, wanted_X, _ = lqr(A, B, Q, R, N)
    assert pytest.approx(wanted_K) == K
    assert pytest.approx(wanted_X) == X
    assert TimeBase(dt).solve_lyapunov(A - B @ K, Q) == pytest.approx(lyap(A - B @ K, Q))
