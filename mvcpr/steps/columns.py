"""Reading a matrix by column. A sparse one has been checked, and costs only its nonzeros."""

from collections.abc import Sequence

import numpy as np

from .._memory import remembered
from .._types import Array, Sparse


@remembered
def count_rows(matrix: Sparse, rows: Array) -> Array:
    """For each column, how many of the flagged rows it meets.

    ``rows`` is boolean, shape (M,). The result has shape (N,).
    """
    meets = _meets(matrix)
    return np.asarray(meets @ rows.astype(meets.dtype), dtype=np.int32)


@remembered
def _meets(matrix: Sparse) -> Sparse:
    """One where a column meets a row, shape (N, M), in the narrowest type that holds a count."""
    meets = matrix.T  # a new object that shares the index arrays
    meets.data = np.ones(matrix.nnz, dtype=np.min_scalar_type(matrix.shape[0]))
    return meets


@remembered
def column_weights(matrix: Sparse) -> Array:
    """The number of nonzeros in each column, shape (N,)."""
    if matrix.format == "csc":
        return np.asarray(np.diff(matrix.indptr))
    return np.bincount(matrix.indices, minlength=matrix.shape[1])


def column_medians(values: Array, present: Array) -> Array:
    """The median of the ``present`` values in each column of a dense array, or 0 if it has none."""
    ordered = np.sort(np.where(present, values, np.inf), axis=0)  # The absent ones come last.
    count, column = present.sum(axis=0), np.arange(values.shape[1])
    medians = (ordered[(count - 1) // 2, column] + ordered[count // 2, column]) / 2
    return np.where(count > 0, medians, 0.0)


def unsensed(matrices: Sequence[Sparse]) -> Array:
    """Which columns meet no row of any of the matrices, shape (N,)."""
    return np.asarray(sum(map(column_weights, matrices)) == 0)


@remembered
def entries(matrix: Sparse, columns: Array) -> tuple[Array, Array, Array]:
    """The nonzeros of some distinct columns: their rows, places in ``columns``, and values.

    A CSC matrix is read directly. Slicing it through SciPy would take a quarter of the time of
    :func:`mvcpr.recover`.
    """
    if matrix.format != "csc":
        part = matrix[:, columns].tocoo()
        return part.row, part.col, part.data
    starts = matrix.indptr[:-1][columns]  # where each column is stored
    sizes = matrix.indptr[1:][columns] - starts
    firsts = sizes.cumsum() - sizes  # where each column begins in the result
    place = np.arange(len(columns)).repeat(sizes)
    within_column = np.arange(len(place)) - firsts[place]
    stored = starts[place] + within_column
    return matrix.indices[stored], place, matrix.data[stored]


@remembered
def block(matrix: Sparse, columns: Array) -> Array:
    """A few columns as a dense array, shape (M, len(columns))."""
    row, place, value = entries(matrix, columns)
    dense = np.zeros((matrix.shape[0], len(columns)), matrix.dtype)
    dense[row, place] = value
    return dense
