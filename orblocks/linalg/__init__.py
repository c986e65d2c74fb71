"""Numerical kernels. They take and return arrays, and know nothing of problems or designs."""
