"""Run the examples of the given pages, and write what each prints into the text block that follows it."""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path

from orblocks.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?", re.S | re.M)

_MODEL_FILES = {"toml": "plant.toml", "matlab": "motor.m"}  # the name under which a page's examples read its model


def fenced(text: str, language: str) -> list[str]:
    """The code blocks of a page that are in this language."""
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)


def program_of(text: str) -> str:
    """The page with nothing but its models and its Python code."""
    return "".join(f"```{name}\n{code}```\n" for name in (*_MODEL_FILES, "python") for code in fenced(text, name))


def refreshed(text: str) -> str:
    """The page with the outputs that its examples print now. They run in the current folder."""
    for language, file in _MODEL_FILES.items():
        for model in fenced(text, language)[:1]:
            Path(file).write_text(model, encoding="utf-8")
    names: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if example["language"] == "python":
                exec(example["code"], names)
            else:
                _run_commands(example["code"])
        if example["shown"] is None:
            return example[0]
        return f"```{example['language']}\n{example['code']}```\n\n```text\n{printed.getvalue()}```"

    return EXAMPLE.sub(run, text)


def _run_commands(script: str) -> None:
    """Run the lines that call orblocks. The others install or build."""
    for line in script.splitlines():
        if line.startswith("orblocks ") and (code := main(shlex.split(line, comments=True)[1:])):
            raise RuntimeError(f"{line} exits with {code}")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8")
