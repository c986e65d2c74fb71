"""JSON and TOML, as people type them and as their editors save them."""

import difflib
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from orblocks.errors import ModelError
from orblocks.files.schema import FORMAT_VERSION, KEYS, MATRICES, require_small

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_REMARKS = ("name", "title", "description", "source", "comment", "notes", "units", "disturbances")


def read_json(path: Path) -> dict[str, Any]:
    return _variables(json.loads(_decode(path), object_pairs_hook=_without_repeats))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return _variables(tomllib.loads(_decode(path)))
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f'{error}; write a matrix as [[0, 1], [-2, -3]], or in quotes as "[0 1; -2 -3]"') from None


def _decode(path: Path) -> str:
    data = path.read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} is not valid UTF-8 or UTF-16 text; save the file as UTF-8") from None
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ModelError(f"the key {key!r} appears twice")
        found[key] = value
    return found


def _variables(document: Any) -> dict[str, Any]:
    """The known keys, from the top level and from tables one level down. Any other key must be a remark."""
    if not isinstance(document, dict):
        raise ModelError('the file must hold named matrices, as in {"A": ..., "B": ..., "C": ...}')
    kind, version = document.get("orblocks_kind", "problem"), document.get("orblocks_format", FORMAT_VERSION)
    if kind != "problem" or version != FORMAT_VERSION:
        return document  # its keys are not ours to judge; the caller refuses it by what it is
    pairs: list[tuple[str, Any]] = []
    for key, value in document.items():
        is_table = isinstance(value, dict) and key not in (*KEYS, *_REMARKS)
        pairs += value.items() if is_table else [(key, value)]
    variables = {}
    for key, value in _without_repeats(pairs).items():
        if key in MATRICES and isinstance(value, str):
            variables[key] = parse_matrix(key, value)
        elif key in KEYS:
            variables[key] = value
        elif key not in _REMARKS and (len(key) <= 3 or not _is_prose(value)):
            close = [known for known in KEYS if known.lower() == key.strip().lower()]
            close = close or difflib.get_close_matches(key, KEYS, n=1, cutoff=0.5)
            hint = f"did you mean {close[0]!r}? " if close else ""
            raise ModelError(f"unknown key {key!r}; {hint}The matrices are {', '.join(MATRICES)}")
        if key in MATRICES and isinstance(rows := variables[key], list) and rows:
            require_small(key, (len(rows), len(rows[0]) if isinstance(rows[0], list) else 1))
    return variables


def _is_prose(value: Any) -> bool:
    return isinstance(value, str) and not re.match(r"\s*(\[|[-+.\d\s,;eE]+$|-?\w+\([\d\s,]*\)\s*$)", value)


def parse_matrix(name: str, text: str) -> list[list[float]]:
    """MATLAB's way of writing numbers: "[0 1; -2 -3]", with an apostrophe at the end for the transpose."""
    if not text.strip():
        raise ModelError(f"{name} is blank; give its entries, or leave the key out")
    text = re.sub(r"\.\.\.[^\n]*\n", " ", re.sub(r"%[^\n]*", "", text)).replace("\u2212", "-").strip().rstrip(";")
    transposed = text.endswith("]'")
    text = text.removesuffix("'") if transposed else text
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    rows = []
    for line in filter(str.strip, re.split(r"[;\n]", text)):
        if re.search(r"\d,\d", line) and re.search(r"\d\s+[-+.\d]", line):
            raise ModelError(
                f"{name}: {line.strip()!r:.40} may use decimal commas; write 0.5, and separate entries one way"
            )
        words = re.split(r"\s*,\s*|\s+", line.strip().removesuffix(","))
        for word in words:
            if not _NUMBER.fullmatch(word):
                raise ModelError(f'{name}: {word!r:.40} is not a real number; write a matrix as "[0 1; -2 -3]"')
        rows.append([float(word) for word in words])
        if len(words) != len(rows[0]):
            raise ModelError(f"{name}: row {len(rows)} has {len(words)} entries, but row 1 has {len(rows[0])}")
    return [list(column) for column in zip(*rows, strict=True)] if transposed else rows
