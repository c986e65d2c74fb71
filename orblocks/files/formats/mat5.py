"""The structure of a .mat file of versions 5 to 7 (MathWorks, "MAT-File Format").

After a header of 128 bytes comes one data element for each variable, which may be compressed with zlib. An element is
a tag, with its type and its length, followed by its bytes. An array is an element that holds further ones: its class,
its shape, its name, and then its entries, which are arrays again in a cell or a struct.

scipy's compiled reader trusts the tags, and a wrong one crashes the interpreter. So each variable is walked here first,
in the order in which scipy will read it.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from functools import partial
from typing import BinaryIO

import scipy.io

from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Node, node_of
from orblocks.files.formats.size_limits import MOST_DEPTH, TooLarge, require_size_limit

# The types of data element.
_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_INT32_TYPES = (5, 6)
_NAME_TYPES = (1, 16)
_UNICODE_TYPES = (16, 17, 18)
_ARRAY_TYPE, _COMPRESSED_TYPE = 14, 15

_ARRAY_CLASSES = {
    **{1: "cell", 2: "struct", 3: "object", 4: "text", 5: "sparse", 16: "function", 17: "opaque"},
    **dict.fromkeys(range(6, 16), "numbers"),
}
_COMPLEX_FLAG = 0x800
_MOST_INNER_ARRAYS = 10**6  # within one variable; each takes a few hundred bytes in Python, however small it is
_HEADER_BYTES = 1024  # enough for the class, the shape and the name of a variable
_CHUNK_BYTES = 2**14  # zlib expands them to 16 MB at most


def read(stream: BinaryIO) -> dict[str, Node]:
    """Return the variables, from their headers alone. The file's size and its checksums are checked as a whole."""
    header = stream.read(128)
    order = "<" if header[126:] == b"IM" else ">"
    elements = list(_top_elements(stream, order))
    starts = [zlib.decompressobj().decompress(data, _HEADER_BYTES) if packed else data for packed, data in elements]
    require_size_limit("the file", sum(struct.unpack_from(f"{order}I", start, 4)[0] for start in starts))
    _require_checksums([data for packed, data in elements if packed])
    nodes = {}
    for (packed, data), start in zip(elements, starts, strict=True):
        walk = _Walk(start, order)
        walk.array_tag()
        kind, _, shape, name = walk.array_header()
        if name in nodes:
            raise ModelError(f"it is damaged: it has two variables called {name:.63}")
        if kind == "opaque":
            walk.text()  # the type system
            nodes[name] = Node(walk.text(), (1, 1), dict, opaque=True)
        elif name:  # the array without a name holds the properties of the opaque objects
            kind = walk.text() if kind == "object" else kind.replace("sparse", "numbers")
            nodes[name] = Node(kind, shape, partial(_value, header, order, packed, data))
    return nodes


def load_with_scipy(stream: BinaryIO) -> dict[str, Node]:
    """Read all variables at once. The file must be of version 4, whose reader is safe, or else have been walked."""
    with warnings.catch_warnings(action="ignore"):
        loaded = scipy.io.loadmat(stream)
    return {name: node_of(value) for name, value in loaded.items() if not name.startswith("__")}


def _top_elements(stream: BinaryIO, order: str) -> Iterator[tuple[bool, bytes]]:
    """For each variable, whether it is compressed, and its bytes."""
    end = stream.seek(0, io.SEEK_END)
    stream.seek(128)
    while tag := stream.read(8):
        kind, length = struct.unpack(f"{order}II", tag)
        if stream.tell() + length > end:
            raise ModelError("the file is cut short")
        packed = kind == _COMPRESSED_TYPE
        yield packed, stream.read(length) if packed else tag + stream.read(length)


def _require_checksums(streams: list[bytes]) -> None:
    """Run through the compressed variables without keeping them. They may be larger than their tags say."""
    total = 0
    for data in streams:
        inflater = zlib.decompressobj()
        for start in range(0, len(data), _CHUNK_BYTES):
            total += len(inflater.decompress(data[start : start + _CHUNK_BYTES]))
            require_size_limit("the file", total)


def _value(header: bytes, order: str, packed: bool, data: bytes) -> object:
    """One variable, read as a file of its own, so that the rest of a workspace is never held in memory."""
    if packed:
        data = zlib.decompressobj().decompress(data)
    walk = _Walk(data, order)
    walk.array(0)
    # Octave's tags are not always exact, so the length is the one that was found.
    tag = struct.pack(f"{order}II", _ARRAY_TYPE, len(data) - 8)
    (node,) = load_with_scipy(io.BytesIO(b"".join([header, tag, memoryview(data)[8:]]))).values()
    return node.value


class _Walk:
    """A position in the bytes of one variable, which each method moves past what it has checked."""

    def __init__(self, data: bytes, order: str) -> None:
        self._data, self._order = memoryview(data), order
        self._position = self._arrays = 0

    def array(self, depth: int) -> None:
        """Walk a whole array. `depth` counts the cells and structs around it."""
        if depth > MOST_DEPTH:
            raise TooLarge(f"its cells or structs are nested more than {MOST_DEPTH} deep")
        if not self.array_tag():
            return
        kind, is_complex, shape, _ = self.array_header()
        entries, inner = math.prod(shape), 0
        if kind in ("numbers", "sparse"):
            indices = 2 if kind == "sparse" else 0
            for _ in range(indices + 1 + is_complex):
                self._element(_NUMBER_TYPES)
        elif kind == "text":
            if not self._element(_NUMBER_TYPES + _UNICODE_TYPES):
                self._count(entries)  # scipy makes up that many spaces
        elif kind == "cell":
            inner = entries
        elif kind in ("struct", "object"):
            if kind == "object":
                self.text()
            name_length = self._integers()
            self._require(len(name_length) == 1 and name_length[0] > 0)
            inner = entries * (len(self._element(_NAME_TYPES)) // name_length[0])
            self._count(0 if inner else entries)  # even without fields, each takes memory
        else:
            if kind == "opaque":
                self.text()
                self.text()
            inner = 1
        self._require(8 * inner <= len(self._data) - self._position)
        self._count(inner)
        for _ in range(inner):
            self.array(depth + 1)

    def array_tag(self) -> int:
        """Return the length of an array, which is 0 for an empty one."""
        kind, length = self._tag()
        self._require(kind == _ARRAY_TYPE)
        return length

    def array_header(self) -> tuple[str, bool, tuple[int, ...], str]:
        """Return the class of an array, whether it is complex, its shape and its name."""
        flags = self._integers()
        self._require(len(flags) == 2 and flags[0] & 0xFF in _ARRAY_CLASSES)
        kind = _ARRAY_CLASSES[flags[0] & 0xFF]
        shape = (1, 1) if kind == "opaque" else self._integers()
        self._require(len(shape) > 0 and min(shape) >= 0)
        return kind, bool(flags[0] & _COMPLEX_FLAG), shape, self.text()

    def text(self) -> str:
        return bytes(self._element(_NAME_TYPES)).decode("latin-1")

    def _integers(self) -> tuple[int, ...]:
        content = self._element(_INT32_TYPES)
        self._require(len(content) % 4 == 0)
        return struct.unpack(f"{self._order}{len(content) // 4}i", content)

    def _tag(self) -> tuple[int, int]:
        self._require(self._position + 8 <= len(self._data))
        self._position += 8
        return struct.unpack_from(f"{self._order}II", self._data, self._position - 8)

    def _element(self, types: Collection[int]) -> memoryview:
        """Return the bytes of the next element, which must have one of these types."""
        kind, length = self._tag()
        start = self._position
        if kind >> 16:  # up to 4 bytes sit within the tag, in the place of the length
            kind, length, start = kind & 0xFFFF, kind >> 16, start - 4
            self._require(length <= 4)
        else:
            self._position += length + -length % 8
        self._require(kind in types and start + length <= len(self._data))
        return self._data[start : start + length]

    def _count(self, arrays: int) -> None:
        self._arrays += arrays
        if self._arrays > _MOST_INNER_ARRAYS:
            raise TooLarge(f"a variable has more elements than the limit of {_MOST_INNER_ARRAYS}")

    def _require(self, sound: bool) -> None:
        if not sound:
            raise ModelError(
                "it is damaged: a variable is not laid out as in a .mat file; restore it, or save it again"
            )
