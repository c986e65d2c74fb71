"""A signal in time from samples of its Fourier transform, as one matrix product.

A real signal that starts at t = 0 and dies out is given by the real part of its transform E:

    e(t) = (2 / pi) ∫ Re E(j omega) cos(omega t) d omega,    over omega >= 0.

For samples e[k], with E = dt Σ e[k] z^-k, the integral ends at pi / dt, and gives twice e[0] at k = 0.

A cubic spline stands for Re E, and its product with the cosine is integrated exactly, as in Filon's method (Iserles
and Nørsett, "Efficient Quadrature of Highly Oscillatory Integrals Using Derivatives", Proc. R. Soc. A 461, 2005).
So the frequencies need only resolve E, however late t is. A delay is then as exact as any other part of E.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from orblocks.hints import Array

_SMALL_ANGLE = 0.2  # below it, series replace the formulas that would cancel


def inverse_fourier(frequencies: Array, times: Array, dt: float | None = None) -> Array:
    """The matrix W, of shape (times, frequencies), for which e(times) = W @ Re E(frequencies).

    Args:
        frequencies: Increasing and positive, in rad/s. Re E must be flat below the first. It must be negligible above
            the last, or else that must be pi / dt.
        times: They are multiples of dt, if there is one.
        dt: The sample time, or None for a continuous signal.
    """
    spline = CubicSpline(frequencies, np.eye(len(frequencies)), bc_type="clamped")
    half, middle = np.diff(frequencies) / 2, (frequencies[1:] + frequencies[:-1]) / 2
    cubic, square, linear, constant = (spline.c[k] * half[:, None] ** (3 - k) for k in range(4))
    # On each interval the spline is a0 + a1 x + a2 x² + a3 x³, where x runs from -1 to 1.
    a0, a1, a2, a3 = constant + linear + square + cubic, linear + 2 * square + 3 * cubic, square + 3 * cubic, cubic
    m0, m1, m2, m3 = _moments(np.outer(times, half))
    phase = np.outer(times, middle)
    even, odd = 2 * half * np.cos(phase), -2 * half * np.sin(phase)
    W = (even * m0) @ a0 + (odd * m1) @ a1 + (even * m2) @ a2 + (odd * m3) @ a3
    W[:, 0] += frequencies[0] * np.sinc(frequencies[0] * times / np.pi)
    if dt is not None:
        W[times == 0] /= 2
    return 2 / np.pi * W


def _moments(angle: Array) -> list[Array]:
    """The integrals over x from 0 to 1 of cos(angle x), x sin(angle x), x² cos(angle x) and x³ sin(angle x)."""
    small = angle < _SMALL_ANGLE
    a = np.where(small, 1.0, angle)
    sine, cosine = np.sin(a), np.cos(a)
    m0 = sine / a
    m1 = (m0 - cosine) / a
    m2 = (sine - 2 * m1) / a
    m3 = (3 * m2 - cosine) / a
    moments, a, squared = [m0, m1, m2, m3], angle[small], angle[small] ** 2
    for k, moment in enumerate(moments):
        if k % 2:
            moment[small] = a * (1 / (k + 2) - squared / 6 * (1 / (k + 4) - squared / 20 / (k + 6)))
        else:
            moment[small] = 1 / (k + 1) - squared / 2 * (1 / (k + 3) - squared / 12 / (k + 5))
    return moments
