"""From the variables of a file to a plant or a problem, and back."""
