"""Linear time-invariant systems: connection, discretisation, frequency response, scaling, delay and realisation."""
