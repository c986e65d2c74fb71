"""Programs written against a release keep working: names may be added, and none may go."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.released import surface
from tests.support import assert_close

RELEASES = ("30b6ecd", "b27270f")


@pytest.fixture(scope="module", params=RELEASES)
def released(request):
    return json.loads(Path(__file__).with_name(f"surface_{request.param}.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def gains():
    return surface.gains()


@pytest.fixture(scope="module")
def today():
    return surface.describe()


@pytest.mark.parametrize("part", ["names", "attributes"])
def test_no_name_is_gone(released, today, part):
    for owner, names in released[part].items():
        assert not set(names) - set(today[part][owner]), owner


def test_every_call_still_binds_as_it_did(released, today):
    for function, old in released["arguments"].items():
        new = today["arguments"][function]
        by_position = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, function
        assert all(each in new for each in old), function
        required = [each for each in new if each[2] is None and not each[1].startswith("VAR_")]
        assert all(each in old for each in required), f"{function} needs a new argument"


def test_new_columns_come_after_the_released_ones(released, today):
    for table, columns in released["columns"].items():
        assert today["columns"][table][: len(columns)] == columns


def test_blocks_keep_their_ports(released, today):
    for block, sides in released["ports"].items():
        assert today["ports"][block] == sides, block


def test_generated_c_keeps_its_functions_and_macros(released, today):
    for design, declarations in released.get("C", {}).items():
        # The order is that of the gains, which design_regulator does not promise.
        free = {"REGULATOR_ORDER"} if "regulator" in design else set()
        for name, declaration in declarations.items():
            assert name in today["C"][design], (design, name)
            assert name in free or today["C"][design][name] == declaration, (design, name)


def test_commands_keep_their_flags_and_choices(released, today):
    for command, flags in released["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today["flags"][command][flag]), (command, flag)


def test_the_examples_and_the_untuned_methods_keep_their_gains(released, gains):
    for design, matrices in released["gains"].items():
        # A convex solver stops within 1e-5 of its optimum.
        solved = "peak" in matrices
        for name, matrix in matrices.items():
            try:
                assert_close(np.array(gains[design][name]), np.array(matrix), 1e-5 if solved else 1e-8)
            except AssertionError as error:
                error.add_note(f"This is {name} of {design}.")
                raise
