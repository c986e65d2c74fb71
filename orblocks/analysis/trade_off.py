"""How the metrics of two sound designs are weighed against each other. Less is better.

The terms are logarithms, so that each weight is an exchange rate whatever the units.
"""

from collections.abc import Callable

import numpy as np

TRADE_OFF: dict[str, Callable[[float], float]] = {
    "settling_time": np.log,
    "peak_error": np.log,
    "overshoot": lambda fraction: 3 * min(fraction, 1),
    "margin": lambda disk: -1.7 * np.log(min(disk, 1.0)),
    "peak_input": lambda u: 0.35 * np.log(u),
    "noise_gain": lambda gain: 0.2 * np.log(gain),
}
"""The cost of each metric, by its name in a row of a comparison."""
