"""C code: compiled with every warning, run in the loop, and held against the simulated block."""

import dataclasses
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.linalg

import orblocks as orb
from orblocks.models import point_mass
from tests.codegen.compiled import WARNINGS, Compiled, cc, close_loop
from tests.problems import SPARE, delayed_lag, motor, spare
from tests.specimens import specimen
from tests.support import ROOT, orthogonal, rotation
from tests.tuned import saved
from tools.refresh_manual import fenced

PRECISIONS = ("double", "float")


def chains():
    """Two copies each of a Jordan chain of three and of a resonator."""
    signals = [orb.polynomial([1, 1, 0.1]), orb.sinusoid(1)]
    return orb.design_robust_regulator(orb.Problem.tracking((*SPARE[:2], np.eye(2)), signals)).sampled(0.01, 1)


def with_law(design, **changes):
    return dataclasses.replace(design, controller=dataclasses.replace(design.controller, **changes))


DESIGNS = {
    "saturating": lambda: specimen("clocked regulator"),
    "e, y and r": lambda: saved("regulator of e, y and r"),
    "observer": lambda: specimen("sampled"),
    "static": lambda: specimen("sampled feedforward"),
    "observed": lambda: specimen("observed").sampled(2e-4, 1),
    "schedule": lambda: specimen("sampled schedule"),
    "one piece": lambda: specimen("one piece").sampled(0.02, 1),
    "delay, one limit": lambda: orb.design_robust_regulator(
        motor(disturbance=2, delay=0.002, limits=orb.between(1, np.inf))
    ).sampled(2e-4, 3),
    "long latency": lambda: saved("regulator with a long latency"),
    "feedthrough": lambda: orb.design_robust_regulator(
        orb.Problem.tracking((-1, 1, 1, 0.5), 1, x0=-9, limits=1)
    ).sampled(0.01),
    "chains": chains,
    "inverter": lambda: saved("regulator for the inverter"),
    "pattern": lambda: specimen("pattern").sampled(0.01),
    "zero dynamics": lambda: specimen("zero dynamics").sampled(0.01),
}


@pytest.mark.slow_except("saturating", "schedule")
@pytest.mark.filterwarnings("ignore::orblocks.DesignWarning")
@pytest.mark.parametrize("name", DESIGNS)
def test_the_compiled_loop_is_the_simulated_one(name, tmp_path):
    design, samples = DESIGNS[name](), 2000 if name == "saturating" else 600
    problem, c = design.problem, design.controller
    run = orb.simulate(orb.closed_loop(problem, design), samples * c.dt, c.dt)
    for precision, tolerance in (("double", 1e-9), ("float", 2e-4)):
        found = close_loop(problem, c, Compiled(design, tmp_path, precision), samples)
        for signal, wanted in zip(found, (run["plant.e"][:samples], run["plant.u"][:samples]), strict=True):
            assert np.abs(signal - wanted).max() <= tolerance * np.abs(wanted).max()
    if name == "saturating":
        assert 10 < (found[1] == 24).sum() < samples / 2 and abs(found[0][-1, 0]) < 1e-4


def test_resonators_hold_their_harmonics_in_single_precision(tmp_path):
    design = saved("regulator for the inverter")
    e, _ = close_loop(design.problem, design.controller, code := Compiled(design, tmp_path, "float"), 10000)
    assert np.abs(e[-400:]).max() < 1e-4  # of 10 A, against 325 V
    assert 1e-10 < float(re.search(r"steady error +(\S+)", code.header)[1]) < 1e-5
    assert float(re.search(r"margin +([\d.]+)", code.header)[1]) == pytest.approx(orb.margins(design).disk, rel=0.01)


def test_an_integrator_does_not_stall_at_a_short_sample_time(tmp_path):
    design = orb.design_low_gain_regulator(orb.Problem.tracking((-1, 1, 1), 1)).sampled(1e-5)
    gain = (design.controller.C @ design.controller.B).item()
    code = Compiled(design, tmp_path, "float")
    code([1 / gain])
    start = code([0.0])
    for _ in range(2000):
        u = code([1e-8 / gain])  # each adds a sixth of what a float at 1 can tell
    assert start == pytest.approx(1) and u - start == pytest.approx(2e-5, rel=0.01)


@pytest.mark.slow
def test_the_cost_is_linear_in_the_order_and_in_the_latency(tmp_path):
    def products(design):
        code = Compiled(design, tmp_path)
        return code.source.count(" * ") / int(re.search(r"_ORDER (\d+)", code.header)[1])

    for n in (10, 40):
        turn = orthogonal(np.random.default_rng(n), n)
        A = turn @ scipy.linalg.block_diag(*(rotation(k) - k / 4 * np.eye(2) for k in range(1, n // 2 + 1))) @ turn.T
        problem = orb.Problem.tracking((A, turn.sum(axis=1), turn.sum(axis=1)), 1, limits=1)
        assert products(orb.design_robust_regulator(problem).sampled(1e-3, 1)) < 6
    assert products(specimen("low gain").sampled(1e-5, 60)) < 6


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_bad_reading_leaves_no_trace(precision, tmp_path):
    design = specimen("clocked regulator")
    clean, disturbed = (Compiled(design, tmp_path, precision) for _ in range(2))
    last = np.zeros(1)
    for k, bad in enumerate([np.nan, np.inf, -np.inf, np.finfo(clean.kind).max] * 2):
        assert disturbed([bad]) == last and disturbed.status == 1
        last = disturbed([k - 3.0])
        assert last == clean([k - 3.0]) and disturbed.status == 0


def test_a_schedule_keeps_time_through_a_bad_reading(tmp_path):
    clean, disturbed = (Compiled(specimen("sampled schedule"), tmp_path) for _ in range(2))
    v = np.arange(4.0)
    clean(v), disturbed(np.nan * v)
    inputs = np.array([[clean(v / 9), disturbed(v / 9)] for _ in range(50)])
    assert (inputs[:, 0] == inputs[:, 1]).all() and np.ptp(inputs[:, 0], axis=0).all()


def test_float_limits_round_inwards_and_hold_from_the_start(tmp_path):
    problem = orb.Problem.tracking((-1, 1, 1), 0.75, limits=orb.between(0.7, 1.1))  # floats round these outwards
    code = Compiled(orb.design_feedforward(problem).sampled(0.01), tmp_path, "float")
    found = [code([x, 0]).item() for x in (np.nan, 1e6, -1e6)]
    assert min(found) >= 0.7 and max(found) <= 1.1 and sorted(found) == pytest.approx([0.7, 0.7, 1.1])


def barely_stable(excess):
    """An unstable lag, under a gain that is larger than it must be by this much."""
    return orb.design_feedforward(orb.Problem.tracking((1, 1, 1), orb.exponential(-1)), K=1 + excess).sampled(0.1)


def barely_damped():
    """An anti-windup that rings. Rounding takes its modes out of the unit circle."""
    design = orb.design_low_gain_regulator(motor()).sampled(1e-3)
    ringing = (1 - 1e-10) * scipy.linalg.expm(rotation(0.3))
    limited = design.controller.limited
    A = scipy.linalg.block_diag(limited.A[:1, :1], ringing)
    return with_law(design, limited=dataclasses.replace(limited, A=A))


def slow_pattern():
    """The gains cancel modes that are 1e5 times faster than the pattern."""
    plant = (*SPARE[:2], np.eye(2))
    return orb.design_pattern(plant, frequency=1e-5, amplitudes=[1, 2], phases=[0, 1], state_feedback=True).sampled(0.1)


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (
            lambda: orb.design_feedforward(orb.Problem.tracking((-1, 1e-40, 1e20), 1e20)).sampled(0.01),
            "a gain overflows",
        ),
        (lambda: barely_stable(1e-8), "the loop is unstable"),
        (lambda: barely_stable(1.7e-7), "the margin falls"),
        (barely_damped, "the anti-windup is unstable"),
        (
            lambda: orb.design_feedforward(orb.Problem.tracking((-1, 1, 1), 1), K=-1 + 1e-5 / 3).sampled(0.1),
            "the steady",
        ),
        (slow_pattern, "the modes that the loop keeps move"),
    ],
)
def test_what_rounding_spoils_is_refused_and_double_is_the_cure(make, fault, tmp_path):
    design = make()
    with pytest.raises(orb.DesignError, match=f'rounded to float, {fault}.*precision="double"'):
        orb.save(design, tmp_path / "r.c", precision="float")
    assert not list(tmp_path.iterdir())
    orb.save(design, tmp_path / "r.c")


def test_an_anti_windup_of_another_structure_is_refused(tmp_path):
    design = specimen("clocked regulator")
    limited = design.controller.limited
    with pytest.raises(orb.DesignError, match="does not act through the sensors"):
        orb.save(with_law(design, limited=dataclasses.replace(limited, A=limited.A + 0.01)), tmp_path / "r.c")


def test_a_period_of_more_samples_than_c_counts_is_refused(tmp_path):
    with pytest.raises(orb.DesignError, match="too many to count"):
        orb.save(with_law(specimen("sampled schedule"), dt=1e-10), tmp_path / "r.c")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("robust", r"continuous; save design.sampled\(dt"),
        ("schedule", "continuous"),
        ("finite horizon", 'varies with time.*freedom="optimal"'),
        ("observed schedule", "varies with time.*one piece"),
        ("sampled replanned", "planned again at 1 change.*pieces=1"),
    ],
)
def test_what_the_code_would_drop_is_refused(name, message, tmp_path):
    with pytest.raises(orb.DesignError, match=message):
        orb.save(specimen(name), tmp_path / "r.c")
    assert not list(tmp_path.iterdir())


def test_bad_arguments_are_named(tmp_path):
    design = specimen("sampled")
    for thing, name, precision, message in (
        (design, "r.c", "half", 'precision must be "double" or "float"'),
        (design, "r.mat", "float", "is for C code"),
        (design, "r.h", "double", r"ending must be one of .*\.c"),
        (design, 'r".c', "double", "cannot #include"),
        (design, "r??-.c", "double", "cannot #include"),
        (design, "r\n.c", "double", "cannot #include"),
        (spare(), "r.c", "double", "from a sampled design"),
    ):
        with pytest.raises(orb.ModelError, match=message):
            orb.save(thing, tmp_path / name, precision=precision)
    assert not list(tmp_path.iterdir())


NAMES = [
    "*/ int x; /*",
    "a??/",
    "end\\",
    "\\\n#error",
    "*\\\n/",
    "int",
    "int ",
    "ω [°/s]",
    "速度",
    "\u202e*",
    "＊／ /",
    "*" * 300,
]


@pytest.mark.parametrize(
    ("stem", "prefix"),
    [("int", "int"), ("2nd loop-a.b", "regulator_2nd_loop_a_b"), ("régul", "regul"), ("_", "regulator")],
)
def test_names_stay_inside_comments_and_identifiers(stem, prefix, tmp_path):
    n = len(NAMES)
    names = dict.fromkeys(("state_names", "input_names", "output_names"), NAMES)
    design = orb.design_feedforward(orb.Problem.tracking((-np.eye(n), np.eye(n), np.eye(n)), [1] * n, **names))
    code = Compiled(design.sampled(0.01), tmp_path, name=stem, prefix=prefix)
    assert code.header.isascii() and "omega [ deg/s]" in code.header
    bare = re.sub(r"/\*.*?\*/", "", code.header, flags=re.S)
    assert "int x" not in bare and "#error" not in bare and bare.count(f"{prefix}_U_".upper()) == n


def test_a_name_is_not_read_as_part_of_a_template(tmp_path):
    name = "REAL NAME {{ 1 / 0 }} {% raw %}  // if x"
    problem = orb.Problem.tracking((-1, 1, 1), 1, input_names=[name + "\n\n  more"])
    header = Compiled(orb.design_feedforward(problem).sampled(0.01), tmp_path).header
    assert f"u[0]  {name}    more\n" in header


def test_the_header_says_how_to_call(tmp_path):
    header = Compiled(specimen("clocked regulator"), tmp_path).header
    text = " ".join(header.replace("\n *", " ").split())
    for words in ("applies it 1 sample later", "v[0] e: speed [rad/s], measured MINUS", "voltage [V], within +-24"):
        assert words in text
    assert "#define REGULATOR_DT 0.0005 " in header and "#define REGULATOR_LATENCY 1 " in header


def test_two_regulators_link_into_cpp_without_a_library_or_a_global(tmp_path):
    orb.save(specimen("clocked regulator"), tmp_path / "speed.c", precision="float")
    orb.save(specimen("sampled schedule"), tmp_path / "table.c")
    for name in ("speed", "table"):
        assert cc("-c", tmp_path / f"{name}.c", "-o", tmp_path / f"{name}.o").returncode == 0
    if not shutil.which("c++") or not shutil.which("nm"):
        pytest.skip("no C++ compiler was found")
    objects = [tmp_path / "speed.o", tmp_path / "table.o"]
    symbols = subprocess.run(["nm", *objects], capture_output=True, text=True, check=True).stdout
    assert not re.findall(r" [UBbDdC] \w+", symbols)
    (tmp_path / "main.cpp").write_text(
        '#include "speed.h"\n#include "table.h"\n#include "speed.h"\n'
        "int main() { speed_state s; table_state t; float v = -90, u; speed_init(&s); table_init(&t);\n"
        "return speed_step(&s, &v, &u) + (u < 24); }\n"
    )
    subprocess.run(["c++", *WARNINGS, tmp_path / "main.cpp", *objects, "-o", tmp_path / "main"], check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 0


def test_a_stale_header_and_fast_math_do_not_compile(tmp_path):
    orb.save(specimen("sampled"), tmp_path / "r.c")
    assert "-fno-fast-math" in cc("-fsyntax-only", "-ffast-math", tmp_path / "r.c").stderr
    stale = (tmp_path / "r.h").read_text()
    orb.save(specimen("observer").sampled(1e-4, 2), tmp_path / "r.c")
    (tmp_path / "r.h").write_text(stale)
    assert "belongs to another regulator" in cc("-fsyntax-only", tmp_path / "r.c").stderr


@pytest.mark.parametrize("failing", [".c", ".h"])
@pytest.mark.parametrize("earlier", [{}, dict.fromkeys(("r.c", "r.h"), "/* r: generated by orblocks. */")])
def test_both_files_are_written_or_neither(failing, earlier, tmp_path, monkeypatch):
    def replace(draft, target, replace=os.replace):
        if target.suffix == failing:
            raise OSError(28, "No space left on device")
        replace(draft, target)

    for name, text in earlier.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(OSError, match="No space"):
        orb.save(orb.design_feedforward(point_mass.problem()).sampled(0.01), tmp_path / "r.c")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == earlier


def test_the_manuals_interrupt_handler_compiles_and_its_motor_is_regulated(tmp_path):
    page = (ROOT / "docs" / "hardware.md").read_text(encoding="utf-8")
    model, handler = (fenced(page, language)[0] for language in ("toml", "c"))
    (tmp_path / "plant.toml").write_text(model)
    problem = orb.load(tmp_path / "plant.toml", reference=300).replace(limits=24)
    design = saved("regulator of the manual")
    code = Compiled(design, tmp_path, "float")
    e, u = close_loop(problem, design.controller, code, 2000)
    assert u.max() == 24 and np.abs(e[100:]).max() < 0.02 * 300 and abs(e[-1, 0]) < 0.01
    board = "void set_voltage(float), report_fault(void), on_timer(void); float read_speed(void), set_point(void);\n"
    code.path.with_name("main.c").write_text(board + handler)
    assert cc("-fsyntax-only", code.path.with_name("main.c")).stderr == ""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regulator for a box", "clocked PID for a box"])
def test_the_code_for_a_set_regulates_at_both_its_ends_within_the_limits(name, tmp_path):
    design = saved(name)
    for gain in (0.7, 2):
        errors, inputs = close_loop(delayed_lag(gain), design.controller, Compiled(design, tmp_path), 1500)
        assert np.abs(errors[-200:]).max() < 1e-5
        assert np.abs(inputs).max() <= 2
