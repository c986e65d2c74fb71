"""The decoupling law of Falb and Wolovich on the state (x, w), with its free inputs. All in balanced units."""

from dataclasses import dataclass

import numpy as np

from orblocks.errors import DesignError, counted
from orblocks.hints import Array
from orblocks.linalg.subspaces import complement
from orblocks.linalg.tolerances import STAIRCASE
from orblocks.linalg.transition import augment
from orblocks.lti.scaling import ScaledSystem
from orblocks.problem import Problem


@dataclass(frozen=True)
class Chains:
    """How often each output must be differentiated to meet the input."""

    degrees: tuple[int, ...]
    internal: Array
    """An orthonormal basis of the states that none of those derivatives sees."""


def output_chains(problem: Problem, b: ScaledSystem) -> Chains:
    """Relative degrees from an orthonormal basis of c, cA, cA², ...: the powers would drown small terms."""
    tol = STAIRCASE * b.size
    if problem.m < problem.p:
        raise DesignError(
            f"the decoupling matrix is singular: {counted(problem.m, 'input')} cannot decouple "
            f"{counted(problem.p, 'output')}; add an actuator or regulate fewer outputs"
        )
    chains, directions = [], []
    for name, c, d in zip(problem.output_names, b.C, b.D, strict=True):
        chain, row = np.zeros((0, problem.n)), c
        while np.linalg.norm(d) <= tol:
            for _ in range(2):
                row = row - row @ chain.T @ chain
            if np.linalg.norm(row) <= tol:
                raise DesignError(
                    f"the decoupling matrix is singular: no input reaches the output {name}, which has no "
                    "relative degree; add an actuator or regulate another output"
                )
            chain = np.vstack([chain, row / np.linalg.norm(row)])
            row, d = chain[-1] @ b.A, chain[-1] @ b.B
        chains.append(chain)
        directions.append(d / np.linalg.norm(d))
    degrees = tuple(len(chain) for chain in chains)
    U, sigma, _ = np.linalg.svd(np.array(directions))
    if sigma[-1] <= STAIRCASE:
        names = [name for name, share in zip(problem.output_names, U[:, -1], strict=True) if abs(share) > 1e-6]
        raise DesignError(
            f"the decoupling matrix is singular: at the relative degrees {degrees} the inputs act on "
            f"{' and '.join(names)} in dependent ways, so no static feedback decouples them; regulate other "
            "outputs, or use design_feedforward"
        )
    return Chains(degrees, complement(np.vstack(chains).T))


@dataclass(frozen=True)
class Decoupled:
    """u = -K x + F w + free z gives each output its poles, whatever z is. Then x' = A x + B z + P w.

    The first two terms are the least input in the weight R, and `free` is orthonormal in it,
    so u'Ru is their share plus z'z. The law is `matrix` u + M x + Mw w = 0, row by row.
    """

    K: Array
    F: Array
    free: Array
    A: Array
    B: Array
    P: Array
    matrix: Array
    M: Array
    Mw: Array


def decouple(problem: Problem, b: ScaledSystem, poles: list[Array], alphas: list[Array], R: Array) -> Decoupled:
    """Equations (7) to (12) of Bernhard and Adamy. alphas[i][j] is the share of the j-th derivative of reference i."""
    n = problem.n
    P, Q, references = problem.P / b.x[:, None], problem.Q / b.y[:, None], problem.R / b.y[:, None]
    joint = augment(b.A, P, problem.S)
    rows = []
    for i, (wanted, alpha) in enumerate(zip(poles, alphas, strict=True)):
        # Horner's rule on the error's polynomial. What is not fed forward of the reference is added back.
        error, reference = np.concatenate([b.C[i], Q[i]]), np.concatenate([np.zeros(n), references[i]])
        terms = [error + (1 - share) * reference for share in alpha[::-1]]
        row, power, direct = terms[0], b.C[i], b.D[i]
        for a, term in zip(np.atleast_1d(np.poly(wanted)).real[1:], terms[1:], strict=True):
            row, power, direct = row @ joint + a * term, power @ b.A, power @ b.B
        rows.append(np.concatenate([direct, row]) / np.abs(direct).max())
    if not np.isfinite(rows).all():
        raise DesignError(
            f"the relative degree {max(map(len, poles))} is too high to decouple: the gains overflow; "
            "use design_feedforward"
        )
    matrix, M, Mw = np.split(np.array(rows), [problem.m, problem.m + n], axis=1)
    unit = np.linalg.inv(np.linalg.cholesky(R)).T
    U, triangle = np.linalg.qr((matrix @ unit).T, mode="complete")
    inverse = unit @ U[:, : problem.p] @ np.linalg.inv(triangle[: problem.p]).T
    K, F, free = inverse @ M, -inverse @ Mw, unit @ U[:, problem.p :]
    return Decoupled(K, F, free, b.A - b.B @ K, b.B @ free, b.B @ F + P, matrix, M, Mw)
