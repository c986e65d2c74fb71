"""A controller, the loop that it closes, and what can be said of that loop."""
