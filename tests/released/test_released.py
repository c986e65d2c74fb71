"""Programs written against the first release keep working: names may be added, and none may go."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.released import surface
from tests.support import assert_close

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def today():
    return surface.describe()


@pytest.mark.parametrize("part", ["names", "attributes"])
def test_no_name_is_gone(today, part):
    for owner, names in RELEASED[part].items():
        assert set(names) <= set(today[part][owner]), owner


def test_every_call_still_binds_as_it_did(today):
    for function, old in RELEASED["arguments"].items():
        new = today["arguments"][function]
        by_position = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, function
        assert all(each in new for each in old), function
        assert all(each in old or each[2] is not None for each in new), f"{function} needs a new argument"


def test_new_columns_come_after_the_released_ones(today):
    for table, columns in RELEASED["columns"].items():
        assert today["columns"][table][: len(columns)] == columns


def test_blocks_keep_their_ports(today):
    assert RELEASED["ports"].items() <= today["ports"].items()


def test_commands_keep_their_flags_and_choices(today):
    for command, flags in RELEASED["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today["flags"][command][flag]), (command, flag)


def test_the_examples_and_the_untuned_methods_keep_their_gains():
    found = surface.gains()
    for design, matrices in RELEASED["gains"].items():
        # A convex solver stops within 1e-5 of its optimum.
        solved = "peak" in matrices
        for name, matrix in matrices.items():
            assert_close(np.array(found[design][name]), np.array(matrix), 1e-5 if solved else 1e-8)
