"""Programs that follow the released manual keep working: names may be added, and none may go.

tests/system/test_manual.py runs the programs of that manual too.
"""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest

import orblocks as orb
from orblocks.design.records import KINDS
from orblocks.files.variables import FORMAT_VERSION
from tests.released import documented, surface
from tests.support import ROOT, assert_close
from tools.refresh_manual import PAGES

RELEASED = json.loads(Path(__file__).with_name("surface_49ee222.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def today():
    return surface.describe()


@pytest.mark.parametrize("kind", documented.KINDS)
def test_no_attribute_is_gone(kind):
    assert not set(documented.names_of(kind)) - set(dir(documented.example_of(kind)))


def test_only_attributes_that_the_manual_shows_are_pinned():
    pages = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    code = re.findall(r"```python.*?```|`[^`\n]+`", pages, re.S)
    docstrings = [inspect.getdoc(getattr(orb, name)) for name in orb.__all__]  # The API reference shows them.
    arguments = re.findall(r"^    ([\w, ]+):", "\n".join(docstrings), re.M)
    shown = set(re.findall(r"\w+", " ".join([*code, *arguments])))
    assert {name for kind in documented.KINDS for name in documented.names_of(kind)} <= shown


def test_no_name_is_gone(today):
    for owner, names in RELEASED["names"].items():
        assert not set(names) - set(today["names"][owner]), owner


def test_every_call_still_binds_as_it_did(today):
    for function, old in RELEASED["arguments"].items():
        was_required = {each[0] for each in old if each[2] is None}  # It may have become optional.
        new = [
            [name, kind, None if name in was_required else default]
            for name, kind, default in today["arguments"][function]
        ]
        by_position = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, function
        assert all(each in new for each in old), function
        required = [each for each in new if each[2] is None and not each[1].startswith("VAR_")]
        assert all(each in old for each in required), f"{function} needs a new argument"


def test_new_columns_come_after_the_released_ones(today):
    for table, columns in RELEASED["columns"].items():
        assert today["columns"][table][: len(columns)] == columns


def test_blocks_keep_their_ports(today):
    for block, sides in RELEASED["ports"].items():
        assert today["ports"][block] == sides, block


def test_generated_c_keeps_its_functions_and_macros(today):
    for case, declarations in RELEASED["C"].items():
        assert declarations.items() <= today["C"][case].items(), case


def test_a_record_loses_no_field_and_gains_one_only_with_a_new_format():
    for kind, fields in RELEASED["records"].items():
        assert set(KINDS[kind].names) >= set(fields), kind
        assert set(KINDS[kind].names) == set(fields) or FORMAT_VERSION > 3, kind


def test_commands_keep_their_flags_and_choices(today):
    for command, flags in RELEASED["flags"].items():
        for flag, choices in flags.items():
            if flag == "--clock":  # It has become --dt.
                assert "`--dt` where you had `--clock`" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
            else:
                assert set(choices) <= set(today["flags"][command][flag]), (command, flag)


@pytest.mark.slow
def test_the_examples_and_the_untuned_methods_keep_their_gains():
    gains = surface.gains()
    for design, matrices in RELEASED["gains"].items():
        # A convex solver stops within 1e-5 of its optimum.
        solved = "peak" in matrices
        for name, matrix in matrices.items():
            try:
                assert_close(np.array(gains[design][name]), np.array(matrix), 1e-5 if solved else 1e-8)
            except AssertionError as error:
                error.add_note(f"This is {name} of {design}.")
                raise
