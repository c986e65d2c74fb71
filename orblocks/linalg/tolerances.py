"""The numerical thresholds that several modules share.

Unless its description says otherwise, a threshold is relative, and applies once the system has been scaled.
"""

import sys

EPS = sys.float_info.epsilon
"""The spacing of floating-point numbers at 1, which is 2.2e-16."""

TINY = sys.float_info.min
"""The least normal floating-point number. Added to a divisor, it keeps 0 / 0 at 0."""

FEW_ROUNDINGS = 8 * EPS
"""The error that a handful of operations leave in one entry, relative to their operands."""

NEGLIGIBLE_ENTRY = 1e-14
"""An entry this far below its neighbours may be rounding error, and must not steer a scaling."""

ROUNDING = 1e-13
"""The rounding error of a computed sum, relative to the sum of its terms' sizes: a few hundred times EPS."""

SAME_TIME = 1e-12
"""Times that differ by less than this fraction are one time, computed in two ways."""

ZERO_ENTRY = 1e-40
"""An entry this far below the largest is zero. No sane units explain it: nano beside giga, squared, is 1e-36."""

ZERO_RATE = 1e-14
"""A rate below this, in 1/s, is zero: its time constant is three million years. This threshold is absolute."""

DOUBLE_EIGENVALUE = 1e-7
"""How far an error of NEGLIGIBLE_ENTRY splits a double eigenvalue, which is by its square root."""

RANK = 1e-11
"""A singular value this far below the largest is zero, and an eigenvalue this near an axis is on it."""

STAIRCASE = 1e-9
"""The rank tolerance of staircase algorithms, in which rounding error grows from step to step."""

CONSISTENT = 1e-9
"""A singular equation is solvable when no more than this fraction of its right-hand side lies outside the range."""

RESIDUAL = 1e-8
"""The largest backward error of a returned solution: half of the digits."""

STEADY_STATE = 1e-6
"""The largest steady-state error of a returned design, relative to the reference."""

DELICATE = 1e-6
"""A matrix that is this near to losing rank, or an assumption this near to failure, draws a warning."""
