"""From a measured frequency response to a plant. plant.py has the steps."""
