"""Wiring diagrams, and running them: with bdsim's integrator, or by exact steps."""
