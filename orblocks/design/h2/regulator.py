"""The H2-optimal output regulator (Ludeke and Iwasaki, Corollary 1)."""

import numpy as np
from scipy.linalg import block_diag

from orblocks.analysis.verification import verify
from orblocks.arrays import as_array, as_each, as_matrix, as_optional, as_weight
from orblocks.design.bandwidth import TargetBandwidth, tuned
from orblocks.design.estimation import Estimable, default_noise, estimable
from orblocks.design.finalise import finalised
from orblocks.design.gains import given, one_of
from orblocks.design.h2 import zero_dynamics
from orblocks.design.h2.generalised import GeneralisedPlant
from orblocks.design.h2.zero_dynamics import ZeroDynamicsDesign
from orblocks.design.regulator_equations import steady_motion
from orblocks.design.result import require_signals
from orblocks.errors import DesignError, ModelError
from orblocks.guard import guarded
from orblocks.hints import Array, MatrixLike
from orblocks.linalg.riccati import square_root
from orblocks.linalg.spectrum import persistent_part, restricted
from orblocks.linalg.tolerances import RESIDUAL
from orblocks.lti.constrained_sylvester import backward_error
from orblocks.problem import Problem, assumptions

Levels = tuple[MatrixLike | None, MatrixLike | None, MatrixLike | None]


@guarded
@finalised
def design_h2_regulator(
    problem: Problem,
    *,
    Qx: MatrixLike | None = None,
    Ru: MatrixLike | None = None,
    Cz: MatrixLike | None = None,
    Dz: MatrixLike | None = None,
    process_noise: MatrixLike | None = None,
    exosystem_noise: MatrixLike | None = None,
    sensor_noise: MatrixLike | None = None,
    Pi: MatrixLike | None = None,
    Gamma: MatrixLike | None = None,
    state_feedback: bool = False,
    settling_time: float | None = None,
) -> ZeroDynamicsDesign:
    """Regulate from a noisy y, with the least H2 norm from the noise to the distance from x = Pi w, u = Gamma w.

    Args:
        problem: The plant, its signals and its sensors.
        Qx: The weight on the distance in x: a number, a diagonal or a matrix. With only `Ru` given, it is 1.
        Ru: The same in u.
        Cz: In place of `Qx`, the distance in x is seen through this matrix.
        Dz: In place of `Ru`: the performance output is ``Cz x + Dz u``.
        process_noise: The noise on x': a standard deviation for all entries, a list with one for each, or a matrix
            that unit noise enters through. Levels left out are 1 if any is given, and suit the plant if none is.
        exosystem_noise: The same on w'.
        sensor_noise: The same on y.
        Pi: With `Gamma`, the solution of the regulator equations to aim at; by default that of least norm.
        Gamma: See `Pi`.
        state_feedback: Feed back x and w themselves, and not their estimates.
        settling_time: About when e is to have settled. It sets the time scale of the default weights and noise.
    """
    require_signals(problem)
    noise = process_noise, exosystem_noise, sensor_noise
    both = given(Qx, Ru, Cz, Dz) and (state_feedback or given(*noise))
    one_of(**{"weights with noise levels": both, "settling_time": given(settling_time)})
    assumptions.stabilisable(problem).require()
    seen = None if state_feedback else estimable(problem)
    Pi, Gamma = target(problem, seen, Pi, Gamma)
    X, U, Lam = persistent_motion(problem, Pi, Gamma)

    def make(pace: TargetBandwidth) -> ZeroDynamicsDesign:
        C, D = _performance(pace, Qx, Ru, Cz, Dz, estimated=not state_feedback)
        C1 = np.hstack([C, -C @ Pi - D @ Gamma])
        design = zero_dynamics.solve(
            problem, generalise(problem, seen, pace, C1, D, X, U, Lam, noise), pace.system, seen
        )
        verify(problem, design.controller)
        return design

    return tuned(problem, settling_time, make)


def target(
    problem: Problem, seen: Estimable | None, Pi: MatrixLike | None, Gamma: MatrixLike | None
) -> tuple[Array, Array]:
    """The solution of the regulator equations to aim at."""
    if not given(Pi, Gamma):
        return seen.motion() if seen else steady_motion(problem)
    n, q = problem.n, problem.q
    Pi, Gamma = as_matrix("Pi", Pi, n, q), as_matrix("Gamma", Gamma, problem.m, q)
    residual = backward_error(problem.balanced, Pi, Gamma, problem.P, problem.Q, problem.S)
    if residual > RESIDUAL:
        raise DesignError(
            f"Pi and Gamma do not solve the regulator equations (relative residual {residual:.1e}); "
            "leave them out, or build them from solve_regulator(problem).basis"
        )
    if seen:
        distance = np.block([[np.eye(n), -Pi], [np.zeros((problem.m, n)), Gamma]])
        unseen = np.eye(n + q) - seen.embed @ seen.project
        units = np.concatenate([problem.balanced.x, problem.balanced.u])[:, None]
        sizes = (np.abs(distance / units) @ np.abs(unseen)).max(axis=0)
        if (np.abs(distance @ unseen / units) > RESIDUAL * sizes).any():
            raise DesignError(
                "Pi and Gamma ask for different inputs under signals that y cannot tell apart; leave them out"
            )
    return Pi, Gamma


def persistent_motion(problem: Problem, Pi: Array, Gamma: Array) -> tuple[Array, Array, Array]:
    """(X, U, Lam) on the state (x, w). Decaying signals stay out of the target: they are no steady state."""
    V, W = persistent_part(problem.S)
    return np.vstack([Pi @ V, V]), Gamma @ V, restricted(problem.S, V, W)


def generalise(
    problem: Problem,
    seen: Estimable | None,
    pace: TargetBandwidth,
    C1: Array,
    D1: Array,
    X: Array,
    U: Array,
    Lam: Array,
    noise: Levels,
) -> GeneralisedPlant:
    """The generalised plant (15), for state feedback if nothing is `seen`. Its noise enters x', w' and y, in turn."""
    A, B2, C2 = problem.with_exosystem()
    if not given(*noise):
        part = seen or Estimable.whole(problem)
        dual = part.dual(pace)
        states = part.embed @ (square_root(default_noise(dual, problem.n, pace.rates)) / dual.x).T
        sensors = np.diag(1 / dual.u)
    else:
        sizes = {"process_noise": problem.n, "exosystem_noise": problem.q, "sensor_noise": len(C2)}
        *parts, sensors = (_as_noise(name, level, sizes[name]) for name, level in zip(sizes, noise, strict=True))
        states = block_diag(*parts)
    B1, D2 = np.split(block_diag(states, sensors), [len(A)])
    measured = (C2, D2) if seen else (None, None)
    return GeneralisedPlant(A=A, B1=B1, B2=B2, C1=C1, D1=D1, C2=measured[0], D2=measured[1], X=X, U=U, Lam=Lam)


def _as_noise(name: str, level: MatrixLike | None, size: int) -> Array:
    level = as_array(name, 1.0 if level is None else level)
    if level.ndim > 1:
        return as_matrix(name, level, rows=size)
    if (level < 0).any():
        raise ModelError(f"{name} is a standard deviation and cannot be negative, but holds {level.min():g}")
    matrix = np.diag(as_each(name, level, size))
    return matrix[:, matrix.any(axis=0)]


def _performance(
    pace: TargetBandwidth,
    Qx: MatrixLike | None,
    Ru: MatrixLike | None,
    Cz: MatrixLike | None,
    Dz: MatrixLike | None,
    estimated: bool,
) -> tuple[Array, Array]:
    b = pace.system
    n, m = b.B.shape
    one_of(Qx=Qx is not None, Cz=Cz is not None)
    one_of(Ru=Ru is not None, Dz=Dz is not None)
    if Dz is not None:
        Cz = as_matrix("Cz", Cz, columns=n)
        return Cz, as_optional("Dz", Dz, len(Cz), m)
    if Qx is None and Ru is None and Cz is None:
        states, inputs = square_root(pace.state_weight(estimated=estimated)) / b.x, np.diag(1 / b.u)
    else:
        inputs = square_root(as_weight("Ru", 1.0 if Ru is None else Ru, m))
        if Cz is None:
            states = square_root(as_weight("Qx", 1.0 if Qx is None else Qx, n))
        else:
            states = as_matrix("Cz", Cz, columns=n)
    both = block_diag(states, inputs)
    return both[:, :n], both[:, n:]
