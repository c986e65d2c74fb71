"""Discrete-time plants, against python-control and against the difference equations themselves."""

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
from hypothesis import given, settings

import orblocks as orb
from orblocks.cli import main
from orblocks.design.registry import METHODS
from tests.codegen.compiled import Compiled
from tests.support import assert_close, assert_same_set, seeds

DT = 0.1
ARX = [0.1, 0.06], np.poly([0.9, -0.3])
SIGNALS = 1 + orb.sinusoid(1.0), orb.constant(0.5).starting(3.03)
DISCRETE = ["feedforward", "observer", "robust", "low-gain", "auto", "pid"]
PLANTS = {
    "a negative pole": orb.Problem.tracking(ARX, *SIGNALS, dt=DT),
    "a delay": orb.Problem.tracking(ARX, *SIGNALS, dt=DT, delay=4),
    "poles at zero": orb.Problem.tracking(([1, 0.5], [1, 0, 0]), *SIGNALS, dt=DT),
    "feedthrough": orb.Problem.tracking(([0.2, 0.1], [1, -0.8]), *SIGNALS, dt=DT),
    "limits": orb.Problem.tracking(ARX, 1, dt=DT, delay=1, limits=0.9),
    "feedthrough and limits": orb.Problem.tracking(([0.2, 0.1], [1, -0.8]), 1, dt=DT, limits=orb.between(0.1, 0.7)),
    "two loops": orb.Problem.tracking(
        (np.diag([0.9, -0.5, 0.7]), [[0.1, 0], [0.3, 0.5], [0, 0.2]], [[1, 0.2, 0], [0.3, 0, 1]]),
        [1, -1],
        dt=DT,
        delay=[[1, 3], [2, 0]],
    ),
}


def by_recursion(problem, step, samples, latency=0, reads=("e",)):
    """e and u at the samples. `step` takes the readings, and returns the command."""
    x, low = problem.x0, np.zeros(problem.m)
    low = low if problem.limits is None else np.clip(low, problem.limits.lower, problem.limits.upper)
    waiting, errors, inputs = [low] * latency, [], []
    for k in range(samples):
        starts = [(0.0, problem.w0), *(change for change in problem.changes if change[0] <= (k + 1e-6) * problem.dt)]
        w = sum(scipy.linalg.expm(problem.S * (k * problem.dt - time)) @ change for time, change in starts)
        e = problem.C @ x + problem.Q @ w + (problem.D @ waiting[0] if latency else 0)
        signals = {"e": e, "y": e, "x": x, "w": w, "r": problem.R @ w}
        waiting.append(step(np.concatenate([signals[name] for name in reads])))
        u = waiting.pop(0)
        errors.append(problem.C @ x + problem.D @ u + problem.Q @ w)
        inputs.append(u)
        x = problem.A @ x + problem.B @ u + problem.P @ w
    return np.array(errors), np.array(inputs)


@pytest.mark.slow_except("robust-poles at zero")
@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("method", DISCRETE)
def test_the_c_code_the_diagram_and_the_table_agree_and_regulate(method, plant, tmp_path):
    problem = PLANTS[plant]
    orb.save(METHODS[method](problem), tmp_path / "design.json")
    design = orb.load_design(tmp_path / "design.json")
    c, samples = design.controller, 1500
    assert c.dt == design.problem.dt == DT
    if "x" in c.inputs and problem.delay is not None:
        with pytest.raises(orb.DesignError, match=r"no sensor.*design_observer_regulator"):
            Compiled(design, tmp_path)
        design = orb.design_observer_regulator(problem)
        c = design.controller
    e, u = by_recursion(problem, Compiled(design, tmp_path), samples, c.latency, c.inputs)
    assert np.abs(e[-50:]).max() < 1e-4

    run = orb.simulate(orb.closed_loop(problem, design), 20, DT / 2)
    between = np.searchsorted(run.t, DT * (np.arange(200) + 0.25))
    assert run.method == "exact"
    assert np.allclose(run["plant.e"][between], e[:200], atol=1e-9)

    study = orb.compare({"d": design})
    row, start = study.rows[0], 3.1 if problem.changes else 0.0
    sizes = np.linalg.norm(e, axis=1)[round(start / DT) :]
    settled = (np.flatnonzero(sizes > 0.02 * sizes.max()).max() + 1) * DT
    assert (row["status"], row["steady_error"]) == ("ok", 0)
    if sizes.max() > 1e-9:
        assert row["settling_time"] == pytest.approx(settled, abs=1e-6)
    stated = design.response_within_limits or [design.loop.response.settling_time]
    assert stated[0] == pytest.approx(row["settling_time"], abs=1e-6)
    assert row["margin"] == pytest.approx(orb.margins(design).disk)
    assert row["peak_input"] == pytest.approx(
        np.abs(u[round(start / DT) : int(study.setup.T / DT) + 1]).max(), rel=2e-3
    )


@pytest.mark.slow
def test_a_late_set_point_has_the_same_overshoot_as_one_at_the_start():
    design = orb.design_pid(LAG, peak_sensitivity=2.5)
    late = orb.Problem.tracking(ARX, orb.constant(1).starting(2.03), dt=DT)
    rows = orb.compare({"d": design}, {"first": LAG, "late": late}).rows
    assert [row["overshoot"] for row in rows] == pytest.approx([design.overshoot] * 2)
    assert [row["settling_time"] for row in rows] == pytest.approx([design.settling_time] * 2)


def test_the_plant_block_runs_in_plain_bdsim_as_python_control_has_it():
    sim = orb.simulator()
    bd = sim.blockdiagram()
    plant, step = bd.PLANT(orb.Problem.tracking(ARX, dt=DT)), bd.STEP(T=0.5)
    bd.connect(step, plant.u, plant.w)
    bd.compile()
    out = sim.run(bd, T=2, dt=0.02, watch=[plant.e])
    wanted = control.step_response(control.tf(*ARX, DT), DT * np.arange(14)).outputs
    assert np.allclose(np.interp(0.55 + DT * np.arange(14), out.t, out.y[:, 0]), wanted)


def test_the_margin_is_python_controls_for_a_controller_of_ones_own():
    pi = control.tf([-0.6, 0.5], [1, -1], DT)
    loop = -pi * control.tf(*ARX, DT) * control.tf([1], [1, 0, 0], DT)
    wanted = control.disk_margins(loop, np.linspace(1e-3, np.pi / DT, 20_000))[0]
    assert orb.margins(pi, orb.Problem.tracking(ARX, 1, dt=DT, delay=2)).disk == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    "plant", [control.tf(*ARX, DT), control.ss(control.tf(*ARX, DT)), scipy.signal.dlti(*ARX, dt=DT)]
)
def test_a_system_brings_its_sample_time(plant):
    problem = orb.Problem.tracking(plant, 1)
    assert problem.dt == DT
    assert_same_set(np.linalg.eigvals(problem.A), [0.9, -0.3])
    assert problem.replace(B=2 * problem.B).dt == problem.minimal().dt == orb.Problem.tracking(problem, 2).dt == DT


def test_a_copy_of_a_delayed_plant_takes_matrices_on_all_its_states():
    problem = PLANTS["a delay"]
    assert np.allclose(problem.replace(B=2 * problem.B).stated()["B"], 2 * problem.stated()["B"])


@settings(max_examples=15)
@given(seeds)
def test_the_regulator_equations_hold_at_the_samples(seed):
    rng, S = np.random.default_rng(seed), scipy.linalg.block_diag([[0, 1], [0, 0]], [[0, 2], [-2, 0]])
    shapes = {"A": (4, 4), "B": (4, 3), "C": (2, 4), "D": (2, 3), "P": (4, 4), "Q": (2, 4)}
    p = orb.Problem(S=S, dt=10 ** rng.uniform(-2, 0), **{name: rng.normal(size=at) for name, at in shapes.items()})
    found = orb.solve_regulator(p)
    assert_close(p.A @ found.Pi + p.B @ found.Gamma + p.P, found.Pi @ scipy.linalg.expm(S * p.dt), 1e-9)
    assert_close(p.C @ found.Pi + p.D @ found.Gamma, -p.Q, 1e-9)


def test_weights_give_the_discrete_lqr_and_poles_are_values_of_z():
    problem = orb.Problem.tracking(ARX, 1, dt=DT)
    assert_close(
        orb.design_feedforward(problem, Qx=3, Ru=2).K, control.dlqr(problem.A, problem.B, 3 * np.eye(2), 2)[0], 1e-9
    )
    for method, more in (orb.design_observer_regulator, {"reduced_order": True}), (orb.design_robust_regulator, {}):
        deadbeat = method(problem, poles=0, observer_poles=0, **more)
        assert deadbeat.loop.response.settling_time <= 5 * DT * (1 + 1e-9)
    placed = orb.design_feedforward(problem, poles=[0.5, -0.2])
    assert_same_set(np.linalg.eigvals(problem.A - problem.B @ placed.K), [0.5, -0.2])


@pytest.mark.slow_for("*-auto")
@pytest.mark.parametrize("method", ["feedforward", "observer", "robust", "auto"])
@pytest.mark.parametrize("poles", [[-1, 0.5], [1, 1], [-1.1, 0.8], [0.999, 0.99]])
def test_poles_on_and_outside_the_unit_circle_are_ordinary(poles, method):
    problem = orb.Problem.tracking(([1, 0.3], np.poly(poles)), orb.ramp(1), dt=DT)
    loop = orb.to_control(METHODS[method](problem), problem)
    assert np.abs(loop.poles()).max() < 1
    assert METHODS[method](problem).loop.relative_steady_error < 1e-7


def test_the_assumptions_are_judged_on_the_unit_circle():
    def report(hidden):
        return orb.Problem.tracking((np.diag([0.5, hidden]), [1, 0], [1, 1]), 1, dt=DT).check()

    assert [report(z)["stabilisable"].holds for z in (0.9, 0, -0.9, 1, -1, -1.5)] == [True] * 3 + [False] * 3
    with pytest.raises(orb.DesignError, match="zero at ±2j"):
        zero = np.poly(np.exp([0.2j, -0.2j])).real
        orb.design_robust_regulator(orb.Problem.tracking((zero, np.poly([0.1, 0.2, 0.3])), orb.sinusoid(2), dt=DT))


@pytest.mark.slow
def test_one_regulator_holds_landaus_flexible_transmission_at_its_three_loads():
    """Landau, Rey, Karimi, Voda and Franco, European Journal of Control 1 (1995). The tuner keeps a margin of 1."""
    loads = [
        ([0.10276, 0.18123], [1, -1.99185, 2.20265, -1.84083, 0.89413]),
        ([0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642]),
        ([0.06408, 0.10407], [1, -2.09679, 2.31962, -1.93353, 0.87129]),
    ]
    plants = [orb.Problem.tracking(load, 1, dt=0.05) for load in loads]
    law = orb.to_control(orb.design_regulator(plants, settling_time=2, noise_gain=3.16))
    K, from_r = law[0, 0], law[0, 1]
    frequencies = np.linspace(1e-3, np.pi / 0.05, 5000)
    for G in (control.ss(control.tf(*load, 0.05)) for load in loads):
        assert control.disk_margins(-G * K, frequencies)[0] > 0.99
        assert control.feedback(K, G, 1).frequency_response(frequencies).magnitude.max() <= 3.161
        e = control.step_response(control.feedback(1, G * K, 1) * (1 - G * from_r), 0.05 * np.arange(400)).outputs
        assert np.abs(e[40:]).max() <= 0.02 * np.abs(e).max()


LAG = orb.Problem.tracking(ARX, 1, dt=DT)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: orb.design_h2_regulator(LAG), "continuous time only.*design_observer_regulator"),
        (lambda: orb.design_decoupling(LAG), "continuous time only.*design_feedforward"),
        (lambda: orb.design_allocation(LAG), "continuous time only.*design_feedforward"),
        (lambda: orb.design_pattern(LAG, frequency=1), "continuous time only.*design_regulator"),
        (lambda: orb.design_feedforward(LAG).observed(), "design_observer_regulator"),
        (lambda: orb.design_feedforward(LAG, poles=[-2, -3]), "values of z"),
        (lambda: orb.design_pid(LAG, dt=0.2), "dt = 0.1, so its controller cannot have dt=0.2"),
        (lambda: orb.design_pid([LAG, LAG.replace(dt=0.2)]), "plant 1 of the set has dt = 0.2, but the nominal"),
        (lambda: orb.design_pid([LAG, LAG.replace(dt=None)]), "plant 1 of the set is continuous"),
        (lambda: orb.design_pid(orb.Problem.tracking(ARX, orb.sinusoid(40), dt=DT)), "half the sampling rate"),
        (lambda: LAG.replace(delay=0.3), "whole samples, but is 0.3; a time of 0.3 is 3 samples"),
        (lambda: orb.margins(([-1], [1, 0]), LAG), "the controller is continuous"),
        (lambda: orb.closed_loop(LAG, ([-1], [1, 0])), "the controller is continuous"),
        (lambda: orb.closed_loop(PLANTS["feedthrough"], control.tf([-1, 0], [1, -1], DT)), "algebraic loop"),
        (lambda: orb.Problem.tracking(control.tf(*ARX, True), 1), "no sample time"),
        (lambda: orb.Problem.tracking(control.tf(*ARX), 1, dt=DT), "this system is continuous"),
    ],
)
def test_what_does_not_apply_says_so(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("ending", [".mat", ".npz", ".json", ".toml"])
def test_a_saved_problem_keeps_its_sample_time_and_delay(ending, tmp_path):
    orb.save(PLANTS["a delay"], tmp_path / f"p{ending}")
    loaded = orb.load(tmp_path / f"p{ending}")
    assert loaded.dt == orb.load(tmp_path / f"p{ending}", reference=2).dt == DT
    assert np.array_equal(loaded.A, PLANTS["a delay"].A)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.toml", "num = [0.1, 0.06]\nden = [1, -0.6, -0.27]\ndt = 0.1"),
        ("p.json", '{"num": [0.1, 0.06], "den": [1, -0.6, -0.27], "Ts": 0.1}'),
        ("p.m", "G = tf([0.1 0.06], [1 -0.6 -0.27], 0.1);"),
        ("p.m", "z = tf('z', 0.1); G = (0.1*z + 0.06) / (z - 0.9) / (z + 0.3);"),
    ],
)
def test_a_typed_file_states_a_discrete_plant(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    problem = orb.load(tmp_path / name, reference=1)
    assert problem.dt == DT
    assert_same_set(np.linalg.eigvals(problem.A), [0.9, -0.3])


@pytest.mark.slow
def test_the_command_line_takes_a_discrete_plant(tmp_path):
    (path := tmp_path / "p.toml").write_text(f"num = [0.1, 0.06]\nden = [1, -0.6, -0.27]\nTs = {DT}")
    assert main(["compare", str(path), "--step", "--out", str(tmp_path / "out")]) == 0
    assert main(["design", str(path), "--step", "--out", str(tmp_path / "c.c")]) == 0


def test_a_loose_ts_counts_only_where_it_can_mean_nothing_else(tmp_path):
    path, plant = tmp_path / "p.mat", {"A": 0.9, "B": 1, "C": 1, "D": 0, "Ts": DT}
    scipy.io.savemat(path, plant)
    assert orb.load(path, reference=1).dt == DT
    for other in ({"K": 3}, {"A": -0.5}):
        scipy.io.savemat(path, plant | other)
        with pytest.raises(orb.ModelError, match='"Ts=Ts" if it does, or "Ts="'):
            orb.load(path, reference=1)
        assert [orb.load(path, reference=1, variable=choice).dt for choice in ("Ts=Ts", "Ts=")] == [DT, None]


@pytest.mark.parametrize(("num", "den", "dt"), [([-2], [1], None), ([-2.1, 1.9], [1, -1], True)])
def test_a_controller_with_an_open_time_base_takes_that_of_the_plant(num, den, dt):
    plant = control.c2d(control.tf(1, [1, 3, 2]), 0.2)
    problem, own = orb.Problem.tracking(plant, 1), control.tf(num, den, dt)
    wanted = control.disk_margins(-own * plant, np.linspace(0.01, np.pi / 0.2, 3000))[0]
    assert orb.margins(own, problem).disk == pytest.approx(wanted, rel=1e-3)
    assert orb.compare({"own": own}, problem, T=4).rows[0]["margin"] == pytest.approx(wanted, rel=1e-3)
    steps = control.step_response(control.feedback(-own * plant), 0.2 * np.arange(21)).outputs
    assert orb.simulate(orb.closed_loop(problem, own), T=4.1)["plant.e"][-1] == pytest.approx(steps[-1] - 1, abs=1e-6)
