"""Reading a checked sparse matrix by column, at the cost of its nonzeros."""

import numpy as np

from .._types import Array, Sparse


def count_rows(matrix: Sparse, rows: Array) -> Array:
    """For each column, how many of the flagged rows it meets.

    ``rows`` is boolean, shape (M,). The result has shape (N,).
    """
    meets = matrix.T  # (N, M), a new object that shares the index arrays
    meets.data = np.ones(matrix.nnz, dtype=np.int32)
    return np.asarray(meets @ rows.astype(np.int32))


def column_weights(matrix: Sparse) -> Array:
    """The number of nonzeros in each column, shape (N,)."""
    if matrix.format == "csc":
        return np.asarray(np.diff(matrix.indptr))
    return np.bincount(matrix.indices, minlength=matrix.shape[1])


def entries(matrix: Sparse, columns: Array) -> tuple[Array, Array, Array]:
    """The nonzeros of some distinct columns: their rows, places in ``columns``, and values."""
    part = matrix[:, columns].tocoo()
    return part.row, part.col, part.data


def block(matrix: Sparse, columns: Array) -> Array:
    """A few columns as a dense array, shape (M, len(columns))."""
    return np.asarray(matrix[:, columns].toarray(order="C"))
