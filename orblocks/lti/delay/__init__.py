"""Systems with time delays, and the Padé approximants that stand for the delays in state-space matrices."""
