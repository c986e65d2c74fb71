"""Feedforward, observer-based, robust and low-gain regulators (Lunze; Francis and Wonham; Davison)."""
