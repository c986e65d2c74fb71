"""Regulators that are tuned to meet a specification."""
