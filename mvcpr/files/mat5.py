"""MATLAB's files up to v7.

SciPy decodes the arrays. But it reads a struct whole or not at all, and cannot list a file that
holds a string or a table. So this module walks the containers, and hands SciPy one array at a time.

From v5, a file is a header and a series of elements, each a type, a length and that many bytes. A
variable is one element, perhaps compressed, made of further elements: its flags, its shape, its
name, and then its numbers or the variables that it holds.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io

from .variables import (
    CELL_BYTES,
    Variable,
    as_cells,
    damaged,
    dense_bytes,
    describe,
    require_line,
    unusable,
)

HEADER_BYTES = 128
#: So much of a variable's start holds its flags, shape and name.
HEAD_BYTES = 1024
VARIABLE, COMPRESSED = 14, 15
#: The types of element that hold numbers or text. SciPy crashes on an array with any other.
DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
COMPLEX_FLAG = 0x800
#: MATLAB's classes, by their number in a variable's flags.
CLASSES = (
    *("unknown", "cell", "struct", "object", "char", "sparse", "double", "single"),
    *("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"),
    *("function", "opaque"),
)


def list_v4(path: Path) -> dict[str, Variable]:
    """The variables of a v4 file, which holds nothing but uncompressed matrices."""
    variables = {}
    for name, shape, kind in io.whosmat(path, appendmat=False):
        nbytes = path.stat().st_size if kind == "sparse" else dense_bytes(shape, False)
        variables[name] = Variable(describe(shape, kind), nbytes, partial(_load, path, [name]))
    return variables


def list_v5(file: IO[bytes]) -> dict[str, Variable]:
    """The variables of a file from v5 to v7. Only the start of each is read."""
    end = file.seek(0, 2)
    file.seek(0)
    reader = _Reader(file.read(HEADER_BYTES))

    def fetch(start: int, stored: int, kind: int, most: int) -> memoryview:
        """Up to ``most`` bytes of a variable's body."""
        file.seek(start)
        if kind != COMPRESSED:
            return memoryview(file.read(min(stored, most)))
        # Asking for a byte more than there is makes zlib go on to verify its checksum.
        inflated = zlib.decompressobj().decompress(file.read(stored), 8 + most + 1)
        return memoryview(inflated)[8 : 8 + most]

    variables = {}
    while tag := file.read(8):
        kind, stored = reader.integers(tag)
        start = file.tell()
        if start + stored > end:
            raise EOFError(f"a variable runs {start + stored - end:,} bytes past its end")
        head, length = file.read(min(stored, 4 * HEAD_BYTES)), stored
        if kind == COMPRESSED:
            head = zlib.decompressobj().decompress(head, HEAD_BYTES)
            head, length = head[8:], reader.integers(head[:8])[1]
        body = partial(fetch, start, stored, kind, length)
        try:
            name, variable = reader.variable(memoryview(head), length, body)
        except (IndexError, StopIteration, struct.error) as error:
            name, variable = f"a variable at byte {start}", damaged(error, length)
        variables[name] = variable
        file.seek(start + stored)
    variables.pop("", None)  # MATLAB's own store for the contents of objects
    return variables


class _Reader:
    """Reads elements in the byte order that a file's header states."""

    def __init__(self, header: bytes) -> None:
        self._header = header
        self._order = "<" if header.endswith(b"IM") else ">"

    def integers(self, data: bytes | memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """The type and the bytes of each element in turn."""
        while len(data) >= 8:
            kind, length = self.integers(data[:8])
            if kind >> 16:  # An element of up to four bytes is packed into its own tag.
                yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
                data = data[8:]
            else:
                yield kind, data[8 : 8 + length]
                data = data[8 + length + -length % 8 :]

    def variable(
        self, head: memoryview, length: int, body: Callable[[], memoryview]
    ) -> tuple[str, Variable]:
        """A variable and its name, from the start of its body. ``body()`` fetches the whole."""
        if length == 0:
            return "", Variable("empty", 0, partial(np.zeros, (0, 0)))
        parts = (data for _, data in self.elements(head))
        flags = self.integers(next(parts))[0]
        kind = dict(enumerate(CLASSES)).get(flags & 0xFF, "unknown")
        if kind == "opaque":  # a string, a table, a datetime and so on
            name, _, kind = (_text(next(parts)) for _ in range(3))
            return name, unusable(kind)
        shape, name = self.integers(next(parts)), _text(next(parts))
        if kind in ("unknown", "object", "function"):
            return name, unusable(kind)

        summary = describe(shape, kind)
        if kind in ("cell", "struct"):
            nbytes = length + CELL_BYTES * prod(shape)
            return name, Variable(summary, nbytes, lambda: self._members(body(), kind, shape), True)
        is_complex = bool(flags & COMPLEX_FLAG)
        nbytes = length if kind == "sparse" else max(length, dense_bytes(shape, is_complex))
        parts_needed = 4 + is_complex + 2 * (kind == "sparse")
        return name, Variable(summary, nbytes, lambda: self._array(body(), parts_needed))

    def _members(self, body: memoryview, kind: str, shape: tuple[int, ...]) -> Any:
        """The cells of a cell array, or the fields of a struct."""
        require_line(shape)
        parts = [data for _, data in self.elements(body)][3:]
        if kind == "cell":
            return self._inner(parts, prod(shape))
        (width,), names = self.integers(parts[0]), parts[1]
        fields = [_text(names[j : j + width]) for j in range(0, len(names), width or 1)]
        values = self._inner(parts[2:], prod(shape) * len(fields))
        if prod(shape) == 1:
            return dict(zip(fields, values, strict=True))
        return {name: as_cells(values[j :: len(fields)]) for j, name in enumerate(fields)}

    def _inner(self, bodies: list[memoryview], count: int) -> list[Variable]:
        if len(bodies) != count:
            raise EOFError(f"it has {len(bodies)} of its {count} members")
        return [self.variable(body, len(body), body.toreadonly)[1] for body in bodies]

    def _array(self, body: memoryview, parts_needed: int) -> Any:
        """Have SciPy decode one array, as a file of its own."""
        types = [kind for kind, _ in self.elements(body)]
        if len(types) < parts_needed or not DATA_TYPES.issuperset(types):
            raise ValueError("its numbers are missing or of no known type")
        tag = struct.pack(f"{self._order}II", VARIABLE, len(body))
        return _load(BytesIO(b"".join([self._header, tag, body])))


def _load(file: Any, names: list[str] | None = None) -> Any:
    """The one array that SciPy reads. Text comes as one string for each row."""
    *_, value = io.loadmat(file, appendmat=False, variable_names=names, spmatrix=False).values()
    if value.dtype.kind == "U" and value.ndim == 2:
        return np.array(["".join(row) for row in value])
    return value


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")
