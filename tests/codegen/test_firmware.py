"""The C code on a real machine: taking over, limits that change, spare inputs, and the compilers that build it."""

import subprocess

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings

import orblocks as orb
from orblocks.linalg.active_set import ActiveSetAllocator
from tests.codegen.compiled import (
    Compiled,
    assert_needs_no_library_on_a_cortex_m4f,
    assert_passes_its_self_test,
    cc,
    close_loop,
)
from tests.codegen.test_c import DESIGNS, PRECISIONS
from tests.problems import motor
from tests.specimens import specimen
from tests.support import seeds
from tests.tuned import saved

METHODS = {
    "auto": lambda: saved("clocked regulator"),
    "pid": lambda: saved("clocked PID"),
    "robust": lambda: orb.design_robust_regulator(motor()).sampled(2e-4, 1),
    "observer": lambda: orb.design_observer_regulator(motor()).sampled(2e-4, 1),
}


def in_manual(code, samples, applied):
    """A step function for `close_loop`, which applies this input for the first samples."""
    count = iter(range(10**9))

    def step(v):
        if next(count) >= samples:
            return code(v)
        assert code.call("track", v, applied) == 0
        return np.array(applied, dtype=float)

    return step


@pytest.mark.slow_except("auto", "pid")
@pytest.mark.parametrize("method", METHODS)
def test_it_takes_over_a_running_motor_without_a_bump(method, tmp_path):
    design = METHODS[method]()
    problem, reference = design.problem, design.problem.R @ design.problem.w0
    holding = reference / (problem.C @ np.linalg.solve(-problem.A, problem.B))[0]
    e, _ = close_loop(problem, design.controller, in_manual(Compiled(design, tmp_path, "float"), 5000, holding), 7000)
    assert np.abs(e[5000:]).max() < 1e-3 * reference


@pytest.mark.slow_except("pid")
@pytest.mark.parametrize("method", METHODS)
def test_a_start_after_a_long_stop_is_a_fresh_start(method, tmp_path):
    design = METHODS[method]()
    fresh, _ = close_loop(design.problem, design.controller, Compiled(design, tmp_path), 500)
    late, _ = close_loop(design.problem, design.controller, in_manual(Compiled(design, tmp_path), 999, [0]), 1499)
    assert late[999:] == pytest.approx(fresh, abs=1e-6)


@pytest.mark.slow
def test_oscillators_follow_the_applied_input_and_keep_time_through_a_bad_reading(tmp_path):
    design = saved("regulator for the inverter")
    leader, follower, count = Compiled(design, tmp_path), Compiled(design, tmp_path), iter(range(10**9))

    def step(v):
        k = next(count)
        if k >= 8000:
            return follower(v * np.nan if k == 10000 else v)
        u = leader(v)
        follower.call("track", v, u)
        return u

    e, _ = close_loop(design.problem, design.controller, step, 11000)
    assert np.abs(e[8000:10000]).max() < 1e-3 and 0.01 < np.abs(e[10000:]).max() < 2


def test_bad_values_change_nothing(tmp_path):
    design = specimen("clocked regulator")
    clean, abused = Compiled(design, tmp_path), Compiled(design, tmp_path)
    for lower, upper in ((1, -1), (np.nan, 1), (0, np.nan), (np.inf, np.inf)):
        assert abused.call("set_limits", [lower], [upper]) == 1
    assert abused.call("track", [0], [np.nan]) == 1
    assert [abused([-300]) for _ in range(9)] == [clean([-300]) for _ in range(9)]
    assert abused.call("set_limits", [-np.inf], [5]) == 0
    assert abused([np.nan]) == 5  # the repeated command keeps to the new limit


@pytest.mark.parametrize("precision", PRECISIONS)
def test_absolute_values_differ_by_the_operating_point(precision, tmp_path):
    design = saved("regulator of e, y and r")  # Its operating point is u = 6, y = 120 and x = (120, 0.5).
    assert design.controller.inputs == ("e", "y", "r")
    relative, absolute = Compiled(design, tmp_path, precision), Compiled(design, tmp_path, precision, absolute=True)
    offsets = np.array([0, 120, 0.5, 120])
    assert absolute(np.full(4, np.nan)) == 6 and "within -18 to 30" in absolute.header
    absolute.call("track", offsets + 1, [9]), relative.call("track", np.ones(4), [3])
    for v in np.random.default_rng(0).normal(size=(50, 4)) * np.geomspace(0.1, 1000, 50)[:, None]:
        assert absolute(v + offsets) == pytest.approx(relative(v) + 6, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("precision", PRECISIONS)
@settings(max_examples=8, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seeds)
def test_the_allocator_is_the_one_of_the_blocks(precision, tmp_path, seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(2, 8)
    B = rng.normal(size=(rng.integers(1, m), m))
    B[:, 1] = B[:, 1] if seed % 2 else 2 * B[:, 0]  # twin actuators
    lower, upper = -rng.uniform(0.2, 2, m), rng.uniform(0.2, 2, m)
    problem = orb.Problem.tracking((-np.eye(m), np.eye(m), np.eye(m)), [0] * m, limits=orb.between(lower, upper))
    design = orb.design_feedforward(problem, K=np.eye(m)).sampled(0.1).reallocated(B)
    code, D = Compiled(design, tmp_path, precision), design.controller.D
    for failed in (False, True):
        if failed:
            assert (code.set_failed(int(m), 1, 0), code.set_failed(0, 1, np.nan), code.set_failed(0, 1, 0.1)) == (
                1,
                1,
                0,
            )
            lower[0] = upper[0] = 0.1
        for v in rng.normal(size=(100, D.shape[1])):
            wanted = ActiveSetAllocator(B, lower, upper)(D @ v)
            assert code(v) == pytest.approx(wanted, abs={"float": 2e-3, "double": 1e-9}[precision])


def test_effects_that_float_cannot_resolve_are_refused(tmp_path):
    problem = orb.Problem.tracking((-np.eye(3), np.eye(3), np.eye(3)), [0] * 3, limits=1)
    design = orb.design_feedforward(problem).sampled(0.1).reallocated([[1, 1, 1], [1e-6, 0, -1e-6]])
    with pytest.raises(orb.DesignError, match=r'differ in size.*precision="double"'):
        orb.save(design, tmp_path / "r.c", precision="float")
    orb.save(design, tmp_path / "r.c")


@pytest.mark.slow
def test_the_aircrafts_code_does_what_its_block_does_within_the_rate_limits(tmp_path):
    design = saved("regulator for the aircraft")
    problem = design.problem
    run = orb.simulate(orb.closed_loop(problem, design), 12, 0.01)
    for precision in PRECISIONS:
        e, u = close_loop(problem, design.controller, Compiled(design, tmp_path, precision), 1200)
        assert e == pytest.approx(run["plant.e"][np.diff(run.t, append=13) > 0][:1200], abs=1e-3)
        assert (np.abs(np.diff(u, axis=0)) < 0.01001 * problem.rate_limits.upper).all()


CODES = DESIGNS | {"allocator": lambda: specimen("sampled reallocated")}


@pytest.mark.slow_except("saturating", "allocator")
@pytest.mark.filterwarnings("ignore::orblocks.DesignWarning")
@pytest.mark.parametrize("name", CODES)
def test_the_self_test_passes_and_three_compilers_have_no_warning(name, tmp_path):
    design = CODES[name]()
    for precision in PRECISIONS:
        assert_passes_its_self_test(design, tmp_path, precision=precision)
    assert_needs_no_library_on_a_cortex_m4f(tmp_path / "r.c")  # This is the code in float, which came last.


def test_the_self_test_finds_a_wrong_sign(tmp_path):
    orb.save(specimen("clocked regulator"), tmp_path / "r.c", precision="float", self_test=True)
    text = (tmp_path / "r.c").read_text()
    (tmp_path / "r.c").write_text(text.replace("u0 - c0", "c0 - u0"))
    assert cc("-DR_TEST_MAIN", tmp_path / "r.c", tmp_path / "r_test.c", "-o", tmp_path / "test").stderr == ""
    assert subprocess.run([tmp_path / "test"]).returncode > 0


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_no_flag_stalls_an_integrator_and_states_reach_zero(compiler, tmp_path):
    design = saved("regulator for a slow lag")  # 0.01 / (s + 0.01) is to reach 300, with dt = 0.001.
    orb.save(design, tmp_path / "r.c", precision="float")
    (tmp_path / "main.c").write_text(
        '#include "r.h"\nint main(void) { r_state s; double y = 0; float e = 0, u; r_init(&s);\n'
        "s.z[R_ORDER - 1] = 1;\n"
        "for (long k = 0; k < 10000000L; k++) {\n"
        "e = (float)(y - 300); r_step(&s, &e, &u); y += 1e-5 * ((double)u - y); }\n"
        "return (e * e > 1e-6f) + 2 * (s.z[R_ORDER - 1] > 0 || s.z[R_ORDER - 1] < 0); }\n"
    )
    built = cc("-funsafe-math-optimizations", "-c", tmp_path / "r.c", "-o", tmp_path / "r.o", compiler=compiler)
    assert built.stderr == cc(tmp_path / "main.c", tmp_path / "r.o", "-o", tmp_path / "loop").stderr == ""
    assert subprocess.run([tmp_path / "loop"]).returncode == 0


def test_a_double_with_the_digits_of_a_float_does_not_compile(tmp_path):
    orb.save(specimen("sampled"), tmp_path / "r.c")
    assert "64_bits" in cc("-fsyntax-only", "-fsingle-precision-constant", tmp_path / "r.c", compiler="gcc").stderr


def test_a_double_of_64_bits_compiles_where_a_char_has_16(tmp_path):
    orb.save(specimen("sampled"), tmp_path / "r.c")
    c2000 = "-U__CHAR_BIT__", "-D__CHAR_BIT__=16", "-Dsizeof(x)=(sizeof(x) / 2)", "-ffreestanding"
    assert cc("-fsyntax-only", *c2000, tmp_path / "r.c", compiler="gcc").stderr == ""


@pytest.mark.parametrize("own", ["r.c", "r.h", "r_test.c"])
def test_a_file_that_somebody_wrote_is_not_replaced(own, tmp_path):
    text = "void set_duty(int); /* calls the code generated by orblocks */"
    (tmp_path / own).write_text(text)
    with pytest.raises(orb.ModelError, match=f"{own} exists and was not generated"):
        orb.save(specimen("sampled"), tmp_path / "r.c", self_test=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {own: text}


def test_a_law_of_x_on_a_delay_is_refused_and_its_observer_is_the_cure(tmp_path):
    design = orb.design_feedforward(orb.Problem.tracking((-1, 1, 1), 1, delay=0.5))
    with pytest.raises(orb.DesignError, match=r"no sensor.*observed\(\)\.sampled"):
        orb.save(design.sampled(0.01), tmp_path / "r.c")
    assert "REGULATOR_READINGS 1 " in Compiled(design.observed().sampled(0.01), tmp_path).header
