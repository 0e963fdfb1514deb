"""Checked input: the matrices, measurements and groups of a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from ._compressed import compress
from ._indices import check_indices
from ._memory import is_checked
from ._types import Array, Groups, Matrices, Matrix, Measurements, Sparse

#: The remark on a file whose measurements were magnitudes.
SQUARED = "magnitudes squared"


@dataclass(frozen=True, eq=False)
class Source:
    """One file that a network was read from, and how it was read."""

    path: str
    #: The variables that held the matrices and the measurements.
    names: tuple[str, str]
    #: For each of the file's devices, which of its rows were kept, shape (M,).
    kept: tuple[Array, ...]
    #: What was done to the data, such as "transposed".
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """The data that the devices hold, and nothing of the truth.

    Attributes
    ----------
    matrices
        One sparse :math:`M_i \\times N` matrix per device.
    measurements
        One vector of :math:`M_i` intensities per device.
    groups
        One label from 0 to :math:`B - 1` per device, or None if no grouping is known.
    sources
        The files that :func:`load` read, which a report names.
    """

    matrices: tuple[Sparse, ...]
    measurements: tuple[Array, ...]
    groups: Array | None = None
    sources: tuple[Source, ...] = ()

    def __repr__(self) -> str:
        rows = sorted({len(y) for y in self.measurements})
        M = f"{rows[0]}" if len(rows) == 1 else f"{rows[0]}..{rows[-1]}"
        B = "" if self.groups is None else f", B={self.groups.max() + 1}"
        return f"Network(I={len(self.matrices)}, M={M}, N={self.matrices[0].shape[1]}{B})"


def check_network(
    matrices: Matrices,
    measurements: Measurements,
    groups: Groups | None = None,
    *,
    allow_complex: bool = False,
) -> Network:
    """Validate a network once, before any solving. The input is never modified.

    If one matrix is complex then so is the signal, and all the matrices are returned as complex.
    """
    count = _count_devices(matrices, "matrices")
    if count != _count_devices(measurements, "measurements"):
        raise ValueError(
            f"{count} matrices but {len(measurements)} measurement vectors: "
            "each device needs one of each"
        )
    if count == 0:
        raise ValueError("the network has no devices")
    checked = [
        check_device(matrix, y, f"device {i}", allow_complex=allow_complex)
        for i, (matrix, y) in enumerate(zip(matrices, measurements, strict=True))
    ]
    N = checked[0][0].shape[1]
    for i, (matrix, _) in enumerate(checked):
        require_columns(matrix, N, i)
    labels = None if groups is None else check_groups(groups, count)
    dtype = np.result_type(*{matrix.dtype for matrix, _ in checked})
    Phi = tuple(matrix.astype(dtype, copy=False) for matrix, _ in checked)
    return Network(Phi, tuple(y for _, y in checked), labels)


def check_device(
    matrix: Matrix, measurements: Any, name: str = "device", *, allow_complex: bool = False
) -> tuple[Sparse, Array]:
    """Validate one matrix with its measurements."""
    matrix = check_matrix(matrix, f"{name}: the matrix", allow_complex=allow_complex)
    what = f"{name}: the measurement vector"
    if sparse.issparse(measurements):
        check_indices(measurements, what)
    y = _array(measurements.toarray() if hasattr(measurements, "toarray") else measurements, what)
    if y.dtype.kind == "c":
        raise TypeError(f"{what} is complex, but intensities are real: pass squared magnitudes")
    y = y.astype(np.float64, copy=False)
    if y.ndim == 2 and 1 in y.shape:
        y = y.ravel()
    if y.shape != matrix.shape[:1]:
        raise ValueError(f"{what} has shape {y.shape}, but the matrix has {matrix.shape[0]} rows")
    _require_finite(y, what)
    return matrix, y


def check_matrix(
    matrix: Matrix, what: str = "the matrix", *, allow_complex: bool = False
) -> Sparse:
    """Return a matrix in compressed form, copying it only if it is not so already.

    A matrix whose imaginary parts are all zero counts as real.
    """
    if is_checked(matrix) and (allow_complex or matrix.dtype.kind != "c"):
        return matrix
    matrix = matrix if sparse.issparse(matrix) else _array(matrix, what)
    _require_numbers(matrix.dtype, what)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{what} must be two-dimensional and not empty; got shape {matrix.shape}")
    dtype = np.complex128 if matrix.dtype.kind == "c" else np.float64
    if isinstance(matrix, np.ndarray):
        matrix = compress(matrix, dtype)
    else:
        check_indices(matrix, what)
        if not _is_tidy(matrix, dtype):
            matrix = sparse.csc_array(matrix, dtype=dtype, copy=True)
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
    _require_finite(matrix.data, what)
    if dtype is np.complex128 and not matrix.data.imag.any():
        return matrix.real.copy()
    if dtype is np.complex128 and not allow_complex:
        raise TypeError(
            f"{what} is complex, and this method is for real signals: "
            "use the joint method, mvcpr.recover_jointly"
        )
    return matrix


def _is_tidy(matrix: Matrix, dtype: type) -> bool:
    """Whether a sparse matrix is compressed, with no duplicates, stored zeros or spare room."""
    return bool(
        matrix.format in ("csc", "csr")
        and matrix.dtype == dtype
        and matrix.indptr[-1] == len(matrix.data)
        and matrix.has_canonical_format
        and not (matrix.data == 0).any()
    )


def require_columns(matrix: Sparse, N: int, device: int) -> None:
    """Refuse a device's matrix unless it has the N columns of the first device's."""
    if matrix.shape[1] != N:
        raise ValueError(
            f"device {device}: the matrix has {matrix.shape[1]} columns, but device 0's has {N}"
        )


def check_groups(groups: Groups, count: int) -> Array:
    """Turn a number of groups, a label per device, or lists of members into labels from 0.

    >>> from mvcpr.network import check_groups
    >>> check_groups(2, 5)
    array([0, 0, 0, 1, 1])
    >>> check_groups(["west", "east", "west"], 3)
    array([1, 0, 1])
    >>> check_groups([[0, 2], [1]], 3)
    array([0, 1, 0])
    """
    if isinstance(groups, list | tuple) and any(np.ndim(members) for members in groups):
        return _label_members(groups, count)
    labels = np.asarray(groups)
    if labels.ndim == 0:
        if labels.dtype.kind not in "iu":
            raise TypeError(f"groups must be an integer or one label per device; got {groups!r}")
        if not 1 <= labels <= count:
            raise ValueError(f"groups={groups} is impossible with {count} devices")
        return np.arange(count) * int(labels) // count
    if labels.shape != (count,):
        raise ValueError(f"groups has shape {labels.shape}, but there are {count} devices")
    if labels.dtype.kind not in "biufUS":
        raise TypeError(f"groups must hold integers or strings; got {labels.dtype} values")
    if labels.dtype.kind == "f":
        for i in np.flatnonzero(~np.isfinite(labels) | (labels != np.round(labels))):
            raise ValueError(f"device {i}: its label in groups, {labels[i]}, is not a whole number")
    return np.unique(labels, return_inverse=True)[1]


def _label_members(groups: Sequence[Any], count: int) -> Array:
    """Labels from lists of members. The lists name every device, so they show where they start."""
    lists = [np.ravel(members) for members in groups if np.size(members)]
    members = np.concatenate(lists or [np.zeros(0)])
    if members.dtype.kind not in "iuf":
        raise TypeError("groups holds lists, whose members must be the numbers of devices")
    first = 0 if 0 in members else 1
    devices = np.arange(first, first + count)
    rule = f"groups holds lists of members, which must name each of {first} to {devices[-1]} once"
    for stranger in np.setdiff1d(members, devices):
        raise ValueError(f"{rule}, but they name {stranger:g}")
    times = np.bincount(members.astype(int) - first, minlength=count)
    for i in np.flatnonzero(times != 1):
        fault = "missing" if times[i] == 0 else "repeated"
        raise ValueError(f"{rule}, but {devices[i]} is {fault}")
    labels = np.repeat(np.arange(len(lists)), [len(members) for members in lists])
    return labels[np.argsort(members)]


def check_integer(value: Any, name: str, low: int) -> int:
    """Require a whole number of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}; got {value}")
    return int(value)


def check_number(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> float:
    """Require a finite real number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    if not (np.isfinite(float(value)) and low <= float(value) <= high):
        raise ValueError(f"{name} must be finite and lie in [{low:g}, {high:g}]; got {value}")
    return float(value)


def check_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}; got {value!r}")


def _count_devices(items: Any, name: str) -> int:
    one_matrix = name == "matrices" and getattr(items, "ndim", None) == 2
    if sparse.issparse(items) or one_matrix:
        raise TypeError(f"{name} must hold one entry per device; put a single device in a list")
    if isinstance(items, str | bytes | dict) or not hasattr(items, "__len__"):
        raise TypeError(f"{name} must be a list with one entry per device, not {type(items)}")
    return len(items)


def _array(values: Any, what: str) -> Array:
    if np.ma.is_masked(values):
        raise ValueError(f"{what} has masked entries; remove those rows first")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{what} is ragged: its rows differ in length") from error
    _require_numbers(array.dtype, what)
    return array


def _require_numbers(dtype: np.dtype[Any], what: str) -> None:
    if dtype.kind not in "biufc":
        raise TypeError(f"{what} must hold numbers; got {dtype} values")


def _require_finite(values: Array, what: str) -> None:
    # The sum of squares is the fastest screen; it is finite unless a value is bad or huge.
    if not (np.isfinite(np.vdot(values, values)) or np.isfinite(values).all()):
        raise ValueError(f"{what} contains NaN or infinity")
