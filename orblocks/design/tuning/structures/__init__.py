"""The forms of controller that the tuner can tune, and where it starts them."""
