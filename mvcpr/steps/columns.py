"""Reading a checked sparse matrix by column, at the cost of its nonzeros."""

from copy import copy
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import bdtr

from .._types import Array, Sparse


def count_rows(matrix: Sparse, rows: Array) -> Array:
    """For each column, how many of the flagged rows it meets."""
    # Filling in a copy of an empty array spares SciPy's checks, which the matrix has passed.
    pattern = copy(_empty_transpose(matrix.format, matrix.shape))
    pattern.indices, pattern.indptr = matrix.indices, matrix.indptr
    pattern.data = _ones(1 << len(matrix.data).bit_length())[: len(matrix.data)]
    return np.asarray(pattern @ rows.astype(np.int32))


def column_weights(matrix: Sparse) -> Array:
    """The number of nonzeros in each column."""
    if matrix.format == "csc":
        return np.asarray(np.diff(matrix.indptr))
    return np.bincount(matrix.indices, minlength=matrix.shape[1])


def unrefuted(matrix: Sparse, y: Array) -> Array:
    """The columns that a device's zero measurements do not rule out.

    A dropout or rounding can put a zero on the support, so besides the columns that meet no zero
    this keeps those that meet far too few: one false column per thousand devices would.
    """
    zero = y == 0
    counts, weights, share = count_rows(matrix, zero), column_weights(matrix), zero.mean()
    few = np.flatnonzero(counts <= 2 / 3 * share * weights)
    unlikely = bdtr(counts[few], weights[few], share) < 1e-3 / len(counts)
    return np.asarray(few[(counts[few] == 0) | unlikely])


def entries(matrix: Sparse, columns: Array) -> tuple[Array, Array, Array]:
    """The nonzeros of some distinct columns: their rows, places in ``columns``, and values."""
    if matrix.format == "csr":
        part = matrix[:, columns].tocoo()
        return part.row, part.col, part.data
    starts = matrix.indptr[columns]
    sizes = matrix.indptr[1:][columns] - starts
    place = np.arange(len(columns)).repeat(sizes)
    stored = np.arange(len(place)) + (starts + sizes - sizes.cumsum())[place]
    return matrix.indices[stored], place, matrix.data[stored]


def all_ratios(matrix: Sparse, y: Array, columns: Array) -> tuple[Array, Array]:
    """The column and the value of sqrt(y) / |phi| for each of their entries with y > 0."""
    row, place, value = entries(matrix, columns)
    keep = y[row] > 0
    return columns[place[keep]], np.sqrt(y[row[keep]]) / np.abs(value[keep])


def block(matrix: Sparse, columns: Array) -> Array:
    """A few columns as a dense array."""
    row, place, value = entries(matrix, columns)
    result = np.zeros((matrix.shape[0], len(columns)))
    result.put(row * np.intp(len(columns)) + place, value)
    return result


@lru_cache(maxsize=64)
def _empty_transpose(layout: str, shape: tuple[int, int]) -> Sparse:
    return (sparse.csr_array if layout == "csc" else sparse.csc_array)(shape[::-1], dtype=np.int32)


@lru_cache(maxsize=2)
def _ones(size: int) -> Array:
    return np.ones(size, dtype=np.int32)
