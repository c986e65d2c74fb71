"""The result of an allocation: a periodic schedule of steady states."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orblocks.analysis.steady_state import inputs_beyond
from orblocks.analysis.verification import verify
from orblocks.design.allocation.planning import Plan, Ranges
from orblocks.design.allocation.stabiliser import Stabiliser
from orblocks.design.allocation.transient import ModalLoop
from orblocks.design.regulator_equations import RegulatorSolution
from orblocks.design.result import Design
from orblocks.design.stages.antiwindup import with_limits
from orblocks.errors import DesignError, counted
from orblocks.guard import guarded
from orblocks.hints import Array, Block, Diagram
from orblocks.laws.diagram import factory, scheduled_block
from orblocks.laws.law import Stored
from orblocks.laws.state_feedback import Replan, Schedule, StateLaw
from orblocks.linalg.tolerances import RESIDUAL
from orblocks.lti.scaling import prescale
from orblocks.lti.sylvester import solve_regulator_equations
from orblocks.problem import assumptions

_MOST_BASELINES = 200  # each takes a Riccati equation, and a row in a table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AllocationDesign(Design):
    """The law u = -K (x - Pis[k] w) + Gammas[k] w on piece k, which starts at times[k] of each period.

    Peaks are relative to the limits: at most 1 is within them. Without limits they are in the inputs' own units.
    """

    K: Array
    period: float
    times: Array
    thetas: Array
    """One row for each piece: its coordinates in `solution.basis`, about the least-norm solution."""
    Pis: Array
    Gammas: Array
    limits: Array
    """For each input, the distance from zero, or from the nearer end of a range without it, to the further limit."""
    lower_bound: float
    """No schedule within the same bounds, and with no larger penalty, has a lower `peak`."""
    continuous: bool
    solution: RegulatorSolution
    plans: tuple[Plan, ...]
    """`thetas`, `Pis` and `Gammas` from t = 0, and from each of the problem's changes on."""

    _ranges: Ranges
    _stabiliser: Stabiliser
    _baseline: str = ""
    _unused: tuple[int, ...] = ()

    title = "Least-peak allocation: exact for the model, not robust to changes of the plant"
    _shown = ("K",)

    @cached_property
    def peak(self) -> float:
        """The peak of the steady-state input Gammas[k] w(t), over continuous time and all the problem's set points."""
        return steady_peak(self.plans, self._edges, self._ranges)

    @cached_property
    @guarded
    def input_peak(self) -> float:
        """The peak of u itself once it is periodic. Without continuity the feedback adds to `peak`."""
        return self.peak if self.continuous or len(self.times) == 1 else self._modal_loop().periodic_peak(self.plans)

    @cached_property
    @guarded
    def transient_peak(self) -> float:
        """The peak of the u that the law asks for from x0 on, through the problem's changes, before any clipping."""
        return self._modal_loop().peak_from(self.problem.x0, self.plans)

    @property
    def _edges(self) -> Array:
        return np.append(self.times, self.period)

    def _modal_loop(self) -> ModalLoop:
        return ModalLoop(self.problem, self.K, self._edges, self._ranges)

    @guarded
    def baselines(self) -> dict[str, "AllocationDesign"]:
        """Constant allocations to compare with: the least-norm one, and each that squares the plant down.

        One without an input leaves it at zero, so it has a stabiliser of its own, tuned like this one. Where the
        other inputs cannot stabilise or regulate the plant, it is left out. All keep this design's `lower_bound`.
        """
        problem = self.problem
        m, p = problem.m, problem.p
        if math.comb(m, p) > _MOST_BASELINES:
            raise DesignError(f"there are {math.comb(m, p)} ways to keep {p} of {m} inputs, too many to list")
        found = [self._constant("least norm", np.zeros(self.solution.dof), self.K, ())]
        for unused in itertools.combinations(range(m), m - p):
            kept = np.delete(np.arange(m), unused)
            square = prescale(problem.A, problem.B[:, kept], problem.C, problem.D[:, kept])
            only = solve_regulator_equations(square, problem.P, problem.Q, problem.S)
            if only.unsolvable or not only.residual <= RESIDUAL or not assumptions.stabilisable(square).holds:
                continue
            widen = np.eye(m)[:, kept]
            # The basis is orthonormal, and orthogonal to the least-norm solution, so theta is a projection.
            theta = np.tensordot(np.concatenate(self.solution.basis, axis=1), np.vstack([only.Pi, widen @ only.Gamma]))
            numbers = ", ".join(str(i + 1) for i in unused)
            name = f"without inputs {numbers}" if len(unused) > 1 else f"without input {numbers}"
            try:
                found.append(self._constant(name, theta, widen @ self._stabiliser.gain_of(square, kept), unused))
            except DesignError:
                continue
        return {design._baseline: design for design in found}

    def _constant(self, name: str, theta: Array, K: Array, unused: tuple[int, ...]) -> "AllocationDesign":
        """Return the baseline `name`, with one theta throughout, the stabiliser K, and the inputs `unused` at zero."""
        plans = tuple(Plan.of(plan.start, plan.waves, theta[None, :], self.solution) for plan in self.plans)
        for plan in plans:
            plan.Gammas[:, list(unused)] = 0.0
        controller = with_limits(self.problem, plans[0].controller(K))
        return replace(
            self,
            poles=verify(self.problem, controller),
            controller=controller,
            K=K,
            times=np.zeros(1),
            thetas=plans[0].thetas,
            Pis=plans[0].Pis,
            Gammas=plans[0].Gammas,
            # Tight bounds on theta may have kept the design above a baseline.
            lower_bound=min(self.lower_bound, steady_peak(plans, self._edges[[0, -1]], self._ranges)),
            continuous=True,
            plans=plans,
            _baseline=name,
            _unused=unused,
        )

    def state_law(self) -> StateLaw:
        solution, K = self.solution, self.K
        used = ~np.isin(np.arange(self.problem.m), self._unused)[:, None]
        period = self.period if len(self.times) > 1 else None
        Pis, Gammas = solution.basis
        later = (Replan(plan.start, plan.waves(np.zeros(1))[0], plan.thetas) for plan in self.plans[1:] if period)
        schedule = Schedule(self.times, self.thetas, period, self.problem.w0, Pis, used * Gammas, tuple(later))
        return StateLaw(K, used * solution.Gamma + K @ solution.Pi, schedule)

    def stored(self) -> dict[str, Stored]:
        variables: dict[str, Stored] = {**super().stored(), "period": self.period, "w0": self.problem.w0}
        if self.controller is None and len(self.plans) > 1:
            later = self.plans[1:]
            variables["later_starts"] = np.array([plan.start for plan in later])
            for name in ("thetas", "Pis", "Gammas"):
                variables[f"later_{name}"] = np.concatenate([getattr(plan, name) for plan in later])
        return variables

    def block(self, bd: Diagram, name: str = "controller") -> Block:
        """Add a subsystem from x and w to u, of a HybridAllocator `allocator` and a RegulatorFF `law`.

        Args:
            bd: The diagram.
            name: The subsystem's name.
        """

        def add(inner: Diagram) -> tuple[Block, Block]:
            return factory(inner, "HYBRIDALLOCATOR")(self, name="allocator"), inner.REGULATORFF(self, name="law")

        return scheduled_block(bd, name, add)

    def limit_violations(self) -> dict[float, str]:
        if self.problem.limits is None:
            return {0.0: ""}
        ranges, verdicts = Ranges.of(self.problem.limits, self.problem.balanced.u), {}
        sides = np.vstack([-np.eye(self.problem.m), np.eye(self.problem.m)])
        for plan in self.plans:
            least, greatest = np.split(plan.waves.tops(sides @ plan.Gammas, self._edges), 2)
            within = ranges.within(plan.tops(self._edges, ranges))
            beyond = inputs_beyond(self.problem.input_names, self.problem.limits, -least, greatest)
            verdicts[plan.start] = "" if within else "; ".join(beyond)
        return verdicts

    def facts(self) -> dict[str, str]:
        def spell(peak: float, digits: int) -> str:
            if not self._ranges.relative:
                return f"{peak:.{digits}g}"
            saturates = ", so an actuator saturates" if peak > 1 else ""
            return f"{peak:.{digits}g} of the limits{saturates}"

        if len(self.times) == 1:
            name = f" ({self._baseline})" if self._baseline else ""
            schedule = f"one piece{name}, which regulates for any w0"
        else:
            kind = "continuous" if self.continuous else "discontinuous"
            schedule = f"{len(self.times)} pieces in the period {self.period:.6g}, {kind}, for any multiple of w0"
            if len(self.plans) > 1:
                schedule += f"; planned again at {counted(len(self.plans) - 1, 'change')}"
        bound = "" if self._baseline else f" (lower bound {self.lower_bound:.7g})"
        facts = {"schedule": schedule, "free parameters": str(self.solution.dof)}
        facts["steady-state peak"] = spell(self.peak, 7) + bound
        if not self.continuous:
            facts["  with the feedback"] = spell(self.input_peak, 7)
        return {**facts, "peak from x0": spell(self.transient_peak, 4), **super().facts()}


def steady_peak(plans: tuple[Plan, ...], edges: Array, ranges: Ranges) -> float:
    """Return the peak of the steady-state input under the worst of the plans, whose pieces have these edges."""
    return ranges.peak(np.max([plan.tops(edges, ranges) for plan in plans], axis=0))
