"""The C code of a regulator that follows a table."""

import control
import numpy as np
import pytest

import orblocks as orb
from tests.codegen.compiled import Compiled, assert_passes_its_self_test, in_c
from tests.problems import CORNERS, MOVE, SAW
from tests.tuned import saved


def test_the_c_code_follows_on_the_exact_delay(tmp_path):
    code = Compiled(saved("table on a delay"), tmp_path)
    assert np.abs(in_c(code, control.tf(1, [1, 1]), MOVE, 0.01, 1600, 74)).max() < 3e-4


@pytest.mark.parametrize("name", ["table of a saw and a move", "table with corners"])
def test_compiled_in_and_streamed_are_the_same_as_the_block(name, tmp_path):
    design, plant = saved(name), control.tf(1, [1, 1])
    problem, reference = design.problem, CORNERS if name == "table with corners" else SAW + MOVE
    run = orb.simulate(orb.closed_loop(problem, design), 15, 0.01)
    expected = np.interp(0.01 * np.arange(1500), run.t, run["plant.x"][:, 0]) - reference(0.01 * np.arange(1500))
    assert in_c(Compiled(design, tmp_path), plant, reference, 0.01, 1500) == pytest.approx(expected, abs=1e-7)
    code, ahead = Compiled(design, tmp_path, streamed=True), design.feedforward.preview

    def give(k):
        for sample in range(k + ahead if k else 0, k + ahead + 1):
            assert code.call("look_ahead", [reference(0.01 * sample)]) == 0

    assert in_c(code, plant, reference, 0.01, 1500, before=give) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow_except("unstable-True")
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("name", ["unstable", "spare inputs"])
def test_the_self_test_passes(name, streamed, tmp_path):
    assert_passes_its_self_test(saved(f"table, {name}"), tmp_path, precision="float", streamed=streamed)


def test_a_period_that_is_no_whole_number_of_samples_has_to_be_streamed(tmp_path):
    design = saved("table of a saw")
    with pytest.raises(orb.DesignError, match=r"62.5 samples.*streamed=True"):
        orb.save(design, tmp_path / "r.c")
    orb.save(design, tmp_path / "r.c", streamed=True)


def test_an_allocator_after_a_feedforward_passes_its_self_test(tmp_path):
    design = saved("table").sampled(0.005).reallocated()
    assert [stage.name for stage in design.control_law.stages()] == ["linear", "feedforward", "allocator"]
    assert_passes_its_self_test(design, tmp_path)
