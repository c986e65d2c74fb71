"""Optimal decoupling (Bernhard and Adamy)."""
