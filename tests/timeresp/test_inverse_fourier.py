import numpy as np

from orblocks.timeresp.inverse_fourier import inverse_fourier


def test_a_delayed_signal_is_recovered_at_early_and_late_times():
    frequencies = np.concatenate([np.geomspace(1e-3, 1, 60), np.linspace(1.1, 150, 1500)])
    times = np.append(np.linspace(0, 12, 50), [1e2, 1e5])
    transform = np.exp(-2j * frequencies) * 2 / (1j * frequencies + 1) ** 3
    since = np.maximum(times - 2, 0)
    assert np.abs(inverse_fourier(frequencies, times) @ transform.real - since**2 * np.exp(-since)).max() < 1e-4


def test_a_sampled_signal_is_recovered_with_its_first_sample():
    dt, k = 0.1, np.arange(30)
    frequencies = np.linspace(0.01, np.pi / dt, 400)
    transform = dt / (1 - 0.8 * np.exp(-1j * frequencies * dt))
    assert np.abs(inverse_fourier(frequencies, dt * k, dt) @ transform.real - 0.8**k).max() < 1e-5
