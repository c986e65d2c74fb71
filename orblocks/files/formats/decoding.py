"""Text files as editors save them, and text as it is pasted from web pages.

The encoding is UTF-8, UTF-16 or UTF-32. Bytes of a code page are tolerated where they do not matter, as in comments.
"""

import json
import re
from pathlib import Path

from orblocks.errors import ModelError

_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\udca0"  # the last is a code page's no-break space
_TO_ASCII = str.maketrans(
    dict.fromkeys(_SPACES, " ") | dict.fromkeys("\u200b\u2060\ufeff\u00ad", "") | dict.fromkeys("\u2212\u2013", "-")
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(path: Path) -> str:
    """Return the file's text, with Unix line ends. A byte that is not UTF-8 is kept, as a surrogate."""
    data = path.read_bytes()
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} is not valid UTF-8 or UTF-16 text; save the file as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    # CR CR LF is one line end that was converted twice. Without an LF, each CR ends a line.
    return re.sub("\r+\n?", lambda end: "\n" * (1 if end[0].endswith("\n") else len(end[0])), text)


def plain(text: str) -> str:
    """Replace typographic spaces and minus signs by ordinary ones."""
    if thousands := re.search("\\d[\u2009\u202f]\\d{3}(?!\\d)", text):
        raise ModelError(f"{thousands[0]!r} may be one number with its thousands set apart; write it without the space")
    return text.translate(_TO_ASCII)


def is_undecoded(text: str) -> bool:
    """Whether the text has bytes of a code page."""
    return bool(_UNDECODED.search(text))


def require_decoded(key: str, names: list[object]) -> None:
    """Refuse names in a code page, which only a guess could turn into letters."""
    for name in names:
        if isinstance(name, str) and is_undecoded(name):
            raise ModelError(f"{_UNDECODED.sub('?', name)!r:.40} in {key} is not UTF-8 text; save the file as UTF-8")
