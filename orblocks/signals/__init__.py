"""References and disturbances, and the exosystem that generates them."""
