"""A sampled design as C99: `law` is what is computed, `rounding` verifies it, and `header` and `source` spell it."""
