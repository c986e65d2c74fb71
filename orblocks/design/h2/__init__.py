"""H2-optimal regulation to zero dynamics, and its uses for output regulation and for pattern generation.

The equation numbers in this package are those of
Ludeke and Iwasaki, "Linear Optimal Regulation to Zero Dynamics" (IEEE TAC, 2024).
"""
