"""Time responses: trajectories, their peaks and integrals, and step metrics. Nothing here needs bdsim."""
