"""A distillation column, from its gains, lags and delays in minutes (Wood and Berry, Chem. Eng. Sci. 28, 1973)."""

import orblocks as orb

gains, lags, delays = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21.0], [10.9, 14.4]], [[1, 3], [7, 3]]
column = gains, [[[lag, 1] for lag in row] for row in lags]
problem = orb.Problem.tracking(column, reference=[1, 0], delay=delays)
design = orb.design_regulator(problem)
print(design)  # its margin is that of the exact delays
