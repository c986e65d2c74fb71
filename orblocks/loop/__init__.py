"""A user's own diagram as the model: cut a wire, trim, linearise, swap a block, and tune blocks."""
