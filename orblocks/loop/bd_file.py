"""The .bd files of bdsim's editor. Their text is read, and none of it is executed unless the user says so."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from bdsim.blockdiagram import bdload
from bdsim.exceptions import BlockCreationError

from orblocks.atomic import AnyPath, as_path, write_file
from orblocks.errors import ModelError
from orblocks.hints import Diagram
from orblocks.simulation.compiling import plain_errors
from orblocks.simulation.ports import nearest
from orblocks.simulation.wiring import simulator

MOST_BYTES = 20_000_000
"""The size of the largest file that is read. That is some ten thousand blocks."""

_NOT_BLOCKS = ("CONNECTOR", "MAIN")
_TRUST = "if you trust the file, load it with bdsim's bdload, or give --trust on the command line"


class DiagramFile:
    """A .bd file. A parameter is known as "block:parameter", as in bdsim's own --set.

    Args:
        path: The file.
        trust: Whether its parameters may be Python expressions, which are then evaluated.
    """

    def __init__(self, path: AnyPath, trust: bool = False) -> None:
        self.path, self._trust = as_path(path), trust
        try:
            if self.path.stat().st_size > MOST_BYTES:
                raise ModelError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
            self._content = json.loads(self.path.read_bytes())
            self._blocks = [block for block in self._content["blocks"] if block["block_type"] not in _NOT_BLOCKS]
            pairs = ((block["title"], pair) for block in self._blocks for pair in block["parameters"])
            self.parameters: dict[str, Any] = {f"{title}:{name}": value for title, (name, value) in pairs}
        except OSError as error:
            raise ModelError(f"cannot read {self.path}: {error.strerror}") from None
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise ModelError(f"{self.path} is no diagram that bdedit has saved: {_cause(error)}") from None

    def _with(self, changes: Mapping[str, object]) -> dict[str, Any]:
        """The file's content with other values of some parameters."""
        values = {name: np.asarray(value).tolist() for name, value in changes.items()}
        titles = {block["title"] for block in self._blocks}
        for name in values:
            if name.rpartition(":")[0] not in titles:
                raise ModelError(
                    f"{self.path} has no parameter {name}; the nearest are {nearest(name, self.parameters)}"
                )

        def changed(block: dict[str, Any]) -> dict[str, Any]:
            own = {
                name.rpartition(":")[2]: value
                for name, value in values.items()
                if name.rpartition(":")[0] == block["title"]
            }
            return block | {"parameters": [list(pair) for pair in (dict(block["parameters"]) | own).items()]}

        blocks = [changed(block) if block in self._blocks else block for block in self._content["blocks"]]
        return dict(self._content, blocks=blocks)

    def diagram(self, changes: Mapping[str, object] | None = None) -> Diagram:
        """A new diagram of the file's blocks, with other values of some parameters."""
        bd, content = simulator().blockdiagram(), self._with(changes or {})
        for block in self._blocks:
            self._require_known(bd, block)
        with tempfile.TemporaryDirectory() as folder, plain_errors() as printed:
            copy = Path(folder, "diagram.bd")  # bdsim reads only a file, and only in the locale's encoding
            copy.write_text(json.dumps(content))
            try:
                return bdload(bd, str(copy), allow_eval=self._trust)
            except (BlockCreationError, RuntimeError, KeyError, TypeError, ValueError) as error:
                cause = _cause(error.__context__ or error)
                made = {block.name for block in bd.blocklist}
                block = next((block["title"] for block in self._blocks if block["title"] not in made), None)
                where = f"block '{block}' cannot be made" if block else "its blocks cannot be wired"
                printed.truncate(0)
                raise ModelError(f"in {self.path}, {where}: {cause}") from None

    def _require_known(self, bd: Diagram, block: dict[str, Any]) -> None:
        kind, where = block["block_type"], f"in {self.path}, block '{block['title']}'"
        if not str(kind).isupper() or kind not in vars(bd):
            raise ModelError(f"{where} is of the type {kind!r:.40}, which is not installed")
        texts = [value for _, value in block["parameters"] if isinstance(value, str)]
        is_code = kind == "SUBSYSTEM" or any(text.startswith(("=", "lambda ")) or "(" in text[1:] for text in texts)
        if (
            is_code
            and not self._trust
            and (kind in ("SUBSYSTEM", "FUNCTION") or any(text[:1] == "=" for text in texts))
        ):
            raise ModelError(f"{where} holds Python code, which is not executed; {_TRUST}")

    def save(self, path: AnyPath, changes: Mapping[str, object]) -> None:
        """Write the diagram to another file, with other values of some parameters."""
        write_file(path, json.dumps(self._with(changes), indent=2).encode())


def read_diagram(path: AnyPath) -> Diagram:
    """The diagram in a .bd file that holds no code."""
    return DiagramFile(path).diagram()


def _cause(error: BaseException) -> str:
    return f"it lacks the entry {error}" if isinstance(error, KeyError) else str(error)
