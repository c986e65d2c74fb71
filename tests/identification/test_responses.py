"""Models from frequency responses, and designs that hold on their points. python-control is the reference."""

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io

import orblocks as orb
from orblocks.cli import main
from tests.identification.responses import mode, random_response
from tests.support import SHARED, shared

W = np.geomspace(0.1, 100, 200)
DRIVE = control.tf([4], np.polymul([1, 1, 0], mode(20, 0.02)))
H = DRIVE(1j * W) * np.exp(-0.02j * W)


def assert_is_the_drive(plant):
    assert np.sort_complex(plant.poles(0)) == pytest.approx(np.sort_complex(DRIVE.poles()), rel=0.01, abs=1e-9)
    assert (plant.slopes.item(), plant.delay.item()) == pytest.approx((4, 0.02), rel=0.01)


def test_the_order_and_the_delay_of_an_frd_are_found():
    plant = orb.identify(control.frd(H, W, inputs="torque", outputs="angle"))
    assert_is_the_drive(plant)
    assert (plant.input_names, plant.output_names) == (("torque",), ("angle",))
    assert "a mode at 20 rad/s, damped by 0.02" in str(plant)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_random_responses_are_fitted_through_their_noise_and_outliers(seed):
    measured, true, is_clear, poles, _ = random_response(seed)
    plant = orb.identify(measured)
    assert np.abs(plant.simulated[:, 0, 0] / true - 1)[is_clear].max() < 0.15
    assert len(plant.A) <= len(poles) and (plant.poles(0).real > 0).sum() == (poles.real > 0).sum()


@pytest.mark.slow_except("names0")
@pytest.mark.parametrize(
    "names",
    [
        {"Frequency [Hz]": W / 2 / np.pi, "Magnitude [dB]": 20 * np.log10(abs(H)), "Phase [deg]": np.angle(H, True)},
        {"omega (rad/s)": W, "gain (m/N)": abs(H), "phase (rad)": np.unwrap(np.angle(H))},
        {"freq_kHz": W[::-1] / 2e3 / np.pi, "mag_dB": 20 * np.log10(abs(H[::-1])), "phi/°": np.angle(H[::-1], True)},
    ],
)
def test_a_file_is_read_in_the_units_of_its_names(names, tmp_path):
    pd.DataFrame(names).to_csv(tmp_path / "bode.csv")
    assert_is_the_drive(orb.identify(tmp_path / "bode.csv"))


@pytest.mark.slow
def test_a_complex_vector_of_a_workspace_has_a_magnitude_and_a_phase(tmp_path):
    scipy.io.savemat(tmp_path / "frf.mat", {"w": W, "H": H})
    assert_is_the_drive(orb.identify(tmp_path / "frf.mat", frequency="w [rad/s]", magnitude="abs(H)", phase="angle(H)"))


COLUMNS = {"f": W, "m": 20 * np.log10(abs(H)), "p": np.angle(H)}
NAMES = {"frequency": "f [rad/s]", "magnitude": "m [dB]", "phase": "p [rad]"}


@pytest.mark.parametrize(
    ("columns", "names", "message"),
    [
        ({}, {"frequency": "f"}, r"unit of the frequency 'f' is not known; add \[Hz\] or"),
        ({}, {"magnitude": "m"}, "unit of the magnitude"),
        ({}, {"phase": "p [turns]"}, "unit of the phase"),
        ({}, {"magnitude": "m [abs]"}, "the magnitude is negative"),
        ({}, {"magnitude": None}, "name the columns"),
        ({}, {"dt": 1}, "dt= is not for this frequency response"),
        ({"f": -W}, {}, "row 0: the frequency is missing or negative"),
        ({"f": np.arange(200) % 5}, {}, "only 4 points"),
        ({"p": np.random.default_rng(0).uniform(-np.pi, np.pi, 200)}, {}, "is only noise"),
    ],
)
def test_what_is_no_response_is_refused(columns, names, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.identify(COLUMNS | columns, **NAMES | names)


def test_noise_and_a_wrong_point_are_left_out_but_not_a_resonance_that_rises_from_the_noise():
    w, rng = np.linspace(0.05, 100, 2000), np.random.default_rng(0)
    values = control.tf([1], np.polymul([1, 2, 1], mode(80, 0.0005)))(1j * w)
    values += 2e-3 * (rng.normal(size=len(w)) + 1j * rng.normal(size=len(w)))
    values[0] *= -30
    kept = orb.Problem.tracking(orb.identify(control.frd(values, w))).measured_errors[:, 0]
    assert kept[0] == w[1] and not ((kept > 40) & (kept < 75)).any() and np.abs(kept - 80).min() < 0.05


def on_the_points(controller, values, w):
    """The disk margin, the peak sensitivity and the noise gain of a loop whose controller feeds back e."""
    system = control.ss(*controller, controller.dt or 0)
    K = np.moveaxis(system(np.exp(1j * w * system.dt) if system.dt else 1j * w, squeeze=False), 2, 0)
    K = K[:, :, : values.shape[1]]
    if system.dt:  # the hold
        values = values * (np.exp(-0.5j * w * system.dt) * np.sinc(w * system.dt / 2 / np.pi))[:, None, None]
    S = np.linalg.inv(np.eye(values.shape[2]) - K @ values)
    return 1 / np.abs(S - 0.5).max(), np.abs(S).max(), np.linalg.norm(S @ K, 2, axis=(1, 2)).max()


def without_its_resonance():
    return orb.Problem.tracking(orb.identify(control.frd(H, W), order=2), 1)


@pytest.mark.slow_except("design_pid-None")
@pytest.mark.parametrize("dt", [None, 0.005])
@pytest.mark.parametrize("method", ["design_pid", "design_regulator"])
def test_a_design_uses_its_bounds_on_points_that_the_model_misses(method, dt):
    problem, asked = without_its_resonance(), {"peak_sensitivity": 1.6, "noise_gain": 10, "dt": dt}
    design, blind = (getattr(orb, method)(each, **asked) for each in (problem, problem.replace(measured_errors=None)))
    disk, peak, noise = on_the_points(design.controller, H[:, None, None], W)
    assert 1.57 < peak < 1.601 and noise < 10.01 and on_the_points(blind.controller, H[:, None, None], W)[1] > 1.7
    assert design.margin <= 1.001 * disk and design.peak_sensitivity >= 0.999 * peak
    assert design.noise_gain >= 0.999 * noise and "200 from 0.1 to 100 rad/s" in str(design)


def test_a_loop_that_is_unstable_only_on_the_points_has_no_margin():
    problem, controller = without_its_resonance(), control.tf([2, 1], [0.005, 1])
    assert control.feedback(controller * DRIVE * control.tf(*control.pade(0.02, 5))).poles().real.max() > 0
    assert orb.margins(-controller, problem.replace(measured_errors=None)).stable
    assert "stable on the model, but not on these" in str(orb.margins(-controller, problem))


@pytest.mark.slow
def test_several_inputs_and_outputs():
    true = control.tf([[[2], [1]], [[-1], [3]]], [[[5, 1], [8, 1]], [[3, 1], [4, 4, 1]]])
    w, rng = np.geomspace(0.01, 20, 150), np.random.default_rng(0)
    values = true(1j * w) * np.exp(-0.2j * w) * (1 + 0.02 * rng.normal(size=(2, 2, 150)))
    plant = orb.identify(control.frd(values, w))
    assert np.allclose(plant.gains, true.dcgain(), rtol=0.02) and np.allclose(plant.delay, 0.2, rtol=0.05)
    design = orb.design_pid(orb.Problem.tracking(plant, [1, 0]), noise_gain=5)
    assert on_the_points(design.controller, np.moveaxis(values, 2, 0), w)[2] == pytest.approx(5, rel=2e-3)
    measured, K = design.loop.margins.measured, control.ss(*design.controller)(1j * w)[:, :2]
    wanted = np.linalg.inv(np.eye(2) - np.einsum("ijf,jkf->fik", values, K))
    assert np.allclose(measured("sensors"), wanted[np.isin(w, measured.frequencies)], atol=1e-6)


@pytest.mark.parametrize("ending", [".mat", ".npz", ".json", ".toml"])
def test_files_and_copies_keep_the_points(ending, tmp_path):
    rows = np.column_stack([np.arange(1.0, 6001), np.full((6000, 2), 0.1)])
    problem = orb.Problem.tracking((-1, 1, 1), 1, measured_errors=rows)
    orb.save(problem, tmp_path / f"p{ending}")
    orb.save(orb.design_robust_regulator(problem), tmp_path / f"d{ending}")
    copies = orb.load(tmp_path / f"p{ending}", reference=2), orb.load_design(tmp_path / f"d{ending}").problem
    assert all(np.array_equal(each.measured_errors, rows) for each in (*copies, problem.replace(B=2)))
    assert problem.replace(B=[[1, 1]]).measured_errors is None
    with pytest.raises(orb.ModelError, match="must be positive, and must increase"):
        problem.replace(measured_errors=rows[::-1])


def test_the_plots_show_the_points():
    problem = without_its_resonance()
    design = orb.design_robust_regulator(problem, settling_time=20)
    study = orb.compare({"robust": design}, T=5)
    figures = [orb.margins(design).figure(), *map(study.figure, ("bode", "nyquist", "sensitivities"))]
    for figure in (*figures, orb.identify(control.frd(H, W)).figure()):
        assert [len(line.get_xdata()) for line in figure.axes[0].lines if line.get_marker() == "."] == [200]


@pytest.mark.slow
def test_a_measured_drive_gets_under_half_the_peak_of_the_controller_that_ran_on_it(tmp_path, monkeypatch):
    """That controller had a peak sensitivity of 1.751, a noise gain of 15.08, and a peak of 6.19 in P S."""
    shared("benchmark/puma.json")
    monkeypatch.chdir(tmp_path)
    file = SHARED / "logs" / "two_mass_response.csv"
    assert main(["identify", str(file), "--out", "drive.toml"]) == 0
    flags = "--step --peak-sensitivity 1.751 --noise-gain 15.08 --out regulator.json"
    assert main(["design", "drive.toml", *flags.split()]) == 0
    f, magnitude, phase = pd.read_csv(file).to_numpy()[1:400].T
    w, values = 2 * np.pi * f, 10 ** (magnitude / 20) * np.exp(1j * np.radians(phase))
    design = orb.load_design("regulator.json")
    S = 1 / (1 - orb.to_control(design)(1j * w) * values)
    _, peak, noise = on_the_points(design.controller, values[:, None, None], w)
    assert peak <= 1.751 and noise <= 15.08 * 1.0001
    assert np.abs(values * S).max() < 6.19 / 2
