"""State-space realisations of transfer functions and of descriptor models."""
