"""Design files: their schema, and the readers of every released format."""
