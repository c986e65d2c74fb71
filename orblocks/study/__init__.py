"""Comparisons and sweeps: running cases, measuring them, and showing the result."""
