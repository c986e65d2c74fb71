"""Loop shaping with the internal model as its weight (McFarlane and Glover, 1992)."""
