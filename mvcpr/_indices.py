"""The check that a sparse matrix's indices lie within its shape.

SciPy trusts them, so a bad one reads or writes other memory. Its own ``check_format`` covers only
some formats, and may alter the matrix.
"""

from typing import Any

import numpy as np

from ._types import Array, Matrix


def check_indices(matrix: Matrix, what: str) -> None:
    """Require a sparse matrix, of any format, to be safe to convert and to multiply."""
    try:
        _CHECKS[matrix.format](matrix)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{what} is not a valid sparse matrix: {error}") from error


def _compressed(matrix: Matrix) -> None:
    """CSR, CSC and BSR: line j holds ``indices[indptr[j] : indptr[j + 1]]``."""
    M, N = (1, *matrix.shape)[-2:]  # A sparse vector is stored as one row.
    lines, length = (N, M) if matrix.format == "csc" else (M, N)
    if matrix.format == "bsr":
        _, height, width = matrix.data.shape
        _require(height * width > 0, "its blocks are empty")
        _require(M % height == N % width == 0, "its blocks do not tile its shape")
        lines, length = M // height, N // width
    else:
        _require(matrix.data.ndim == 1, "its values are not a vector")

    starts, stored = matrix.indptr, len(matrix.data)
    _require(starts.dtype.kind == "i", "its index pointers are not integers")
    _require(starts.shape == (lines + 1,), "its index pointers do not match its shape")
    _require(matrix.indices.shape == (stored,), "its indices and values differ in number")
    rising = starts[0] == 0 and starts[-1] <= stored and (starts[:-1] <= starts[1:]).all()
    _require(rising, "its index pointers do not rise from 0 to the number of its values")
    _require_below(matrix.indices[: starts[-1]], length)


def _coordinates(matrix: Matrix) -> None:
    """COO: one vector of indices for each axis."""
    for indices, length in zip(matrix.coords, matrix.shape, strict=True):
        same = indices.ndim == 1 and indices.shape == matrix.data.shape
        _require(same, "its indices and values differ in number")
        _require_below(indices, length)


def _keys(matrix: Matrix) -> None:
    """DOK: a dictionary from places to values."""
    if matrix.nnz:
        places = np.array(list(matrix.keys())).reshape(matrix.nnz, matrix.ndim)
        for indices, length in zip(places.T, matrix.shape, strict=True):
            _require_below(indices, length)


def _lists(matrix: Matrix) -> None:
    """LIL: for each row, a list of columns and a list of values."""
    M, N = matrix.shape
    sizes = [len(row) for row in matrix.rows]
    _require(len(sizes) == M, "its lists do not match its shape")
    _require(sizes == [len(row) for row in matrix.data], "its indices and values differ in number")
    if any(sizes):
        _require_below(np.array([n for row in matrix.rows for n in row]), N)


def _diagonals(matrix: Matrix) -> None:
    """DIA: one row of values for each offset. A diagonal may lie outside the matrix."""
    offsets = matrix.offsets
    same = matrix.data.ndim == 2 and offsets.shape == matrix.data.shape[:1]
    _require(same, "its offsets and diagonals differ in number")
    _require(offsets.dtype.kind == "i", "its offsets are not integers")
    _require(len(np.unique(offsets)) == len(offsets), "an offset is repeated")


_CHECKS = {
    "csr": _compressed,
    "csc": _compressed,
    "bsr": _compressed,
    "coo": _coordinates,
    "dok": _keys,
    "lil": _lists,
    "dia": _diagonals,
}


def _require_below(indices: Array, length: int) -> None:
    """Require 0 <= index < length, in one pass: read as unsigned, a negative index is huge."""
    _require(indices.dtype.kind == "i", "its indices are not integers")
    unsigned = indices.view(indices.dtype.str.replace("i", "u"))
    first_negative = 2 ** (8 * indices.itemsize - 1)
    if len(indices) and int(unsigned.max()) >= min(length, first_negative):
        worst = indices[unsigned.argmax()]
        raise ValueError(f"the index {worst} lies outside 0 to {length - 1}")


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
