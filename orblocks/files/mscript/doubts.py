"""The assignments of a script that were not understood, and that may be the one that makes the plant.

Without them, a weight or a controller further down would be taken for the plant.
"""

from collections.abc import Mapping
from itertools import pairwise

from orblocks.errors import ModelError
from orblocks.files.mscript import commands, operations, systems
from orblocks.files.mscript.statements import Statement, names_in
from orblocks.files.mscript.values import System


class Doubts:
    """Judges each such assignment.

    Args:
        variables: The script's variables, as they change.

    Attributes:
        refusals: The errors of the lines that make a system, and whether each stands even if another system was read.
        warnings: The lines that are passed over, though they may make the plant or a loop of it.
    """

    def __init__(self, variables: Mapping[str, object]) -> None:
        self.refusals: list[tuple[ModelError, bool]] = []
        self.warnings: list[str] = []
        self._variables = variables
        self._derived: set[str] = set()

    def assigned(self, name: str, source: Statement) -> None:
        """Note whether a variable is computed from a model, as a gain or a closed loop is."""
        if self._uses_a_model(source):
            self._derived.add(name)
        else:
            self._derived.discard(name)

    def lost(self, name: str, error: ModelError, source: Statement) -> None:
        """Judge an assignment that was not understood, before its variable is set."""
        words = [token.text for token in source]
        made = not set(words).isdisjoint(systems.CONSTRUCTORS)
        of_systems = made or any(self._is_system(each) for each in names_in(source))
        calls = [a.text for a, b in pairwise(source) if a.kind == "name" and b.text == "("]
        outermost = next((call for call in calls if call not in systems.CONSTRUCTORS), "") if of_systems else ""
        remade = self._is_system(name) or self._computes_with_a_system(source) or outermost in commands.BUILDING
        analysed = bool(calls) and calls[0] == outermost and outermost in commands.SHOWING | commands.DESIGNING
        if remade or made:
            self.refusals.append((error, remade or not (analysed or self._uses_a_model(source))))
        if outermost and outermost not in commands.SHOWING | commands.DESIGNING:
            self.warnings.append(f"line {source[0].line} makes {name:.60} of a system, with {outermost:.60}")
        elif words and words[1:2] in ([], ["("]) and source[0].kind == "name" and self._is_foreign(words[0]):
            self.warnings.append(f"line {source[0].line} may make {name:.60} a system, with {words[0]:.60}")

    def _is_system(self, name: str) -> bool:
        return isinstance(self._variables.get(name), System)

    def _is_foreign(self, name: str) -> bool:
        """Whether it may be a function of the user's own, or a variable from another file."""
        return name not in self._variables and name not in commands.KNOWN and name not in operations.FUNCTIONS

    def _uses_a_model(self, source: Statement) -> bool:
        whole = [name for pair in (("A", "B"), ("num", "den")) if self._variables.keys() >= {*pair} for name in pair]
        for name in {part for each in names_in(source) for part in (each, each.partition(".")[0])}:
            value = self._variables.get(name)
            if name in whole or name in self._derived or (isinstance(value, System) and systems.has_poles(value)):
                return True
        return False

    def _computes_with_a_system(self, source: Statement) -> bool:
        """Whether a system stands outside all calls, as in G * delay: the result may be the plant that is meant."""
        calls: list[bool] = []
        for k, token in enumerate(source):
            if token.text == "(":
                calls.append(k > 0 and source[k - 1].kind == "name")
            elif token.text == ")":
                calls.pop()
            elif not any(calls) and self._is_system(token.text):
                return k + 1 == len(source) or source[k + 1].text != "."
        return False
