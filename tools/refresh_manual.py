"""Run the Python examples of the given pages, and write what each prints into the text block that follows it."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)


def refreshed(text: str) -> str:
    """The page with its outputs. It runs in the current folder, where its TOML block is the file plant.toml."""
    for model in re.findall(r"^```toml\n(.*?)^```", text, re.S | re.M):
        Path("plant.toml").write_text(model, encoding="utf-8")
    names: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[1], names)
        return example[0] if example[2] is None else f"```python\n{example[1]}```\n\n```text\n{printed.getvalue()}```"

    return EXAMPLE.sub(run, text)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8")
