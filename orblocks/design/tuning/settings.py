"""Every number that the tuner chooses, with what it is for. docs/methods/objective.md explains the weights.

`python -m benchmarks ablation` switches the special cases off one by one, and shows what each is worth.

The "rate" is about how fast the loop is meant to be: see `ScaledPlant.rate`. The "plant's scales" are the units in
which the plant has unit gain at that rate.
"""

from dataclasses import dataclass, replace

import numpy as np

# The objective.


@dataclass(frozen=True, kw_only=True)
class Weights:
    """The weight of each term of the cost. A term is the logarithm of a metric, or of its excess over a threshold."""

    load: float
    """The integral of the error after a load."""
    tracking: float
    """The same after a change of the reference."""
    overshoot: float = 0.0
    """1 plus the overshoot, in excess of `MODEST_OVERSHOOT`."""
    margin: float
    """1 over the disk margin, where that is under `COMFORTABLE_MARGIN`."""
    ample_margin: float = 0.0
    """The same, where it is under `AMPLE_MARGIN`."""
    late_load: float = 0.0
    """The integral after a load, in excess of `PROMPT_LOAD`."""
    effort: float = 0.0
    """The noise gain, in the plant's scales."""
    excess_effort: float = 0.0
    """The same, in excess of `MOST_EFFORT`."""
    feedforward: float = 0.1
    """The integral of the error after a disturbance that is measured."""
    pulse: float = 0.1
    """The integral of all that the sensors read after a pulse at the input. It keeps a mode from drifting."""
    fast_gain: float = 3.0
    """The loop gain far above the rate, in excess of `FAST_GAIN`. With feedthrough, only this bounds the loop."""
    steady_effort: float = 2.0
    """The size of the steady input. It keeps spare inputs from opposing each other."""


WITH_NOISE_GAIN = Weights(load=1, tracking=0.05, margin=5, ample_margin=0.5, steady_effort=0)
"""The least error after a load. The set point is left to the gains on r, and the noise gain bounds the input."""

WITH_SETTLING_TIME = Weights(
    load=0.1, tracking=0.05, overshoot=2, margin=1.3, ample_margin=0.4, late_load=0.4, effort=1
)
"""A settling time without a noise gain: the least gain that settles a set point and a load in about that time."""

WITH_NEITHER = Weights(load=0.5, tracking=0.5, overshoot=2, margin=2.5, effort=0.1, excess_effort=2)
"""Neither: the fastest loop with a moderate gain."""

OF_BLOCKS = Weights(load=1, tracking=0.3, overshoot=3, margin=12, effort=0.05, fast_gain=6)
"""For `tune`. Where an inner loop rejects the load, only the reference keeps the outer integral gain from zero."""

OF_BLOCKS_WITH_SETTLING_TIME = replace(OF_BLOCKS, load=0.3, tracking=0.1, effort=1)
"""For `tune`, with a settling time and no noise gain."""

# The response to a set point is tuned last. The integral of its error then has the weight 1.
LOAD_GIVEN_UP = 1.1  # the factor by which the error after a load may grow for it
PEAK_INPUT = 0.55  # the weight of the peak gain from the reference to u
KICK = 3.0  # that of its excess over both `KICK_OF_NOISE_GAIN` and `KICK_OF_STEADY_INPUT`
JUMP, SMALL_LOOP_GAIN = 2.0, 0.2  # both count that gain twice where the loop gain is under this, since u then jumps
OVERSHOOT, SLIGHT_OVERSHOOT = 15.0, 0.015  # the weight of the overshoot past this, which keeps within the settling band

PENALTY, MOST_PENALTY = 20.0, 500.0  # the weight of a bound: at first, and at most while it is missed
AIM = 0.4  # times that weight, for the margin of 0.5 that is aimed at where none is asked for, and for `SHIFTED_MARGIN`
OVERSHOOT_PENALTY = 4.0  # times that weight, since a point of overshoot is more than a percent of another metric

COMFORTABLE_MARGIN, AMPLE_MARGIN = 1.0, 1.8  # they allow 53° and 84° of phase
MODEST_OVERSHOOT = 0.1  # the feedback gives up nothing for less
PROMPT_LOAD = 3.0  # over the rate: the integral of a loop that rejects a load about as fast as it settles
KICK_OF_NOISE_GAIN = 0.25  # a critically damped PI with b = 0 has this fraction of its noise gain from r to u
KICK_OF_STEADY_INPUT = 3.0  # up to this many times the steady input is no kick
MOST_EFFORT, MOST_EFFORT_AT_A_SENSITIVITY = 3.0, 10.0  # times the plant's inverse gain; the latter with that bound
LEAST_EFFORT = 0.3  # without an internal model, less is worth nothing; the gain could otherwise fall without end
FAST_GAIN = 0.7  # the loop gain that may remain far above the rate; for a block, the complementary sensitivity

LATE, MOST_LATENESS = 3.0, 10.0  # an error counts once more for every 3 / rate that has passed, and up to 10 times
MODEL_ERROR = 0.1  # the fraction of a measured disturbance that feedforward is taken to miss in any case
SMALL_LOAD = 0.1  # that the steady input holds beside a unit reference, since an integrator needs none for the latter
FAR = 10.0  # the factor by which a frequency lies far above another
LEAST_FEEDTHROUGH = 1e-3  # in the plant's scales; a smaller one moves the fast gain no further up
LEAST_COUPLING = 1e-3  # of channels, in squares; a scaling of mu that relied on less would not survive a step
FADING = 1 / 30  # times the rate: how fast signals are taken to fade, where a diagram's blocks leave a steady error

LIGHT_DAMPING = 0.1  # a single plant with a resonance under this damping ratio is also tuned with it moved
RESONANCE_SHIFT, SHIFTED_MARGIN = 1.15, 0.3  # by this factor up and down, and with this margin as the aim

ROOM = {"margin": 0.003, "peak_sensitivity": 0.001, "noise_gain": 0.001, "settling_time": 0.05, "overshoot": 0.05}
"""The fraction of each bound that is left for what lies between the points of the grids."""

ROOM_IN_A_BOX = 0.12  # the same for the settling band, since the plants between the members swing in other phases
FORGIVEN = 0.6  # of that room: an excess that new grids may show, and that does not count as a miss

# The search.

FOLLOWED = 3  # starts that are tuned briefly
MOST_STABILISED = 4  # unstable starts that are stabilised, where too few are stable
BRIEF_RUNS, MOST_RUNS = 2, 12  # of SLSQP. The grids and the search basis are made anew for each
ITERATIONS = 40  # in one run
EVALUATIONS = 80  # or twice the parameters, if that is more: they end a run whose line searches keep failing
CONVERGED, NEARLY_CONVERGED = 0.01, 0.03  # a run that gains less is the last: with a noise gain, and without
STALLED, STALL_WINDOW = 0.2, 8  # a run ends when it gains that fraction of this in so many iterations
WORTH_A_SECTION = 0.03  # the gain in cost for which a regulator gets two more states
WORTH_A_SECTION_IN_A_SET = 0.1  # the same for several plants, where each attempt takes longer
LITTLE_NOISE = 0.3  # of the bound; a controller with less is given more starts, and any section that gains at all
WORTH_THE_REFERENCE = 0.4  # the gain in the report's ranking for which one that overshoots or kicks reads r
CALMER_INPUT = 2.0  # where its peak input falls by this factor, it may even lose that much
SMALLER_START = 0.1  # times 2 plus its `Trial.scale`: the cost that a start may add by having fewer states
MOST_TUNED_STATES = 40  # beside the internal model; a larger start is taken as it is

MOST_CHECKS = 10  # on the whole set, for one start
NEAR_MISS = 0.02  # an excess that may be an error of the grids, so that a tighter threshold is tried
NOTABLY_WORSE = 1.02  # a plant joins those that are tuned on if its margin is worse than theirs by this factor
BETWEEN = (0.25, 0.75)  # further plants of a single range; with three alone, the controller puts a notch at each
NARROWER_BAND = 0.9  # the factor on the settling band, after the check has found a later settling than the grids
KEPT_IN_SAMPLING = 0.9  # of the margin that was asked for; a design that keeps less when it is sampled draws a warning
SPEEDUPS = (0.7, 0.5)  # of the settling time. Where limits slow the loop, a faster linear one leans on them harder
SPEEDUPS_WITH_A_SLOPE = (0.2, 0.1)  # the same where a nonlinear plant's move is a ramp, which takes most of the time
BETWEEN_BREAKPOINTS = (0.3, 0.7)  # of the way to a neighbour: a breakpoint is tuned for the interpolation there too
MOST_DEPARTURE = 1.3  # of the errors there, over those that the neighbour's own gains would leave
ROOM_IN_A_SCHEDULE = 0.005  # further room at each bound on a frequency response
AT_A_BREAKPOINT = 0.02  # of the way to the next: a worst plant that is this near joins it, and gets none of its own
KEPT_BETWEEN = 0.95  # of the breakpoints' least margin; a plant between them that has less gets a breakpoint
MOST_REFINEMENTS, MOST_FIRST_BREAKPOINTS = 12, 3  # rounds of adding breakpoints; and those that a form is sought at
WORTH_A_GOVERNOR = 1.25  # where neither meets the bounds in time, the plain loop must miss them this many times as far
WINDUP = 0.1  # of overshoot: where the limits add more, a governor is tried although no bound is broken
WORTH_A_STIFFER_LOOP = 1.6  # where the speed is open, such a ramp must be this many times faster with the faster loop
OVERSHOOT_A_SLOWNESS = 5.0  # in that miss, the weight of the overshoot beside the logarithm of the settling time

UNIT_STEP = 0.3  # the relative change of the loop for a unit step of SLSQP
REGULARISATION = 1e-4  # of the search basis, for the directions in which parameters cancel each other
FARTHEST = 2.0  # a `Loops.distance` beyond which the grids no longer suit the loop
OWN_CONSTRAINTS = 24  # of each metric; its other values share constraints
NEARLY_ACTIVE = 0.1  # a value under this fraction of its metric is given no gradient
TOLERANCE = 1e-6  # SLSQP's own
RESTORING = 4  # iterations that lead back inside the bounds
FAR_OUTSIDE = 100.0  # by how much an unstable loop is said to violate each constraint
RIGHTMOST = 6  # poles of each loop that count while it is stabilised
ENOUGH_DECAY = 0.02  # times the rate: where that ends, and the cost takes over

# The starts and the forms of the controller.

MODELS = ((1e-6, 60), (1e-10, 120))
"""(The least Hankel value, the most states) of a large plant's model. The second is tried where the first misleads."""

CROSSOVERS = np.arange(-4.0, 3, 2)  # of the first starts, in octaves from the rate
SHAPES = ((1.0, 0.35), (1.0, 0.1), (0.18, 0.35))  # (loop gain, decay / crossover); the last is nearly integral alone
LEAD = 32.0  # the ratio of pole to zero, in the second group of starts
ROLL_OFF = 10.0  # times the crossover, for a plant with feedthrough; it costs 6° of phase
MOST_BOOST = 10.0  # of a mode's weight where the plant is weak; more would move the crossover
GAMMA_SLACK = 0.1  # how far gamma lies above its least value, which would need infinite gain
FILTER_TIME = 0.25  # over the crossover: the tf that a PID starts with
FITTED = np.geomspace(1 / 30, 5, 40) * np.exp(1.5j)  # times the crossover: the points at which a PID is fitted
AROUND = np.array([0.5, 1.0, 2.0]) * np.exp(1.3j)  # times a frequency: where the plant's gain is read, off the axis
SCALING_SWEEPS = 30  # of the plant's scales
OVERDRIVE = 1.5  # times the rate limits: the slope that a step may ask of an untuned loop

MOST_MODEL = 200  # states of the internal model; at this size a search takes minutes
FIRST_STATES, ADDED_STATES = 8, 6  # beside the internal model: the most of a reduced start, and the most that are added
FASTEST, FASTEST_WITH_A_NOISE_GAIN = 20.0, 1000.0  # times the crossover: the bound on the controller's poles
SLOWEST = 1e-7  # times that bound
LEAST_DAMPING = 0.2  # of the controller's own poles, unless it starts with less
FAINT = 1e-4  # the gain with which a new section starts, in the plant's scales

SAFE_SENSITIVITY = 1.4  # each loop of a diagram starts as fast as this peak allows
CALMER = 5.0  # the factor by which the loops of its second start are slower
CROSSOVERS_A_DECADE, POINTS_A_CROSSOVER = 4, 8  # that are tried for it
PID_SHAPES = ((0.25, 0.25), (1.0, 0.1), (3.0, 0.05), (0.08, 1.5))  # a PID block's I and D terms over P, at crossover
MOST_DERIVATIVE_GAIN = 20.0  # of a PID block, over P; 8 to 20 is usual (Åström and Hägglund, "PID Controllers")
MOST_CHANGE = 1e6  # the factor by which a block's parameter may move from its start

# The grids.

BELOW_POLES, FAR_ABOVE_POLES = 30.0, 2000.0  # how far the frequencies reach past the loop's poles
STEP, FAR_STEP = 0.2, 0.6  # between two frequencies, relative to their size: up to FAR above the poles, and beyond
NEAR_A_POLE, RESONANT = 0.35, 0.6  # the same, relative to the distance from a pole that has under this damping ratio
LEAST_WIDTH = 1e-6  # of a resonance, relative to its frequency
MOST_FREQUENCIES = 700  # with more, the steps near resonances grow
DELAY_STEP, DELAY_RADIANS = 0.6, 100.0  # the phase of the longest delay: between two frequencies, and at the last
MEASURED_BAND = 0.04  # relative to the frequency: of the measured points within it, only the extremes count
BAND = 5  # neighbouring frequencies or times, of which the optimiser is told only the worst
MOST_RISE = 1.15  # of a peak between two frequencies, over the gain at the nearer one

TIME_RATIO = 1.1  # of one time to the one before
LIFETIMES = 40.0  # of the slowest pole, which may become several times slower before the grid is made anew
WIDEST_SPAN = 1e7  # of the last time to the first
GROWTH_FOLLOWED = 15.0  # time constants of a growing signal
TIMES_TO_SETTLE = (40, 100)  # the least and the most up to the settling time; twice as many follow at that spacing
SWING_STEP = 0.6  # between two of those, in radians of an oscillation that outlasts the settling time
OUTLASTS = 7.0  # such an oscillation has no more time constants than this in the settling time
MOST_LOADS = 3  # of the problem's changes of its disturbance; the last ones count
