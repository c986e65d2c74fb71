"""The full-information regulator, which measures both x and w::

    u = -K (x - Pi w) + Gamma w = -K x + L w,    L = Gamma + K Pi

(Pi, Gamma) solves the regulator equations, and K is any gain that makes A - B K stable. The distance x - Pi w then
obeys the dynamics of A - B K, and e vanishes with it.

Source: Lunze, "Linear Output Regulation - A Summary" (2021), equation (44) and Theorem 1.
"""

from dataclasses import dataclass

from orblocks.analysis.verification import verify
from orblocks.design.bandwidth import TargetBandwidth, tuned
from orblocks.design.classical.least_squares import least_error_motion
from orblocks.design.finalise import finalised
from orblocks.design.gains import feedback_gain, given, one_of, warn_if_moved
from orblocks.design.regulator_equations import steady_motion
from orblocks.design.result import Design
from orblocks.formatting import show
from orblocks.guard import guarded
from orblocks.hints import Array, MatrixLike, PolesLike
from orblocks.laws.law import Controller
from orblocks.laws.state_feedback import StateLaw
from orblocks.lti.constrained_sylvester import solve_regulator_equations
from orblocks.problem import Problem, assumptions
from orblocks.problem.requirements import require_signals


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeedforwardDesign(Design):
    """The law u = -K x + L w, with L = Gamma + K Pi. K is m x n, L and Gamma are m x q, and Pi is n x q."""

    controller: Controller
    K: Array
    L: Array
    Pi: Array
    Gamma: Array
    E: Array | None = None
    """The error that remains is e = E w. None where it vanishes, as it does without `least_squares`."""

    title = "Feedforward regulator: exact for the model, not robust to changes of the plant"
    _block_type = "REGULATORFF"
    _shown = ("K", "L")

    def state_law(self) -> StateLaw:
        return StateLaw(self.K, self.L)

    def facts(self) -> dict[str, str]:
        if self.E is None:
            return super().facts()
        steady = self.loop.response.steady_error
        remains = f"the least in mean square: up to {steady:.4g} for these signals, and E w for any"
        return {**super().facts(), "error that remains": remains, "E": show(self.E)}


@guarded
@finalised
def design_feedforward(
    problem: Problem,
    *,
    K: MatrixLike | None = None,
    poles: PolesLike | None = None,
    Qx: MatrixLike | None = None,
    Ru: MatrixLike | None = None,
    settling_time: float | None = None,
    least_squares: bool = False,
) -> FeedforwardDesign:
    """Regulate with x and w measured: u = -K x + L w. Give at most one way to determine K.

    Args:
        problem: The plant and its signals.
        K: The state feedback itself.
        poles: The n poles of A - B K; one number stands for all.
        Qx: The weight of an LQR gain on x: a number, a diagonal or a matrix. With only `Ru` given, it is 1.
        Ru: The same on u.
        settling_time: About when e is to have settled. It sets the time scale of the default weights.
        least_squares: Where no input makes e vanish, as with too few inputs, leave the least mean square of e,
            in the outputs' own units. The design's `E` is what remains.
    """
    require_signals(problem)
    one_of(**{"K, poles, Qx or Ru": given(K, poles, Qx, Ru), "settling_time": given(settling_time)})
    assumptions.stabilisable(problem).require()
    E = None
    if least_squares and _is_unsolvable(problem):
        Pi, Gamma, E = least_error_motion(problem)
    else:
        Pi, Gamma = steady_motion(problem)

    def make(bandwidth: TargetBandwidth) -> FeedforwardDesign:
        gain = feedback_gain(bandwidth.system, K, poles, Qx, Ru, bandwidth.state_weight)
        L = Gamma + gain @ Pi
        controller = Controller.static(gain, L, problem.dt)
        loop = verify(problem, controller, leaves=E)
        return FeedforwardDesign(
            problem=problem, poles=loop, controller=controller, K=gain, L=L, Pi=Pi, Gamma=Gamma, E=E
        )

    design = tuned(problem, settling_time, make)
    warn_if_moved(design.poles, poles, dt=problem.dt)
    return design


def _is_unsolvable(problem: Problem) -> bool:
    """Return whether the regulator equations fail for a signal that does not decay."""
    found = solve_regulator_equations(problem.balanced, problem.P, problem.Q, problem.S)
    return any(s.real >= 0 for s in found.unsolvable)
