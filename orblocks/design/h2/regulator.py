"""The H2-optimal output regulator (Ludeke and Iwasaki, Corollary 1)."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orblocks.analysis.verification import verify
from orblocks.arrays import as_array, as_each, as_matrix, as_optional, as_weight
from orblocks.design.gains import default_noise, default_state_weight, joint_dual, one_of
from orblocks.design.h2 import zero_dynamics
from orblocks.design.h2.zero_dynamics import GeneralisedPlant, ZeroDynamicsDesign
from orblocks.design.regulator import solve_regulator
from orblocks.design.result import require_signals
from orblocks.errors import DesignError, ModelError
from orblocks.hints import Array
from orblocks.linalg.riccati import square_root
from orblocks.linalg.spectrum import persistent_part
from orblocks.linalg.sylvester import backward_error
from orblocks.linalg.tolerances import RESIDUAL
from orblocks.problem import Problem


def design_h2_regulator(
    problem: Problem,
    *,
    Qx: Any = None,
    Ru: Any = None,
    Cz: Any = None,
    Dz: Any = None,
    process_noise: Any = None,
    exosystem_noise: Any = None,
    sensor_noise: Any = None,
    Pi: Any = None,
    Gamma: Any = None,
    state_feedback: bool = False,
) -> ZeroDynamicsDesign:
    """Regulate from a noisy y, with the least H2 norm from the noise to the transient.

    The transient is the distance from x = Pi w, u = Gamma w, weighted by `Qx` and `Ru` or seen through
    the performance output ``Cz x + Dz u``. `Pi` and `Gamma` choose among the solutions of the regulator
    equations; the default is the least-norm one. Each noise level, on x', w' and y, is a standard
    deviation for all entries, a list with one for each, or a matrix that unit noise enters through.
    Levels left out are 1 if any is given, and are chosen to suit the plant if none is.
    """
    require_signals(problem)
    Cz, Dz = _performance(problem, Qx, Ru, Cz, Dz, estimated=not state_feedback)
    Pi, Gamma = target(problem, Pi, Gamma)
    X, U, Lam = persistent_motion(problem, Pi, Gamma)
    C1 = np.hstack([Cz, -Cz @ Pi - Dz @ Gamma])
    noise = process_noise, exosystem_noise, sensor_noise
    design = zero_dynamics.solve(problem, generalise(problem, C1, Dz, X, U, Lam, noise, state_feedback))
    verify(problem, design.controller)
    return design


def target(problem: Problem, Pi: Any, Gamma: Any) -> tuple[Array, Array]:
    """The solution of the regulator equations to aim at (Assumption 3)."""
    if Pi is None and Gamma is None:
        try:
            solution = solve_regulator(problem)
        except DesignError as error:
            raise DesignError(f"Assumption 3 fails: {error}") from None
        return solution.Pi, solution.Gamma
    Pi, Gamma = as_matrix("Pi", Pi, problem.n, problem.q), as_matrix("Gamma", Gamma, problem.m, problem.q)
    residual = backward_error(problem.balanced, Pi, Gamma, problem.P, problem.Q, problem.S)
    if residual > RESIDUAL:
        raise DesignError(
            f"Assumption 3 fails: Pi and Gamma do not solve the regulator equations (relative residual "
            f"{residual:.1e}); leave them out, or build them from solve_regulator(problem).basis"
        )
    return Pi, Gamma


def persistent_motion(problem: Problem, Pi: Array, Gamma: Array) -> tuple[Array, Array, Array]:
    """(X, U, Lam) on the state (x, w). Decaying signals stay out of the target, as Assumption 2 asks."""
    V, W = persistent_part(problem.S)
    return np.vstack([Pi @ V, V]), Gamma @ V, W @ problem.S @ V


def generalise(
    problem: Problem,
    C1: Array,
    D1: Array,
    X: Array,
    U: Array,
    Lam: Array,
    noise: tuple[Any, ...],
    state_feedback: bool,
) -> GeneralisedPlant:
    """The generalised plant (15). Its noise stacks the parts that enter x', w' and y."""
    A, B2, C2 = problem.with_exosystem()
    if all(level is None for level in noise):
        dual = joint_dual(problem)
        states, sensors = (square_root(default_noise(problem, dual)) / dual.x).T, np.diag(1 / dual.u)
    else:
        sizes = {"process_noise": problem.n, "exosystem_noise": problem.q, "sensor_noise": len(C2)}
        *parts, sensors = (_as_noise(name, level, sizes[name]) for name, level in zip(sizes, noise, strict=True))
        states = block_diag(*parts)
    B1, D2 = np.split(block_diag(states, sensors), [len(A)])
    measured = (None, None) if state_feedback else (C2, D2)
    return GeneralisedPlant(A=A, B1=B1, B2=B2, C1=C1, D1=D1, C2=measured[0], D2=measured[1], X=X, U=U, Lam=Lam)


def _as_noise(name: str, level: Any, size: int) -> Array:
    level = as_array(name, 1.0 if level is None else level)
    if level.ndim > 1:
        return as_matrix(name, level, rows=size)
    if (level < 0).any():
        raise ModelError(f"{name} is a standard deviation and cannot be negative, but holds {level.min():g}")
    matrix = np.diag(as_each(name, level, size))
    return matrix[:, matrix.any(axis=0)]


def _performance(problem: Problem, Qx: Any, Ru: Any, Cz: Any, Dz: Any, estimated: bool) -> tuple[Array, Array]:
    n, m, b = problem.n, problem.m, problem.balanced
    one_of(Qx=Qx is not None, Cz=Cz is not None)
    one_of(Ru=Ru is not None, Dz=Dz is not None)
    if Dz is not None:
        Cz = as_matrix("Cz", Cz, columns=n)
        return Cz, as_optional("Dz", Dz, len(Cz), m)
    if Qx is None and Ru is None and Cz is None:
        states, inputs = square_root(default_state_weight(problem, estimated=estimated)) / b.x, np.diag(1 / b.u)
    else:
        inputs = square_root(as_weight("Ru", 1.0 if Ru is None else Ru, m))
        if Cz is None:
            states = square_root(as_weight("Qx", 1.0 if Qx is None else Qx, n))
        else:
            states = as_matrix("Cz", Cz, columns=n)
    both = block_diag(states, inputs)
    return both[:, :n], both[:, n:]
