"""The use of the free inputs that gives the least H-infinity gain from w to R^(1/2) u.

Under z = -Kz x + Fz w that system is (A - B Kz, P + B Fz, C - Dz Kz, Dw + Dz Fz). By the bounded real lemma it is
stable with a gain of at most gamma if some X > 0 satisfies this inequality, which is linear in X, Y = Kz X and Fz::

    [ (A X - B Y) + (A X - B Y)'    P + B Fz      (C X - Dz Y)' ]
    [ (P + B Fz)'                   -gamma I      (Dw + Dz Fz)' ]  <  0
    [ C X - Dz Y                    Dw + Dz Fz    -gamma I      ]

The least gamma may need infinite feedback. So a second program fixes gamma slightly higher, and finds the point that
is furthest inside the inequality. The gain of the result is confirmed on its frequency response.

Bernhard and Adamy compare with an H-infinity method that they only cite. This one stands in for it.
"""

import numpy as np

from orblocks.design.decoupling.falb_wolovich import Decoupled
from orblocks.errors import DesignError
from orblocks.hints import Array
from orblocks.linalg.convex import solve_program
from orblocks.linalg.lyapunov import solve_lyapunov
from orblocks.linalg.spectrum import abscissa
from orblocks.lti.frequency_response import peak_gain

MOST_LMI_STATES = 40  # the program's time grows like n^6
_GAMMA_EXCESSES = (1e-4, 1e-3, 1e-2)  # the fractions above the least gamma that are tried in turn


def least_gain(law: Decoupled, R: Array, stabiliser: Array, decay: float) -> tuple[Array, Array, float]:
    """Return Kz, Fz and the gain that they achieve.

    Args:
        law: The decoupled plant.
        R: The weight on the scaled inputs, m x m.
        stabiliser: Any Kz, (m - p) x n, that gives every pole the rate `decay`. The program is stated about it.
        decay: The least decay rate of every pole, or 0.
    """
    import cvxpy as cp  # slow to import

    (n, free), q = law.B.shape, law.P.shape[1]
    if n > MOST_LMI_STATES:
        raise DesignError(
            f'freedom="hinf" takes at most {MOST_LMI_STATES} states, but the plant has {n}; use "optimal"'
        )
    root = np.linalg.cholesky(R).T
    A, C = law.A - law.B @ stabiliser, -root @ (law.K + law.free @ stabiliser)
    Dz, Dw = root @ law.free, root @ law.F

    def measure(Kz: Array, Fz: Array) -> float:
        return peak_gain(A - law.B @ Kz, law.P + law.B @ Fz, C - Dz @ Kz, Dw + Dz @ Fz)

    start = measure(np.zeros((free, n)), np.zeros((free, q)))
    if start == 0:
        return stabiliser, np.zeros((free, q)), 0.0
    # The solver needs numbers near 1: unit gain, unit speed, and states that the inputs move alike.
    speed = np.exp(np.log(np.abs(np.linalg.eigvals(A))).mean())
    inputs = np.hstack([law.B, law.P / start])
    W = solve_lyapunov(A / speed, inputs @ inputs.T / speed**2)
    d = np.sqrt(np.diag(W) + 1e-8 * np.diag(W).max())
    T = d[:, None] * np.linalg.cholesky(W / np.outer(d, d) + 1e-4 * np.eye(n))
    As, Bs, Ps = (np.linalg.solve(T, M) / speed for M in (A @ T, law.B, law.P / start))

    X, Y, F = cp.Variable((n, n), symmetric=True), cp.Variable((free, n)), cp.Variable((free, q))
    gamma, depth = cp.Variable(), cp.Variable()
    AX, Bw = As @ X - Bs @ Y, Ps + Bs @ F
    CX, Dcl = C @ T @ X - Dz @ Y, Dw / start + Dz @ F
    lemma = cp.bmat([[AX + AX.T, Bw, CX.T], [Bw.T, -gamma * np.eye(q), Dcl.T], [CX, Dcl, -gamma * np.eye(len(C))]])
    fast = [AX + AX.T + 2 * decay / speed * X << 0] if decay else []
    what = 'the bounded-real inequality; use freedom="optimal"'
    solve_program(cp.Problem(cp.Minimize(gamma), [lemma << 0, X >> 0, *fast]), what)
    least = float(gamma.value)
    for excess in _GAMMA_EXCESSES:
        inside = [
            lemma << -depth * np.eye(lemma.shape[0]),
            X >> depth * np.eye(n),
            gamma == least * (1 + excess),
        ]
        solve_program(cp.Problem(cp.Maximize(depth), inside + fast), what)
        Kz = np.linalg.solve(T.T, np.linalg.solve(X.value, Y.value.T)).T
        Fz = F.value * start
        if abscissa(A - law.B @ Kz) < 0 and (gain := measure(Kz, Fz)) <= start * least * (1 + 2 * excess):
            return stabiliser + Kz, Fz, gain
    raise DesignError(
        f'freedom="hinf" failed: a frequency sweep does not confirm the gain {start * least:.4g} that the '
        'bounded-real inequality promises; use "optimal"'
    )
