"""The look of every figure: legible in print, in grey, and to the colour-blind."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from orblocks.atomic import AnyPath, writing
from orblocks.errors import ModelError

FORMATS = ("png", "svg", "pdf")
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def line_style(index: int) -> dict[str, Any]:
    """Colour and dashes together tell 42 lines apart."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": 1.4,
    }


def panels(rows: int, columns: int, **shared: Any) -> tuple[Figure, Any]:
    """A figure with a grid of axes. It is not pyplot's, so it needs no screen and no closing."""
    figure = Figure(figsize=(max(6.4, 3.6 * columns), 1.2 + max(2.6, 1.9 * rows)), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    return figure, axes


def add_legend(figure: Figure, handles: dict[str, Any]) -> None:
    """One legend above the panels. The names stay as typed, with a dollar sign or a leading underscore."""
    if handles:
        legend = figure.legend(
            list(handles.values()),
            ["?"] * len(handles),
            loc="outside upper center",
            ncols=min(len(handles), 4),
            frameon=False,
        )
        for text, name in zip(legend.get_texts(), handles, strict=True):
            text.set(text=name, parse_math=False)


def require_format(ending: str) -> None:
    if ending.lower() not in FORMATS:
        raise ModelError(f"a figure's format must be one of {', '.join(FORMATS)}, but is {ending!r}")


def save_figure(figure: Figure, path: AnyPath) -> Path:
    """Write by the file's ending."""
    ending = Path(path).suffix[1:].lower()
    require_format(ending)
    with writing(path) as stream:
        figure.savefig(stream, format=ending, dpi=min(150, 8000 / max(figure.get_size_inches())))
    return Path(path)
