"""Building a matrix in compressed sparse column form, without SciPy's detour by coordinates."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ._types import Array, Sparse


def from_columns(values: Array, rows: Array, starts: Array, M: int) -> Sparse:
    """A matrix of M rows from entries that are in order, and the place where each column starts."""
    index = np.int32 if max(len(rows), M) < 2**31 else np.int64
    parts: Any = values, rows.astype(index, copy=False), starts.astype(index)
    matrix = sparse.csc_array(parts, shape=(M, len(starts) - 1))
    matrix.has_canonical_format = True
    return matrix


def compress(dense: Array, dtype: DTypeLike | None = None) -> Sparse:
    """The nonzeros of a dense matrix. This takes half the memory that SciPy's conversion does."""
    M = len(dense)
    nonzero = dense.T != 0  # (N, M)
    values = np.asarray(dense.T[nonzero], dtype)
    rows = np.broadcast_to(np.arange(M, dtype=np.min_scalar_type(M)), nonzero.shape)[nonzero]
    starts = np.append(0, nonzero.sum(axis=1).cumsum())
    return from_columns(values, rows, starts, M)
