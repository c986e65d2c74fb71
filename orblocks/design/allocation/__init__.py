"""Least-peak input allocation for over-actuated plants.

The equation numbers in this package are those of
Galeani, Serrani, Varano and Zaccarian, "On input allocation-based regulation for linear over-actuated
systems" (Automatica, 2015).
"""
