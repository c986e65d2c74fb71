"""The thresholds by which assumptions and designs are judged. All are relative, on a balanced system."""

NOISE = 1e-14
"""An entry this far below its neighbours is rounding, and must not steer a scaling."""

DUST = 1e-40
"""An entry this far below the largest is zero. No sane units explain it: nano beside giga, squared, is 1e-36."""

STILL = 1e-14
"""The one absolute threshold: a rate below this, in 1/s, is none. Its time constant is three million years."""

RANK = 1e-11
"""A singular value this far below the largest is zero; a mode this near the imaginary axis is on it."""

STAIRCASE = 1e-9
"""The same for recursions (V*, R*, relative degrees), where rounding grows from step to step."""

CONSISTENT = 1e-9
"""A singular equation is solvable when this little of its right-hand side is out of reach."""

RESIDUAL = 1e-8
"""The largest backward error of a returned solution."""

STEADY_STATE = 1e-6
"""The largest steady-state error of a returned design, relative to the reference."""

DELICATE = 1e-6
"""An assumption that holds by less than this margin draws a warning."""
