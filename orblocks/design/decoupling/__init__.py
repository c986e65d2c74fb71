"""Static decoupling of an over-actuated plant, with the spare inputs spent at the least cost.

The equation numbers in this package are those of Bernhard and Adamy, "Static Optimal Decoupling Control for Linear
Over-Actuated Systems Regarding Time-Varying References".
"""
