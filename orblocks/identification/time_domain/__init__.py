"""From a log of inputs and outputs over time to a plant. plant.py has the steps."""
