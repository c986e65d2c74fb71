"""The classes that a design's file may name, and what it calls them and their fields.

These names are part of the file format, and never change. So a class may move or be renamed freely. A field that is
renamed gets a line in `FIELD_NAMES`, a new one needs a default, and one that goes is passed over in older files.
"""

from orblocks.design.allocation.periodic import Waves
from orblocks.design.allocation.planning import Plan
from orblocks.design.allocation.ranges import Ranges
from orblocks.design.allocation.schedule import AllocationDesign
from orblocks.design.allocation.stabiliser import Stabiliser
from orblocks.design.bandwidth import TargetBandwidth
from orblocks.design.classical.feedforward import FeedforwardDesign
from orblocks.design.classical.low_gain import LowGainDesign
from orblocks.design.classical.observer import ObserverDesign
from orblocks.design.classical.robust import RobustDesign
from orblocks.design.decoupling.design import DecouplingDesign
from orblocks.design.decoupling.finite_horizon import FiniteHorizon
from orblocks.design.estimation import Estimable
from orblocks.design.h2.generalised import GeneralisedPlant
from orblocks.design.h2.zero_dynamics import ZeroDynamicsDesign
from orblocks.design.lqr_weights import Rates
from orblocks.design.observed import ObservedDesign
from orblocks.design.pieces import Pieces
from orblocks.design.reallocated import ReallocatedDesign
from orblocks.design.reallocation import Reallocation
from orblocks.design.regulator_equations import RegulatorSolution
from orblocks.design.sampled import SampledDesign
from orblocks.design.tuning.regulator import RegulatorDesign
from orblocks.laws.linear import Controller, Limited
from orblocks.laws.state_feedback import Replan, Schedule, StateLaw
from orblocks.lti.constrained_sylvester import Solutions
from orblocks.lti.scaling import ScaledSystem
from orblocks.problem import Problem
from orblocks.problem.limits import Limits

CLASSES: dict[str, type] = {
    "allocation design": AllocationDesign,
    "decoupling design": DecouplingDesign,
    "feedforward design": FeedforwardDesign,
    "low-gain design": LowGainDesign,
    "observed design": ObservedDesign,
    "observer design": ObserverDesign,
    "reallocated design": ReallocatedDesign,
    "regulator design": RegulatorDesign,
    "robust design": RobustDesign,
    "sampled design": SampledDesign,
    "zero-dynamics design": ZeroDynamicsDesign,
    # Their parts.
    "balanced system": ScaledSystem,
    "controller": Controller,
    "estimable part": Estimable,
    "finite horizon": FiniteHorizon,
    "generalised plant": GeneralisedPlant,
    "limited controller": Limited,
    "limits": Limits,
    "pace": TargetBandwidth,
    "pieces": Pieces,
    "plan": Plan,
    "problem": Problem,
    "ranges": Ranges,
    "rates": Rates,
    "reallocation": Reallocation,
    "regulator solution": RegulatorSolution,
    "replan": Replan,
    "schedule": Schedule,
    "solutions": Solutions,
    "stabiliser": Stabiliser,
    "state law": StateLaw,
    "waves": Waves,
}

FIELD_NAMES: dict[type, dict[str, str]] = {
    AllocationDesign: {"_ranges": "ranges", "_stabiliser": "stabiliser", "_baseline": "baseline", "_unused": "unused"},
    ObservedDesign: {"_seen": "seen", "_lasting": "lasting", "_reaimed": "reaimed"},
    RegulatorSolution: {"_solutions": "solutions"},
    Solutions: {"_free": "free"},
}
"""{field: its name in a file}, where the two differ."""
