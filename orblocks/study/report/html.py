"""The elements of a report. Every user's text in them is escaped."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from orblocks.hints import Array

_MOST_PRINTED_ENTRIES = 2500  # of a matrix that is written out
_MEDIA_TYPES = {".svg": "image/svg+xml", ".png": "image/png"}


@dataclass(frozen=True)
class Image:
    """A figure as the content of a file, and its width in pixels."""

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


def matrices_html(matrices: Mapping[str, Array]) -> str:
    return f'<div class="matrices">{"".join(_matrix(name, M) for name, M in matrices.items() if M.size)}</div>'


def _matrix(name: str, M: Array) -> str:
    if M.size > _MOST_PRINTED_ENTRIES:
        return tag("p", f"{name} is {M.shape[0]} × {M.shape[1]}, too large to print; save() writes it.")
    rows = "".join("<tr>" + "".join(f"<td>{entry + 0.0:.6g}</td>" for entry in row) + "</tr>" for row in M)
    # In print nothing scrolls, so a wide matrix gets the type size at which it fits the page.
    letters = sum(max(len(f"{entry:.6g}") for entry in column) + 2 for column in M.T) + len(name) + 4
    return f'<div class="matrix" style="--letters:{letters}">{tag("span", f"{name} =")}<table>{rows}</table></div>'


def figure_html(image: Image, caption: str) -> str:
    """A figure with its caption. It is an image, in which no text can act."""
    source = f"data:{image.media_type};base64,{base64.b64encode(image.content).decode()}"
    element = f'<img alt="{escape(caption)}" style="--width:{image.width}px" src="{source}">'
    return f'<figure><div class="scrolls">{element}</div>{tag("figcaption", caption)}</figure>'


def table_html(headings: Sequence[str], cells: Sequence[Sequence[str]], kind: str = "numbers") -> str:
    head = f"<thead><tr>{''.join(tag('th', heading) for heading in headings)}</tr></thead>" if headings else ""
    body = "".join(f"<tr>{''.join(tag('td', cell) for cell in line)}</tr>" for line in cells)
    return f'<div class="scrolls"><table class="{kind}">{head}<tbody>{body}</tbody></table></div>' if cells else ""


def list_html(items: Sequence[str], kind: str = "reasons") -> str:
    return f'<ul class="{kind}">{"".join(tag("li", item) for item in items)}</ul>' if items else ""


def tag(name: str, text: str, kind: str = "") -> str:
    """An element that holds this text. `kind` is its class in the style sheet."""
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(text)}</{name}>"
