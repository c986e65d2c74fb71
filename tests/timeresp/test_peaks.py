"""Peaks, exits and integrals against closed forms and brute force."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from orblocks.linalg.spectrum import jordan_chain
from orblocks.timeresp.forced_modes import multisine_peak
from orblocks.timeresp.peaks import last_outside, peak
from orblocks.timeresp.trajectory import PiecewiseExponential

seeds = given(st.integers(0, 2**32 - 1))
quick = settings(max_examples=40, deadline=None, derandomize=True)


def energy(signal):
    return sum(np.sum(part.integral_factor() ** 2) for part in signal)


def disguised(rng, A, C, z):
    """The same signal in other coordinates, with states of very different size."""
    T = np.linalg.qr(rng.normal(size=A.shape))[0] * 10.0 ** rng.uniform(-4, 4, (len(A), 1))
    return T @ A @ np.linalg.inv(T), C @ np.linalg.inv(T), T @ z


@pytest.mark.slow
@quick
@seeds
def test_modes_far_apart_and_defective_against_their_closed_form(seed):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.uniform(-6, 2)
    rates = unit * 10.0 ** np.array([0, rng.uniform(0.3, 7), 8]) * (-1 + 1j * rng.choice([0, 1, 8], 3))
    lengths = rng.integers(1, 4, 3)
    t = np.concatenate([[0], np.geomspace(1e-12, 60, 300_000) / unit])
    blocks, values = [], []
    for s, length in zip(rates, lengths, strict=True):
        blocks.append(jordan_chain(s, length, link=-s.real))
        for k in reversed(range(length)):  # from the chain's last state
            wave = np.exp(s * t) * (-s.real * t) ** k / scipy.special.factorial(k)
            values += [wave.imag, wave.real] if s.imag else [wave.real]
    A, values = scipy.linalg.block_diag(*blocks), np.array(values)
    C = rng.normal(size=(rng.integers(1, 4), len(A)))
    y, signal = C @ values, [PiecewiseExponential.of(*disguised(rng, A, C, values[:, 0]), t[-1])]
    size = np.linalg.norm(y, axis=0)
    assert peak(signal) == pytest.approx(size.max(), rel=2e-4)
    assert peak(signal, signed=True) == pytest.approx(y.max(), abs=2e-4 * size.max())
    assert last_outside(signal, 0.02 * size.max()) == pytest.approx(t[size > 0.02 * size.max()][-1], rel=3e-4)
    assert energy(signal) == pytest.approx(np.trapezoid(size**2, t), rel=2e-4)


@quick
@seeds
def test_stretches_of_any_durations_against_fine_samples(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    A, C = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6), rng.normal(size=(2, n))
    durations = rng.choice([0.25, 0.25, *rng.uniform(0, 3, 3)], 12)
    starts, states = np.cumsum(durations) - durations, rng.normal(size=(12, n))
    t, size = [], []
    for start, duration, z in zip(starts, durations, states, strict=True):
        rows, step = z[None], scipy.linalg.expm(A * duration / 4095)
        for _ in range(12):
            rows, step = np.vstack([rows, rows @ step.T]), step @ step
        t.append(start + np.linspace(0, duration, 4096))
        size.append(np.linalg.norm(rows @ C.T, axis=1))
    t, size, signal = np.array(t), np.array(size), PiecewiseExponential.of(A, C, states, durations, starts)
    assert peak([signal]) == pytest.approx(size.max(), rel=1e-5)
    assert last_outside([signal], size.max() / 2) == pytest.approx(t[size > size.max() / 2].max(), abs=1e-3)
    assert energy([signal]) == pytest.approx(scipy.integrate.simpson(size**2, x=t).sum(), rel=1e-7)
    cut = t[5, 2048]
    assert peak([signal.after(cut)]) == pytest.approx(max(size[5, 2048:].max(), size[6:].max()), rel=1e-5)


@pytest.mark.parametrize("damping", [1e-3, 1e-6, 1e-9])
def test_a_resonance_that_rings_on_a_slow_hump(damping):
    # t exp(-t) + 0.1 exp(-t) sin(t / damping): past a few cycles, the envelope is reached all along.
    A = scipy.linalg.block_diag(jordan_chain(-1 + 0j, 2), jordan_chain(complex(-1, 1 / damping), 1))
    signal = [PiecewiseExponential.of(A, np.array([[1, 0, 0.1, 0]]), np.array([0, 1, 0, 1.0]), 50)]
    assert peak(signal) == pytest.approx(np.exp(-0.9), rel=2e-4)
    crossing = brentq(lambda t: (t + 0.1) * np.exp(-t) - 0.01, 1, 20)
    assert last_outside(signal, 0.01) == pytest.approx(crossing, rel=1e-3)


@pytest.mark.slow
def test_two_resonances_whose_amplitudes_never_add():
    # Each output has its own, so the bound is loose for a hundred million cycles.
    A = scipy.linalg.block_diag(jordan_chain(-1 + 1e8j, 1), jordan_chain(-1 + np.sqrt(2) * 1e8j, 1))
    signal = [PiecewiseExponential.of(A, np.eye(4)[[0, 2]], np.array([0, 1, 0, 1.0]), 50)]
    assert peak(signal) == pytest.approx(np.sqrt(2), rel=2e-4)
    assert last_outside(signal, 0.02) == pytest.approx(np.log(np.sqrt(2) / 0.02), rel=1e-3)


def test_an_error_far_under_its_terms_keeps_its_integral():
    signal = PiecewiseExponential.of(
        np.array([[-1.0, 1], [0, 0]]), np.array([[1.0, -1]]), np.array([1 + 2.0**-33, 1]), 1e3
    )
    assert energy([signal]) == pytest.approx(2.0**-67, rel=1e-3, abs=0)


def test_a_polynomial_of_high_degree():
    signal = [PiecewiseExponential.of(np.eye(21, k=1), np.eye(21)[:1], scipy.special.factorial(20) * np.eye(21)[-1], 2)]
    assert (peak(signal), energy(signal)) == pytest.approx((2**20, 2**41 / 41), rel=1e-6)


@pytest.mark.parametrize(
    ("c", "frequencies", "tick", "top"),
    [
        ([[1, -1]], [314, 314.05], None, 2),  # a slow beat
        ([[1, -1, 1j, 1, 1, -1j, 1]], np.sqrt([1, 2, 3, 5, 7, 11, 13]), None, 7),
        ([[1, 0], [0, 1j]], [1, np.pi], None, np.sqrt(2)),
        ([[-1j, -1j]], [1, 2], None, 1.7601726),  # sin t + sin 2t: harmonics keep their phases
        ([[1, 0.5j, 0.5j]], [1, 1 + np.pi / 100, 1 - np.pi / 100], None, np.sqrt(2)),  # as do side bands
        ([[np.exp(0.25j * np.pi)]], [np.pi / 2], 1.0, np.sqrt(0.5)),  # four ticks a cycle miss the crest
        ([[np.exp(0.25j * np.pi)]], [1.0], 1.0, 1),
    ],
)
def test_the_supremum_of_tones(c, frequencies, tick, top):
    found, _ = multisine_peak(np.array([c], dtype=complex), np.array(frequencies, dtype=float), tick)
    assert found == pytest.approx(top, rel=2e-4)
