"""The final check of every design, for a law that the user has written."""

from dataclasses import dataclass

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.design.finalise import checked_plants, finalise, require_stable
from orblocks.design.result import CheckedOnASet, Design
from orblocks.errors import ModelError
from orblocks.guard import guarded
from orblocks.laws.law import Law
from orblocks.laws.own import require_sound, within_limits
from orblocks.problem.plant_set import PlantsLike, as_plant_set

_RATE_STEP = 0.01  # over the bandwidth: the time over which a continuous law limits the slope of u


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CheckedLaw(CheckedOnASet):
    """A law that has passed the check. `poles` and the margins are those of its linear form."""

    law: Law
    law_name: str

    title = "A law of your own"

    @property
    def control_law(self) -> Law:
        return self.law

    def facts(self) -> dict[str, str]:
        every = "" if self.law.dt is None else f", every {self.law.dt:g}"
        return {"law": f"{self.law_name}, from {' and '.join(self.law.inputs)} to u{every}", **super().facts()}


@guarded
def check_law(law: Law, plants: PlantsLike) -> Design:
    """Check a law as every design is checked, and return it as a design. One that is unstable on a plant is refused.

    Its margins are those of its linearisation at rest. Its response is simulated on each plant as that was given, with
    the limits, delays and tables. A loop that runs away, has a limit cycle or keeps an error draws a DesignWarning.

    Args:
        law: A `Law`, such as one of your own.
        plants: A problem, or a set of them. Ranges of parameters are searched for the least margin.
    """
    if not isinstance(law, Law):
        raise ModelError(f"check_law takes a Law, such as a design's control_law, but got {law!r:.60}")
    require_sound(law)
    plants = as_plant_set(plants)
    loop, name = ClosedLoop(plants.nominal, law), type(law).__name__
    if plants.nominal.bounds is not None and law.limiter is None:
        rate_step = _RATE_STEP / loop.margins.bandwidth()
        law = within_limits(law, plants.nominal, rate_step)
    design = CheckedLaw(
        problem=plants.nominal, poles=loop.poles, controller=None, law=law, law_name=name, **checked_plants(plants, law)
    )
    require_stable(design)
    return finalise(design)
