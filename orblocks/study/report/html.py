"""Fill in `report.html.j2`. The page has no script and no outside resource, and Jinja2 escapes every text in it."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from orblocks.hints import Array

_MEDIA_TYPES = {".svg": "image/svg+xml", ".png": "image/png"}


@dataclass(frozen=True)
class Image:
    """A figure as the content of a file, and its width in pixels. No text can act in an image."""

    content: bytes
    media_type: str
    width: int

    @classmethod
    def of(cls, figure: Figure, saved: Sequence[Path] = ()) -> "Image":
        """Draw the figure, unless one of the files in which it has just been `saved` suits a browser."""
        width = round(96 * figure.get_figwidth())
        for path in (path for path in saved if path.suffix in _MEDIA_TYPES):
            return cls(path.read_bytes(), _MEDIA_TYPES[path.suffix], width)
        drawn = io.BytesIO()
        figure.savefig(drawn, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return cls(drawn.getvalue(), _MEDIA_TYPES[".svg"], width)

    @property
    def url(self) -> str:
        return f"data:{self.media_type};base64,{base64.b64encode(self.content).decode()}"


def render(**content: object) -> str:
    """The text of the page."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template("report.html.j2").render(content, letters_across=_letters_across)


def _letters_across(name: str, M: Array) -> int:
    """The width of a matrix with its name. In print nothing scrolls, so the style sheet fits the type size to this."""
    return sum(max(len(f"{entry:.6g}") for entry in column) + 2 for column in M.T) + len(name) + 4
