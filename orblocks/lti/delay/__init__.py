"""Time delays, and the Padé approximants that stand for them in state-space matrices."""
