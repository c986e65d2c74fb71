"""Every number of a row, against closed forms and against integration that shares no code with ours."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import orblocks as orb
from orblocks.analysis.closed_loop import response
from orblocks.study.metrics import COLUMNS

seeds = given(st.integers(0, 2**32 - 1))
quick = settings(max_examples=12, deadline=None, derandomize=True)
LAG = orb.Problem.tracking((-1, 1, 1), 1)
SECOND = ([[0, 1], [-2, -3]], [0, 1], [1, 0])
NUMBERS = [key for key in COLUMNS if key not in ("stable", "note")]


def row_of(design, plant=None, **more):
    (row,) = orb.compare({"d": design}, plant, **more)
    return row


def assert_row(row, rel=1e-3, **wanted):
    assert {key: row[key] for key in wanted} == pytest.approx(wanted, rel=rel, abs=0, nan_ok=True), row["note"]


def of_samples(t, e, u):
    """The metrics of one output and one input, by their definitions."""
    return {
        "peak_error": abs(e).max(),
        "rms_error": np.sqrt(np.trapezoid(e**2, t) / np.ptp(t)),
        "peak_input": abs(u).max(),
        "input_energy": np.trapezoid(u**2, t),
        "settling_time": t[abs(e) > 0.02 * abs(e).max()][-1] - t[0],
        "overshoot": max(-e / e[0]) if max(-e / e[0]) > 1e-6 else 0,
    }


@pytest.mark.parametrize("dt", [1e-3, 4])
def test_a_lag_in_closed_form(dt):
    # u = -x + 2 w, so e = -exp(-2 t) and u = 1 + exp(-2 t). The loop gain is 1 / (s + 1).
    row = row_of(orb.design_feedforward(LAG, K=1), T=10, dt=dt, Qx=3, Ru=2)
    energy, states = 2 * (10 + 1 + 1 / 4), 3 * (10 - 1 + 1 / 4)
    assert_row(row, 1e-8, slowest_pole=-2, peak_error=1, rms_error=40**-0.5, peak_input=2, input_energy=energy)
    assert_row(row, 1e-5, cost=(energy + states) / 2, settling_time=np.log(50) / 2, overshoot=0, steady_error=0)
    assert_row(row, margin=2, error_gain=0, saturated_time=np.nan)


@quick
@seeds
def test_stiff_loops_in_any_unit_of_time(seed):
    rng = np.random.default_rng(seed)
    unit, spread = 10.0 ** rng.uniform(-4, 3), 10.0 ** rng.uniform(1, 8)
    slow, fast = unit, unit * spread
    problem = orb.Problem.tracking(([[0, 1], [0, 0]], [0, 1], [1, 0]), 1)
    law = orb.RegulatorFF(K=[slow * fast, slow + fast], L=slow * fast)
    T = rng.uniform(1, 30) / slow
    row = row_of(law, problem, T=T, dt=T / rng.integers(1, 50))
    t = np.concatenate([[0], np.geomspace(1e-4 / fast, T, 100_000)])
    e = (slow * np.exp(-fast * t) - fast * np.exp(-slow * t)) / (fast - slow)
    u = slow * fast * (fast * np.exp(-fast * t) - slow * np.exp(-slow * t)) / (fast - slow)
    assert_row(row, **of_samples(t, e, u) | {"settling_time": np.log(50 * fast / (fast - slow)) / slow})


@pytest.mark.slow
@quick
@seeds
def test_a_saturating_loop_with_a_change_against_solve_ivp(seed):
    rng = np.random.default_rng(seed)
    limit, kp, ki, change = rng.uniform(2.3, 3), rng.uniform(4, 9), rng.uniform(2, 5), rng.choice([0, 14.3])
    problem = orb.Problem.tracking(SECOND, -0.5 + orb.constant(1.5).starting(change), limits=limit)
    row = row_of((0, 1, -ki, -kp), problem, T=change + 25, dt=rng.choice([0.01, 5]))

    def command(z, r):
        return -ki * z[2] - kp * (z[0] - r)

    def run(z, r, t):
        def rate(_, z):
            return [z[1], np.clip(command(z, r), -limit, limit) - 2 * z[0] - 3 * z[1], z[0] - r]

        return solve_ivp(rate, t[[0, -1]], z, t_eval=t, rtol=1e-9, atol=1e-11, method="DOP853").y

    t = np.linspace(0, 25, 100_001)
    z = run(run(np.zeros(3), -0.5, np.array([0, change]))[:, -1] if change else np.zeros(3), 1, t)
    assert_row(row, **of_samples(t, z[0] - 1, np.clip(command(z, 1), -limit, limit)), steady_error=0)
    assert_row(row, saturated_time=25 * np.mean(abs(command(z, 1)) > limit))
    assert_row(row, 1e-9, slowest_pole=np.roots([1, 3, 2 + kp, ki]).real.max())


@quick
@seeds
def test_a_sampled_and_clipped_loop_between_its_ticks(seed):
    import control

    rng = np.random.default_rng(seed)
    tick, limit, gain = 0.4, rng.choice([1.02, 9]), rng.uniform(0.5, 0.8)
    A, B = np.array([[0, 1], [-(k := rng.uniform(60, 200)), -3]]), np.array([[0], [k]])
    problem = orb.Problem.tracking((A, B, [1, 0]), 1, limits=limit)
    row = row_of(control.ss(1, 1, -gain / 2, -0.1, tick), problem, T=100 * tick, dt=rng.choice([tick, 7]))
    times = np.linspace(0, tick, 401)
    steps = scipy.linalg.expm(np.block([[A, B], [np.zeros((1, 3))]]) * times[:, None, None])
    x, z, e, u = np.zeros(2), 0, [], []
    for _ in range(100):
        held = np.clip(-gain / 2 * z - 0.1 * (x[0] - 1), -limit, limit)
        z, rows = z + x[0] - 1, steps @ [*x, held]
        x, e, u = rows[-1, :2], [*e, rows[:, 0] - 1], [*u, np.full(401, held)]
    t = (tick * np.arange(100)[:, None] + times).ravel()
    assert_row(row, **of_samples(t, np.concatenate(e), np.concatenate(u)), steady_error=0)


def test_the_steady_error_between_the_ticks():
    import control

    # The loop is right at each tick. Between them the output runs along the chord of the sine.
    tick, turn = 0.5, 2 * np.cos(0.5)
    problem = orb.Problem.tracking((0, 1, 1), orb.sinusoid(1))
    deadbeat = control.tf(-np.polysub([1, 0, 0, 0], np.polymul([1, -1], [1, -turn, 1])) / tick, [1, -turn, 1], tick)
    row = row_of(deadbeat, problem)
    assert_row(row, steady_error=1 - np.cos(tick / 2), error_gain=1 - np.cos(tick / 2))
    assert row["margin"] > 0


@pytest.mark.parametrize(
    ("signal", "wanted"),
    [
        (orb.sinusoid(50) - orb.sinusoid(50.001), 1),
        (orb.sinusoid(1e-3) + orb.sinusoid(500, 0.1), 1 / 3 + 0.05),
        (orb.ramp(1), np.inf),
    ],
    ids=["beat", "slow beside fast", "ramp"],
)
def test_the_steady_error_is_the_supremum_over_all_time(signal, wanted):
    problem = orb.Problem.tracking((-1, 1, 1), signal)
    row = row_of(orb.design_feedforward(problem, K=1), problem.replace(B=0.5), T=1)
    assert_row(row, steady_error=wanted, settling_time=np.nan)
    assert row["stable"]
    assert row["note"]


def test_a_specification_is_measured_as_the_table_measures_it():
    problem = orb.Problem.tracking(SECOND, 2 + orb.constant(-1).starting(1.5), orb.sinusoid(3, 0.1))
    design = orb.design_robust_regulator(problem)
    found = response(problem, design.controller)
    for T in (1.6, 50):
        assert_row(row_of(design, T=T), 1e-5, settling_time=found.settling_time, overshoot=found.overshoot)


def test_a_late_step_gives_the_row_of_an_early_one():
    late = orb.Problem.tracking(SECOND, orb.constant(1).starting(7), limits=2.5)
    early = orb.Problem.tracking(SECOND, 1, limits=2.5)
    study = orb.compare({"d": (0, 1, -4, -6)}, late, T=27)
    assert_row(study.rows[0], 1e-5, **{key: row_of((0, 1, -4, -6), early, T=20)[key] for key in NUMBERS})
    assert "last change" in str(study)
    assert 10 < orb.compare({"d": (0, 1, -4, -6)}, late).setup.T < 40


def test_rounding_is_zero():
    problem = orb.Problem.tracking(([[0, 1], [-2.3, -3.1]], [0.1, 0.7], [1, 0.3]), disturbance=orb.sinusoid(1.7) + 1.1)
    study = orb.compare({"d": orb.design_feedforward(problem)})
    assert_row(study.rows[0], peak_error=0, rms_error=0, steady_error=0, error_gain=0, settling_time=0)
    assert "e-1" not in str(study)


def test_a_signal_that_outgrows_the_digits():
    problem = orb.Problem.tracking(SECOND, orb.exponential(0.7))
    design = orb.design_robust_regulator(problem)
    short, long = row_of(design, T=10), row_of(design, T=100)
    assert_row(long, peak_error=short["peak_error"], settling_time=short["settling_time"], rms_error=np.nan)
    assert "shorten T" in long["note"]


def test_the_gain_from_w_needs_an_exosystem():
    def wire(problem, design):
        bd = orb.simulator().blockdiagram()
        w, plant, law = bd.STEP(2, off=1.0, on=3.0), bd.PLANT(problem, name="plant"), design.block(bd)
        for source, sink in [(w, plant.w), (w, law.w), (plant.x, law.x), (law.u, plant.u)]:
            bd.connect(source, sink)
        return bd

    row = row_of(orb.design_feedforward(LAG, K=1), LAG.replace(B=0.5), T=5, wire=wire)
    assert_row(row, steady_error=1, error_gain=np.nan, margin=2)


@pytest.mark.parametrize("gain", [1.0, 2.0])
def test_the_margin_is_that_of_the_loop_that_was_run(gain):
    def wire(problem, design):
        bd = orb.simulator().blockdiagram()
        plant, controller, more = bd.PLANT(problem, name="plant"), design.block(bd), bd.GAIN(gain)
        for source, sink in [(bd.EXOSYSTEM(problem), plant.w), (plant.e, controller), (controller, more)]:
            bd.connect(source, sink)
        bd.connect(more, plant.u)
        return bd

    design, weak = orb.design_robust_regulator(LAG), LAG.replace(B=0.7)
    assert_row(row_of(design, weak, wire=wire), margin=orb.margins(design, LAG.replace(B=0.7 * gain)).disk)


def test_the_states_of_a_delay_cost_nothing():
    problem = orb.Problem.tracking((-1, 1, 1), 1, delay=0.1)
    study = orb.compare({"d": (0, 1, -0.5, 0)}, problem, T=20, dt=0.001, Qx=[2], Ru=0)
    run = study.runs["d", "nominal"]
    assert_row(study.rows[0], cost=np.trapezoid(run["plant.x"][:, 0] ** 2, run.t))


@pytest.mark.parametrize("noise", [1e-9, 1e-3, 1.0])
def test_noise_is_parted_from_the_transient(noise):
    problem, T = LAG.replace(noise=noise), 12
    noisy, quiet = (orb.compare({"d": (0, 1, -1, -1)}, plant, T=T, dt=1e-3) for plant in (problem, LAG))
    (run,), (plain,), (row,) = noisy.runs.values(), quiet.runs.values(), noisy
    wanted = abs(run["plant.e"] - plain["plant.e"])[run.t >= 0.8 * T].max()
    assert_row(row, 1e-2, steady_error=wanted, slowest_pole=-1)
    assert_row(row, 2e-2, settling_time=np.log(50) if noise < 1 else np.nan)
    assert_row(row_of((0, 1, -1, -1), problem, T=T, dt=3), 1e-4, **{key: row[key] for key in NUMBERS})
    assert ("without noise it settles in 3.912" in row["note"]) == (noise == 1)


def test_a_signal_that_overflows_does_not_make_the_loop_unstable():
    design = orb.design_feedforward(orb.Problem.tracking((-1, 1, 1), orb.exponential(50)), K=0)
    assert row_of(design, T=100)["status"] == "failed"
    assert_row(row_of(design), settling_time=np.log(50), peak_error=1, steady_error=0)


@pytest.mark.slow
@settings(max_examples=30, deadline=None, derandomize=True)
@seeds
def test_a_robust_regulator_leaves_no_error_in_any_units(seed):
    rng = np.random.default_rng(seed)
    unit, d = 10.0 ** rng.uniform(-5, 5), 10.0 ** rng.uniform(-3, 3, 2)
    A, B = np.array([[-1, 0.3], [0.2, -2]]), np.array([[1, 0.2], [-0.3, 1]])
    signals = [None, 1, orb.ramp(unit), orb.sinusoid(unit) + orb.exponential(-unit), orb.polynomial([0, 0, unit**2])]
    r, v = ([signals[k] for k in rng.integers(1 - i, 5, 2)] for i in (0, 1))
    problem = orb.Problem.tracking((unit * A * d[:, None] / d, unit * B * d[:, None], np.diag(1 / d)), r, v)
    # Three integrators and a resonator on each error, with small gains.
    s = np.poly1d([1, 0])
    numerator, denominator = -3 * (s + 0.1) ** 3 * (s + 1) ** 2, s**3 * (s**2 + 1)
    a, b, c, direct = scipy.signal.tf2ss(numerator, denominator)
    controller = tuple(np.kron(np.eye(2), M) for M in (unit * a, unit * b, c, direct))
    study = orb.compare({"d": controller}, problem.replace(B=0.9 * problem.B), T=300 / unit, dt=0.003 / unit)
    (row,), (run,) = study, study.runs.values()
    e = np.linalg.norm(run["plant.e"], axis=1)
    assert_row(row, steady_error=0, error_gain=0, peak_error=e.max(), rms_error=np.sqrt(np.trapezoid(e**2) / len(e)))
    assert row["settling_time"] == pytest.approx(run.t[e > 0.02 * e.max()][-1], abs=0.003 / unit)


def test_a_loop_that_rounding_moves_gets_a_note():
    # Eight poles at -1 in coordinates that are nearly dependent.
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(8, 8)))[0] for _ in "UV")
    notes = []
    for spread in np.geomspace(1e5, 1e9, 25):
        T = U * np.geomspace(1, spread, 8) @ V
        A = T @ (np.eye(8, k=-1) - np.eye(8)) @ np.linalg.inv(T)
        row = row_of((0, 1, -0.05, 0), orb.Problem.tracking((A, T[:, 0], np.linalg.inv(T)[-1]), 0, 1), T=100)
        notes += [row["note"]] if row["stable"] else []
        assert "ill-conditioned" not in row["note"] or spread > 1e5
    assert any("ill-conditioned" in note for note in notes)


@pytest.mark.parametrize("T", [2, 9])
def test_a_change_that_the_run_does_not_follow_does_not_count(T):
    problem = orb.Problem.tracking((-1, 1, 1), 1 + orb.constant(3).starting(9), limits=5)
    assert_row(row_of(orb.design_feedforward(LAG, K=1), problem, T=T), settling_time=np.log(50) / 2, peak_error=1)


def test_the_error_gain_of_a_discrete_plant_is_that_of_its_steady_state():
    """y[k + 1] = y[k] / 2 + u[k] has the gain 2. With 20 % more, the feedforward's error is 20 % of the reference."""
    problem = orb.Problem.tracking(([1], [1, -0.5]), 1, dt=0.1)
    designs = {"open": orb.design_feedforward(problem, K=[[0]]), "robust": orb.design_robust_regulator(problem)}
    rows = orb.compare(designs, {"stronger": problem.replace(B=1.2 * problem.B)}).rows
    assert [row["error_gain"] for row in rows] == pytest.approx([0.2, 0])


@pytest.mark.slow
def test_a_sampled_loop_that_ends_with_an_input_at_its_limit_has_no_error_gain():
    problem = orb.Problem.tracking(([[-1]], [[1, 1]], [[1]]), 1, limits=[0.2, 2])
    design = orb.design_robust_regulator(problem).reallocated().sampled(0.05)
    (row,) = orb.compare({"shared": design}).rows
    assert row["steady_error"] < 1e-9
    assert np.isnan(row["error_gain"])


@pytest.mark.parametrize("latency", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_a_load_on_a_sampled_servo_that_has_come_to_rest(seed, latency):
    """The held input is then zero but for rounding, and stays so for the latency. That must not set its scale."""
    rng, dt, late = np.random.default_rng(seed), 0.125, 250
    plant = np.diag([0, -rng.uniform(0.5, 3)]), rng.normal(size=2), rng.normal(size=2)
    problem = orb.Problem.tracking(plant, rng.uniform(1, 5), orb.constant(0.1).starting(late))
    design = orb.design_robust_regulator(problem, settling_time=15).sampled(dt, latency)
    run = orb.simulate(orb.closed_loop(problem, design), late + 60, dt / 16)
    t, e = run.t[run.t >= late] - late, np.abs(run["plant.e"][run.t >= late, 0])
    assert_row(row_of(design, T=late + 30), settling_time=t[e > 0.02 * e.max()][-1], peak_error=e.max())
