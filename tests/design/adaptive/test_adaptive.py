"""The adaptive regulator: in simulation, in C, and on the benchmark's rig."""

import functools
import pickle

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import orblocks as orb
from orblocks.cli import main
from tests.codegen.compiled import Compiled
from tests.plants import grid_inverter
from tests.problems import BAND, SHAKEN_LAG, VIBRATIONS, tone
from tests.support import shared
from tests.tuned import saved

HZ = 2 * np.pi


@functools.cache
def designed(name, measured=False):
    return orb.design_adaptive_regulator(
        VIBRATIONS[name](10.0), BAND, measured=measured, dt=0.02 if "dis" in name else 0.005
    )


def late(run, name="plant.e", last=2.0):
    return np.abs(run[name][run.t > run.t[-1] - last]).max()


@pytest.mark.slow_except("a lag", "discrete*")
@pytest.mark.parametrize("name", VIBRATIONS)
def test_it_finds_a_frequency_that_it_was_not_told(name):
    design, problem = designed(name), VIBRATIONS[name](12.5)
    run = orb.simulate(orb.closed_loop(problem, design), 70, 0.02)
    assert late(run) < 1e-3 * np.abs(run["plant.e"]).max()
    assert run["law.frequency" if "feedthrough" in name else "controller.frequency"][-1] == pytest.approx(12.5, 1e-4)
    assert design.margin >= 0.5


@pytest.mark.slow
def test_exact_stepping_agrees_with_integration():
    problem = VIBRATIONS["limits"](12.5).replace(noise=0.01, changes=[(0.7013, [1, 0, 0])])
    exact, integrated = (
        orb.simulate(orb.closed_loop(problem, saved("adaptive, limits")), 1.5, 0.0037, method=method)
        for method in ("exact", "ode")
    )
    assert np.abs(exact["plant.u"]).max() == 3
    for name in exact:
        assert exact[name] == pytest.approx(integrated[name], abs=1e-5), name


@pytest.mark.slow
def test_the_margin_is_that_of_python_control_at_the_worst_frequency():
    design = designed("a lag")
    plant = control.tf(*SHAKEN_LAG).sample(0.005)

    def margin(frequency):
        law = design.law.frozen_at((np.array([frequency]), design.law.resonators.first_rates))
        z = np.exp(0.005j * np.arange(0.0013, 60, 0.005))
        return 1 / np.abs(1 / (1 - plant(z) * control.ss(*law, 0.005)(z)) - 0.5).max()

    assert design.margin == pytest.approx(min(map(margin, np.linspace(*BAND, 13))), rel=2e-3)
    assert orb.margins(design).disk == pytest.approx(design.margin) and "frozen" in repr(orb.margins(design))
    assert orb.design_adaptive_regulator(design.problem, BAND, margin=1.9).rate < design.rate


@pytest.mark.slow
def test_the_noise_gain_is_the_largest_over_the_band():
    """Where a tone is cancelled, the gain from the sensor to the input is the plant's inverse."""
    design = designed("a lag")
    inverse = 1 / abs(control.tf(*SHAKEN_LAG)(1j * BAND[1]))
    row = orb.compare({"adaptive": design}, design.problem).rows[0]
    assert inverse <= row["noise_gain"] == orb.margins(design).noise_gain
    assert row["peak_sensitivity"] == orb.margins(design).peak_sensitivity
    resonant = orb.Problem.tracking(([400], [1, 12, 400]), disturbance=orb.sinusoid(50))
    design = orb.design_adaptive_regulator(resonant, (40, 70))  # its margin is least at the other end
    assert orb.margins(design).noise_gain >= abs(400 - 70**2 + 12 * 70j) / 400
    assert orb.compare({"adaptive": design}, resonant).rows[0]["noise_gain"] == orb.margins(design).noise_gain


@pytest.mark.slow
def test_a_set_holds_between_its_corners():
    def build(delay=0.1):
        return orb.Problem.tracking((-5, 5, 1), disturbance=tone(), delay=delay)

    alone = orb.design_adaptive_regulator(build(), BAND, dt=0.01)
    design = orb.design_adaptive_regulator(orb.PlantSet(build, delay=(0.03, 0.17)), BAND, dt=0.01)
    assert min(orb.margins(design, build(delay)).disk for delay in (0.03, 0.05, 0.15, 0.17)) >= design.margin >= 0.5
    # A phase error of 64° leaves a margin under 0.5 at any rate, so that little is gained by slowing down.
    with pytest.warns(orb.MarginWarning, match="margin is only"):
        wide = orb.design_adaptive_regulator([build(0.1), build(0.18)], BAND, dt=0.01)
    assert wide.rate > 0.3 * alone.rate
    with pytest.raises(orb.DesignError, match=r"was not found.*90°"):
        orb.design_adaptive_regulator([build(0.1), build(0.35)], BAND, dt=0.01)


@pytest.mark.slow
def test_the_estimate_locks_on_a_plant_that_is_weaker_and_later_than_the_model():
    def build(gain, delay, frequency=10):
        return orb.Problem.tracking((-5, 5 * gain, 1), disturbance=tone(frequency), delay=delay)

    design = orb.design_adaptive_regulator([build(1, 0.02), build(0.25, 0.095)], BAND, dt=0.01)
    run = orb.simulate(orb.closed_loop(build(0.25, 0.095, 13.8), design), 400, 0.05)
    assert late(run, last=30) < 1e-3 * np.abs(run["plant.e"]).max()


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("measured", [False, True])
def test_a_frequency_may_step_or_sweep(measured):
    course = orb.table([0, 30, 30.001, 60, 100], [9, 9, 13, 13, 11])
    design = designed("a lag", measured)
    run = orb.simulate(orb.closed_loop(design.problem, design, frequency=course), 130, 0.01)
    phase = np.append(0, np.cumsum(course(np.arange(0.0025, 130, 0.005)) * 0.005))[::2]
    assert run["plant.w"][:, 0] == pytest.approx(np.sin(phase + 0.3), abs=1e-6)
    assert np.interp([29, 59, 90, 130], run.t, run["controller.frequency"][:, 0]) == pytest.approx(
        [9, 13, 11.5, 11], abs=0.1
    )
    assert late(run) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("event", ["vanishes", "meet", "leaves"])
def test_it_stays_bounded_and_quiet(event):
    second = tone(13) - orb.sinusoid(13, 1, 0.3 + 13 * 100).starting(100) * (event == "vanishes")
    problem = orb.Problem.tracking(SHAKEN_LAG, disturbance=tone(9) + second, noise=1e-4)
    course = orb.table([100, 140], [13, {"vanishes": 13, "meet": 9, "leaves": 20}[event]])
    run = orb.simulate(orb.closed_loop(problem, saved("adaptive, two tones"), frequency=[9, course]), 300, 0.02)
    uncontrolled = abs(control.tf(*SHAKEN_LAG)(20j))
    assert late(run, last=20) < (1.5 * uncontrolled if event == "leaves" else 1e-3)
    assert np.abs(run["plant.u"]).max() < 3


@pytest.mark.slow
def test_a_band_that_holds_a_harmonic_draws_a_warning_whose_remedies_work():
    problem = orb.Problem.tracking(([50], [1, 50]), disturbance=orb.harmonics(20, {1: 1, 2: 0.3}))
    with pytest.warns(orb.DesignWarning, match="harmonic 2 .* 20 rad/s.*measured=True"):
        orb.design_adaptive_regulator(problem, (10, 40))
    for band, measured in [((10, 40), True), ((10.4, 20), False)]:
        design = orb.design_adaptive_regulator(problem, band, measured=measured)
        run = orb.simulate(orb.closed_loop(problem, design, frequency=10.5), T=60, dt=0.01)
        assert abs(run["plant.e"][-500:]).max() < 1e-4


@pytest.mark.slow
def test_a_tone_beyond_the_limits_winds_nothing_up():
    burst = 20 * (tone() - orb.sinusoid(10, 1, 0.3 + 10 * 60).starting(60))
    problem = orb.Problem.tracking(SHAKEN_LAG, disturbance=tone() + burst, limits=2)
    run = orb.simulate(orb.closed_loop(problem, orb.design_adaptive_regulator(problem, BAND)), 100, 0.01)
    assert np.abs(run["plant.u"]).max() == 2 and late(run, last=10) < 1e-3


@pytest.mark.parametrize(
    ("problem", "arguments", "message"),
    [
        (orb.Problem.tracking(([1, 0, 144], [1, 3, 3, 1]), tone()), {}, r"zero of the plant at 12 rad/s"),
        (
            orb.Problem.tracking(([1, 0, 729], [1, 3, 3, 1]), orb.harmonics(10, [1, 0, 1])),
            {},
            r"harmonic 2 .* 27 rad/s",
        ),
        (VIBRATIONS["a lag"](10), {"dt": 0.25}, r"half the sampling rate, 12.566 rad/s"),
        (VIBRATIONS["a lag"](63), {}, r"63 rad/s .* outside the band .* in rad/s"),
        (VIBRATIONS["a lag"](10), {"band": (14, 8)}, r"0 < low < high"),
        (VIBRATIONS["a lag"](10), {"tones": 0}, r"tones"),
    ],
)
def test_what_cannot_work_is_refused(problem, arguments, message):
    with pytest.raises((orb.DesignError, orb.ModelError), match=message):
        orb.design_adaptive_regulator(problem, **{"band": BAND} | arguments)


@pytest.mark.slow_except(".json")
@pytest.mark.parametrize("ending", [".mat", ".npz", ".json", ".toml"])
def test_a_saved_design_is_the_same_regulator(ending, tmp_path):
    design = saved("adaptive, limits")
    orb.save(design, tmp_path / f"d{ending}")
    for copy in (orb.load_design(tmp_path / f"d{ending}"), pickle.loads(pickle.dumps(design))):
        assert repr(copy) == repr(design)
        first, second = (orb.simulate(orb.closed_loop(design.problem, each), 2)["plant.u"] for each in (design, copy))
        assert np.array_equal(first, second)


def test_it_is_a_row_beside_a_fixed_regulator_and_a_method_of_the_command_line(tmp_path, capsys):
    design = designed("a lag")
    study = orb.compare({"adaptive": design, "fixed": orb.design_regulator(design.problem)}, VIBRATIONS["a lag"](12.5))
    adaptive, fixed = study.rows
    assert adaptive["status"] == "ok" and adaptive["steady_error"] < 1e-3 * fixed["steady_error"]
    assert adaptive["margin"] == pytest.approx(design.margin)
    assert "Adaptive regulator" in study.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert design.sampled(0.01, 1).law.inner.latency == 1

    orb.save(design.problem, tmp_path / "plant.toml")
    flags = ["design", str(tmp_path / "plant.toml"), "--method", "adaptive", "--dt", "0.01"]
    assert main([*flags, "--band", "8:14", "--tones", "2", "--measured", "--out", str(tmp_path / "r.c")]) == 0
    assert "R_READINGS 3 " in (tmp_path / "r.h").read_text()
    assert main(flags) == 2 and "needs --band" in capsys.readouterr().err


@pytest.mark.slow
def test_the_inverter_holds_its_current_on_any_grid():
    plants = orb.PlantSet(grid_inverter, grid=(0, 5e-3))
    design = orb.design_adaptive_regulator(plants, (49 * HZ, 51 * HZ), dt=1e-4, latency=1)
    assert design.control_law.inputs == ("e",)
    for grid, hertz in ((0, 49), (0, 51), (5e-3, 49), (5e-3, 51), (1.2e-3, 50.37)):
        run = orb.simulate(orb.closed_loop(grid_inverter(grid, hertz), design), 0.8, 3e-5)
        assert late(run, last=0.3) < 0.005 * 20


@pytest.mark.slow
def test_the_suspension_benchmark_through_the_compiled_code(tmp_path):
    rig = shared("benchmark/suspension.json")
    dt, noise, t = rig["dt"], np.array(rig["noise"]), rig["dt"] * np.arange(len(rig["noise"]))
    problem = orb.Problem.tracking((rig["B"][1:], [*rig["A"], 0, 0, 0]), dt=dt)

    @functools.cache
    def design(tones, measured):
        return orb.design_adaptive_regulator(problem, (50 * HZ, 95 * HZ), tones, measured)

    def loop(d, gain, tones, measured=None):
        code, y = Compiled(design(tones, measured is not None), tmp_path, "float"), d + noise
        state, u = np.zeros(len(rig["B"]) - 2), [0.0]
        for k in range(len(y)):
            moved, state = lfilter(rig["B"][1:], rig["A"], u, zi=state)
            y[k] += gain * moved[0]
            u = code([y[k]] if measured is None else [y[k], measured[k]])
        return y

    for hertz, gain in (
        ([95], 1.25),
        ([50], 0.8),
        ([55, 75], 1.25),
        ([62, 66], 0.8),
        ([50, 72, 95], 1.25),
        ([60, 65, 70], 0.8),
    ):
        y = loop(lfilter(rig["Bp"], rig["Ap"], 0.1 * np.sin(HZ * np.outer(t, hertz)).sum(axis=1)), gain, len(hertz))
        steady = np.mean(y[t >= 9] ** 2)
        assert 10 * np.log10(steady / np.mean(noise[t >= 9] ** 2)) < 1, hertz
        assert np.mean(y[(t >= 2) & (t < 5)] ** 2) < 1.21 * steady, hertz
    sweep, during = HZ * np.clip(50 + 10 * (t - 2), 50, 95), (t > 2) & (t < 6.5)
    d = lfilter(rig["Bp"], rig["Ap"], 0.1 * np.sin(np.cumsum(sweep) * dt))
    for measured, decibels in ((None, 10), (sweep, 15)):
        assert 10 * np.log10(np.mean(d[during] ** 2) / np.mean(loop(d, 0.8, 1, measured)[during] ** 2)) > decibels
