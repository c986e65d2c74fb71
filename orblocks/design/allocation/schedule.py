"""The result of an allocation: a periodic schedule of steady states."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from orblocks.analysis.controller import Controller
from orblocks.design.allocation.periodic import Waves, periodic_waves
from orblocks.design.regulator import RegulatorSolution
from orblocks.design.result import Design, Schedule, StateLaw, Stored, factory
from orblocks.errors import DesignError, counted
from orblocks.hints import Array, Block, Diagram
from orblocks.linalg.flow import Flow, driven
from orblocks.linalg.scaling import balance
from orblocks.linalg.sylvester import solve_regulator_equations
from orblocks.linalg.tolerances import RESIDUAL

_MOST_BASELINES = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AllocationDesign(Design):
    """u = -K (x - Pis[k] w) + Gammas[k] w on piece k, which starts at times[k] of each period."""

    K: Array
    period: float
    times: Array
    thetas: Array
    """One row for each piece: its coordinates in `solution.basis`, about the least-norm solution."""
    Pis: Array
    Gammas: Array
    limits: Array
    peak: float
    """The largest |Gammas[k] w(t)| / limits, over continuous time."""
    lower_bound: float
    """No schedule within the same bounds, and with no larger penalty, has a lower peak."""
    continuous: bool
    solution: RegulatorSolution

    title = "Least-peak allocation: exact for the model, and for its w0"
    _shown = ("K",)

    @cached_property
    def input_peak(self) -> float:
        """The peak of u itself once it is periodic. Without continuity the feedback adds to `peak`."""
        if self.continuous or len(self.times) == 1:
            return self.peak
        problem, n = self.problem, self.problem.n
        A = problem.A - problem.B @ self.K
        flow = Flow(driven(A, np.zeros((n, problem.q)), problem.S))
        lengths = np.diff([*self.times, self.period])
        fastest = max(np.abs(self.poles).max(), np.abs(np.linalg.eigvals(problem.S)).max())

        def one_period(mismatch: Array) -> list[Array]:
            """(x - Pi w, w) just after each jump, the next period's first included."""
            starts = [np.concatenate([mismatch, problem.w0])]
            for k, length in enumerate(lengths):
                z = flow.transition(length) @ starts[-1]
                z[:n] -= (self.Pis[(k + 1) % len(lengths)] - self.Pis[k]) @ z[n:]
                starts.append(z)
            return starts

        around = flow.transition(self.period)[:n, :n]
        starts = one_period(np.linalg.solve(np.eye(n) - around, one_period(np.zeros(n))[-1][:n]))
        peaks = []
        for z, length, Gamma in zip(starts, lengths, self.Gammas, strict=False):
            to_input = np.hstack([-self.K, Gamma]).T / self.limits
            count = int(np.clip(10 * fastest * length, 64, 100_000))
            peaks.append(flow.peak(z, length, count, partial(_largest_entries, to_input)))
        return max(peaks)

    def baselines(self) -> dict[str, "AllocationDesign"]:
        """Constant allocations with the same K: the least-norm one, and each that squares the plant down."""
        problem = self.problem
        m, p = problem.m, problem.p
        if math.comb(m, p) > _MOST_BASELINES:
            raise DesignError(f"there are {math.comb(m, p)} ways to keep {p} of {m} inputs, too many to list")
        basis = np.concatenate(self.solution.basis, axis=1)
        thetas = {"least norm": np.zeros(self.solution.dof)}
        for dropped in itertools.combinations(range(m), m - p):
            kept = np.delete(np.arange(m), dropped)
            square = balance(problem.A, problem.B[:, kept], problem.C, problem.D[:, kept])
            found = solve_regulator_equations(square, problem.P, problem.Q, problem.S)
            if not found.unsolvable and found.residual <= RESIDUAL:
                Gamma = np.zeros((m, problem.q))
                Gamma[kept] = found.Gamma
                name = f"without input{'s' * (m - p > 1)} " + ", ".join(str(i + 1) for i in dropped)
                thetas[name] = np.tensordot(basis, np.vstack([found.Pi, Gamma]), axes=2)
        waves = periodic_waves(problem.S, problem.w0)
        designs = {}
        for name, theta in thetas.items():
            schedule = schedule_fields(self.solution, self.K, waves, np.zeros(1), theta[None, :], self.limits)
            designs[name] = replace(self, **schedule, lower_bound=schedule["peak"], continuous=True)
        return designs

    def state_law(self) -> StateLaw:
        solution, K = self.solution, self.K
        period = self.period if len(self.times) > 1 else None
        schedule = Schedule(self.times, self.thetas, period, self.problem.w0, *solution.basis)
        return StateLaw(K, solution.Gamma + K @ solution.Pi, schedule)

    def stored(self) -> dict[str, Stored]:
        return super().stored() | {"period": self.period, "w0": self.problem.w0}

    def block(self, bd: Diagram, name: str = "controller") -> Block:
        """A subsystem from x and w to u, of a HybridAllocator `allocator` and a RegulatorFF `law`."""
        inner = bd.runtime.blockdiagram()
        ports = inner.INPORT(2)
        allocator = factory(inner, "HYBRIDALLOCATOR")(self, name="allocator")
        law = inner.REGULATORFF(self, name="law")
        inner.connect(ports[0], law.x)
        inner.connect(ports[1], law.w, allocator.w)
        inner.connect(allocator.theta, law.theta)
        inner.connect(law.u, inner.OUTPORT(1))
        block = bd.SUBSYSTEM(inner, name=name)
        block.inport_names(("x", "w"))
        block.outport_names(("u",))
        return block

    def _facts(self) -> dict[str, str]:
        kind = "continuous" if self.continuous else "discontinuous"
        return {
            "schedule": f"{counted(len(self.times), 'piece')} in the period {self.period:.6g}, {kind}",
            "free parameters": str(self.solution.dof),
            "peak": f"{self.peak:.7g} (lower bound {self.lower_bound:.7g})",
            "peak of u itself": f"{self.input_peak:.7g}",
            **super()._facts(),
        }


def schedule_fields(
    solution: RegulatorSolution, K: Array, waves: Waves, times: Array, thetas: Array, limits: Array
) -> dict[str, Any]:
    """The fields of a design that follow from its thetas."""
    Pis = solution.Pi + np.tensordot(thetas, solution.basis[0], axes=1)
    Gammas = solution.Gamma + np.tensordot(thetas, solution.basis[1], axes=1)
    values = waves.extrema(Gammas / limits[:, None], np.append(times, waves.period))[3]
    return {
        "times": times,
        "thetas": thetas,
        "Pis": Pis,
        "Gammas": Gammas,
        "peak": float(np.abs(values).max()),
        "controller": Controller.static(K, Gammas[0] + K @ Pis[0]) if len(times) == 1 else None,
    }


def _largest_entries(M: Array, rows: Array) -> Array:
    return np.abs(rows @ M).max(axis=1)
