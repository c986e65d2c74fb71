"""The C code of the adaptive regulator."""

import numpy as np
import pytest

import orblocks as orb
from tests.codegen.compiled import (
    Compiled,
    assert_needs_no_library_on_a_cortex_m4f,
    assert_passes_its_self_test,
    close_loop,
)
from tests.problems import VIBRATIONS
from tests.tuned import ADAPTIVE, saved


@pytest.mark.slow_except("a lag")
@pytest.mark.parametrize("name", ADAPTIVE)
def test_the_c_code_does_what_the_block_does(name, tmp_path):
    design, problem = saved(f"adaptive, {name}"), VIBRATIONS[name](12.5)
    run = orb.simulate(orb.closed_loop(problem, design), 10, 0.005)
    for precision, tolerance in (("double", 1e-7), ("float", 2e-3)):
        e, _ = close_loop(problem, design.law.inner, Compiled(design, tmp_path, precision), 2000)
        assert np.abs(e - run["plant.e"][:2000]).max() < tolerance * np.abs(e).max()


@pytest.mark.slow_except("measured")
@pytest.mark.parametrize("name", ["three tones", "measured", "limits", "spare inputs", "two loops"])
def test_its_code_passes_its_self_test_and_calls_no_library(name, tmp_path):
    assert_passes_its_self_test(saved(f"adaptive, {name}"), tmp_path, precision="float")
    assert_needs_no_library_on_a_cortex_m4f(tmp_path / "r.c")


def test_a_bad_reading_is_reported_and_soon_forgotten(tmp_path):
    design, count = saved("adaptive, two tones"), iter(range(10**9))
    code, statuses = Compiled(design, tmp_path, "float"), []

    def step(v):
        u = code({12000: [np.nan], 12100: [1e30]}.get(next(count), v))
        statuses.append(code.status)
        return u

    e, _ = close_loop(VIBRATIONS["a lag"](12.5), design.law.inner, step, 13000)
    assert np.flatnonzero(statuses).tolist() == [12000, 12100]
    assert np.abs(e[12000:]).max() < 0.01 * np.abs(e).max()


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [0, 1])
@pytest.mark.parametrize("name", ["a lag", "harmonics and a set point", "limits"])
def test_it_takes_over_the_applied_input_as_its_law_does(name, amplitude, tmp_path):
    design = saved(f"adaptive, {name}")
    law, code, level = design.law, Compiled(design, tmp_path), 0.5 * (name != "a lag")
    applied = level + amplitude * np.cos(12.5 * law.dt * np.arange(round(2 * law.settling_time / law.dt)))[:, None]
    track, state, v = law.tracking(design.problem), law.initial_state(), np.zeros(law.width)
    for u in applied[:-1]:
        assert code.call("track", v, u) == 0
        state = track(state, v, u)
    assert code(v) == pytest.approx(law.step(state, v)[0], abs=1e-6)
    assert law.step(state, v)[0] == pytest.approx(applied[-1], abs=0.03)


@pytest.mark.slow
def test_an_allocator_follows_it_in_c_as_in_the_diagram(tmp_path):
    design = saved("adaptive, spare inputs").reallocated()
    run = orb.simulate(orb.closed_loop(design.problem, design), 10, 0.005)
    e, _ = close_loop(design.problem, design.control_law.core, Compiled(design, tmp_path), 2000)
    assert np.abs(e - run["plant.e"][:2000]).max() < 1e-7 * np.abs(e).max()
    assert_passes_its_self_test(design, tmp_path)
