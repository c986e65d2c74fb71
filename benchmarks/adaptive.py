"""The adaptive regulator on the suspension benchmark of Landau et al., European Journal of Control 19, 2013."""

import ctypes
import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import orblocks as orb
from benchmarks.plant_sets import DATA
from benchmarks.timing import Line, speedup, timed
from orblocks.laws import resonators as rules

HZ = 2 * np.pi
_BAND = 50 * HZ, 95 * HZ
_GAINS = 0.8, 1.0, 1.25
_DRAWS, _LEAST_GAP = 20, 3.0  # of the frequencies, for each gain; and their least distance, in Hz

_LOOP = """
#include "r.h"
void loop(int count, double *y, const double *frequency, int order, const double *b, const double *a)
{
    static double state[64];
    r_state regulator;
    r_init(&regulator);
    for (int i = 0; i <= order; i++) state[i] = 0;
    for (int k = 0; k < count; k++) {
        const double moved = state[0];
        y[k] += moved;
        float v[2] = {(float)y[k], (float)frequency[k]}, u;
        r_step(&regulator, v, &u);
        for (int i = 0; i < order; i++) state[i] = state[i + 1] + b[i + 1] * u - a[i + 1] * moved;
    }
}
"""


class _Rig:
    """The benchmark's plant under the compiled regulator, in single precision."""

    def __init__(self, data: dict, tones: int, measured: bool, folder: str) -> None:
        self.b, self.a = np.array(data["B"]), np.pad(data["A"], (0, len(data["B"]) - len(data["A"])))
        problem = orb.Problem.tracking((self.b[1:], self.a), dt=data["dt"])
        own = Path(tempfile.mkdtemp(dir=folder))
        orb.save(orb.design_adaptive_regulator(problem, _BAND, tones, measured), own / "r.c", precision="float")
        (own / "loop.c").write_text(_LOOP)
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "r.c", "loop.c", "-o", "loop.so"], cwd=own, check=True)
        self.loop = ctypes.CDLL(str(own / "loop.so")).loop

    def __call__(self, uncontrolled: np.ndarray, gain: float, frequency: np.ndarray) -> np.ndarray:
        y, b = uncontrolled.copy(), gain * self.b
        y_at, frequency_at, b_at, a_at = (ctypes.c_void_p(each.ctypes.data) for each in (y, frequency, b, self.a))
        self.loop(len(y), y_at, frequency_at, len(b) - 1, b_at, a_at)
        return y


def _decibels(signal: np.ndarray, reference: np.ndarray) -> float:
    return float(10 * np.log10(np.mean(signal**2) / np.mean(reference**2)))


def suspension() -> Iterator[Line]:
    """Random tones from 50 to 95 Hz, and a sweep, at plant gains from 0.8 to 1.25."""
    if not DATA.is_dir() or not shutil.which("cc"):
        yield Line("suspension", "", "skipped: it needs ../shared/benchmark and a C compiler", "")
        return
    data, rng = json.loads((DATA / "suspension.json").read_text()), np.random.default_rng(0)
    noise = np.array(data["noise"])
    t = data["dt"] * np.arange(len(noise))
    with tempfile.TemporaryDirectory() as folder:
        for tones in (1, 2, 3):
            rig, levels, transients = _Rig(data, tones, False, folder), [], []
            for gain in _GAINS * _DRAWS:
                gaps = _LEAST_GAP * np.arange(tones)
                hertz = np.sort(rng.uniform(50, 95 - gaps[-1], tones)) + gaps
                d = lfilter(data["Bp"], data["Ap"], 0.1 * np.sin(HZ * np.outer(t, hertz)).sum(axis=1))
                y = rig(d + noise, gain, t)
                levels.append(_decibels(y[t >= 9], noise[t >= 9]))
                transients.append(10 ** (_decibels(y[(t >= 2) & (t < 5)], y[t >= 9]) / 10))
            met = (np.array(levels) < 1) & (np.array(transients) < 1.21)
            yield Line(
                f"suspension, {tones} of the tones at least {_LEAST_GAP:g} Hz apart, {len(levels)} draws",
                "the measured noise",
                f"{np.median(levels):.2f} dB above it in the median, and at most {max(levels):.2f} dB",
                f"transient energy at most {max(transients):.2f} times the steady; {met.sum()} draws meet both goals",
                "1 dB, and 1.21 times",
                bool(met.all()),
            )
        during = (t > 2) & (t < 6.5)
        up = HZ * np.clip(50 + 10 * (t - 2), 50, 95)
        for measured, goal in ((False, 10), (True, 15)):
            rig, cuts = _Rig(data, 1, measured, folder), []
            for sweep in (up, sum(_BAND) - up):
                d = lfilter(data["Bp"], data["Ap"], 0.1 * np.sin(np.cumsum(sweep) * data["dt"])) + noise
                cuts += [_decibels(d[during], rig(d, gain, sweep)[during]) for gain in _GAINS]
            work = f"suspension, a sweep of 10 Hz/s with the frequency {'measured' if measured else 'estimated'}"
            cut = f"cut by {min(cuts):.1f} to {max(cuts):.1f} dB"
            yield Line(work, "no control", cut, "up and down", f"{goal} dB", min(cuts) >= goal)


def adaptive_run() -> Iterator[Line]:
    """`simulate` beside the same loop written out in numpy, for a fundamental with two harmonics."""
    dt, count = 0.005, 20_000

    def problem(frequency: float) -> orb.Problem:
        return orb.Problem.tracking(([0.01, 0.01], [1, -1.9, 0.92]), orb.harmonics(frequency, [1, 0.3, 0.2]), dt=dt)

    design, plant = orb.design_adaptive_regulator(problem(10), (9, 12)), problem(11)
    law, bank, base = design.law, design.law.resonators, design.law.inner
    grid, gains, g = np.linspace(*bank.band, bank.gains.shape[1]), bank.gains[:, :, 0, 0], bank.rate * dt
    references = orb.harmonics(11, [1, 0.3, 0.2])(dt * np.arange(count + 1))

    def by_hand() -> np.ndarray:
        x, z, model, phasors = np.zeros(plant.n), np.zeros(len(base.A)), np.zeros(len(law.A)), np.zeros(3, complex)
        frequency, offset, errors = 10.0, 0.0, np.empty(count + 1)
        for k, r in enumerate(references):
            e = plant.C @ x - r
            d = (e - law.C @ model)[0] / law.scales[0]
            half = g * (d - phasors.real.sum() - offset) / (1 + 3 * g + rules.SLOWEST * g / 2)
            place = (frequency - grid[0]) / (grid[1] - grid[0])
            i = min(int(place), len(grid) - 2)
            a = ((gains[:, i] + (place - i) * (gains[:, i + 1] - gains[:, i])) @ (phasors + half)).real - law.K @ model
            turn = -2 * half * phasors[0].imag / (abs(phasors[0]) ** 2 + 4 * rules.TURN_LIMIT * half**2 + 1e-300)
            frequency = min(max(frequency + bank.locking * bank.rate * turn, grid[0]), grid[-1])
            phasors = (phasors + 2 * half) * np.exp(1j * dt * frequency * bank.multiples)
            u, offset, errors[k] = base.C @ z + base.D @ e + a, offset + rules.SLOWEST * half, e[0]
            x, z, model = plant.A @ x + plant.B @ u, base.A @ z + base.B @ e, law.A @ model + law.B @ a
        return errors

    ours, run = timed(lambda: orb.simulate(orb.closed_loop(plant, design), count * dt, dt))
    theirs, errors = timed(by_hand)
    difference = np.abs(run["plant.e"][1:, 0] - errors[:-1]).max()  # a sample shows the side before its step
    work = f"an adaptive regulator, {count} samples"
    yield speedup(work, "a loop written in numpy", ours, theirs, f"they differ by {difference:.0e}", 1)
