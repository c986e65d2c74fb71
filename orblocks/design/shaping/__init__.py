"""A regulator from a specification: loop shaping with the internal model as its weight (Glover and McFarlane)."""
