"""Stage 2 by relaxation: robust PhaseLift, then rounding."""

import threading
import warnings
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Matrix
from ..network import check_device
from ..steps.thresholds import LARGEST_LIFT
from .local import LocalSolution, check_local, stitch

_compiled = threading.local()
# Parameters reach the solver as dense blocks; dropping their zeros halves the time at K = 10.
_SOLVER_OPTIONS = {
    "input_sparse_dropzeros": True,
    "chordal_decomposition_enable": False,
    "iterative_refinement_enable": False,
    "presolve_enable": False,
    "max_threads": 1,
}


class SolveError(RuntimeError):
    """The convex solver did not reach an optimum."""


def robust_phaselift(matrix: Matrix, y: ArrayLike) -> Array:
    """Recover a real signal, up to sign, from intensities with outliers.

    Raises :class:`SolveError` if the solver fails.

    Notes
    -----
    Minimises :math:`\\sum_m |y_m - a_m^T X a_m|` over :math:`X \\succeq 0` with Clarabel, and
    returns the leading eigenvector of X times the root of its eigenvalue (Li, Sun and Chi,
    IEEE Trans. Signal Process. 65(2), 2017).
    """
    matrix, y = check_device(matrix, y)
    A = matrix.toarray()
    power = (A**2).sum(axis=1)
    useful = (power > 0) & (y > 0)
    unit = np.sqrt(np.median(y[useful] / power[useful])) if useful.any() else 1.0
    return np.asarray(unit * _relax(unit * A, y))


def solve_phaselift(block: Matrix, y: ArrayLike, amplitudes: ArrayLike) -> LocalSolution:
    """The paper's shortcut to problem (11): robust PhaseLift, rounded to 0, +1 and -1.

    Takes the arguments of :func:`solve_exact`. The answer counts as determined only if it is
    the unique minimiser of (10); that check never changes the answer.
    """
    return relax_and_round(*check_local(block, y, amplitudes))


def relax_and_round(block: Array, y: Array, amplitudes: Array) -> LocalSolution:
    """:func:`solve_phaselift` for input that has been checked."""
    A = block * amplitudes
    # Lowering a measurement that stays above its prediction moves no l1 minimiser, and this
    # cap is 1000 times any ternary prediction. It keeps huge outliers from spoiling the scaling.
    capped = np.minimum(y, 1e3 * np.abs(A).sum(axis=1) ** 2)
    try:
        x = np.clip(np.round(_relax(A, capped)), -1, 1) + 0.0
    except SolveError as error:
        return LocalSolution(np.zeros(len(amplitudes)), False, str(error))
    exact = stitch(block, y, amplitudes)
    same = np.array_equal(x, exact.x) or np.array_equal(x, -exact.x)
    return LocalSolution(x, exact.determined and same)


def _relax(A: Array, y: Array) -> Array:
    """Solve the lifted problem for ``A``, shape (M, K), and return its leading factor, (K,)."""
    import cvxpy as cp  # Imported late: it takes a second, and most calls never need it.

    x = np.zeros(A.shape[1])
    sensed = A.any(axis=0)
    K = int(sensed.sum())
    if K == 0:
        return x
    if K > LARGEST_LIFT:
        raise SolveError(f"PhaseLift is limited to {LARGEST_LIFT} columns, and there are {K}")
    A, y = _merge_rows(A[:, sensed], y)

    # a'Xa is linear in the upper triangle of X, where an entry off the diagonal counts twice.
    j, k = np.triu_indices(K)
    lifted = A[:, j] * A[:, k] * np.where(j == k, 1, 2)

    # Rows of zeros pad M to a multiple of 16, so that a few compiled programs serve all devices.
    problem, X, data = _problem(K, 16 * ceil(len(y) / 16))
    scale = (A**2).sum(axis=1).mean()
    padded = np.zeros(data.shape)
    padded[: len(y)] = np.column_stack([lifted, y]) / scale
    data.value = padded
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, warm_start=False, **_SOLVER_OPTIONS)
    except cp.SolverError as error:
        raise SolveError(f"PhaseLift failed: {error}") from error
    # Clarabel's "inaccurate" still means a gap below 5e-5, far finer than rounding needs.
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolveError(f"PhaseLift ended with status {problem.status}")
    eigenvalues, eigenvectors = np.linalg.eigh(X.value)
    x[sensed] = np.sqrt(max(eigenvalues[-1], 0)) * eigenvectors[:, -1]
    return x


def _merge_rows(A: Array, y: Array) -> tuple[Array, Array]:
    """An equivalent, smaller problem.

    A prediction is never negative, so a negative measurement acts as zero. Rows that meet one
    column and ask the same value of it add up to a single term.
    """
    y = np.maximum(y, 0)
    degree = np.count_nonzero(A, axis=1)
    shared = degree > 1

    # A private row adds |y - a^2 X_nn| = a^2 |y / a^2 - X_nn| to the objective.
    row, column = np.nonzero(A * (degree == 1)[:, None])
    power = A[row, column] ** 2
    asked = np.round(y[row] / power, 10)
    requests, request = np.unique(column + 1j * asked, return_inverse=True)  # distinct pairs
    weight = np.bincount(request, power)

    unit_rows = np.eye(A.shape[1])[requests.real.astype(int)]
    merged_rows = np.sqrt(weight)[:, None] * unit_rows
    merged_y = weight * requests.imag
    return np.vstack([A[shared], merged_rows]), np.concatenate([y[shared], merged_y])


def _problem(K: int, M: int) -> tuple[Any, Any, Any]:
    """The semidefinite program in the upper triangle of X, compiled once per size and thread.

    Each row of its parameter holds a lifted measurement vector, then the measurement.
    """
    import cvxpy as cp

    cache = vars(_compiled)
    key = f"{K}x{M}"
    if key not in cache:
        upper = cp.Variable(K * (K + 1) // 2)
        place = np.zeros((K, K), dtype=int)
        place[np.triu_indices(K)] = np.arange(upper.size)
        X = cp.reshape(upper[np.maximum(place, place.T).ravel()], (K, K), order="C")
        data = cp.Parameter((M, upper.size + 1))
        objective = cp.Minimize(cp.norm1(data[:, :-1] @ upper - data[:, -1]))
        if len(cache) >= 64:
            cache.clear()
        cache[key] = cp.Problem(objective, [X >> 0]), X, data
    problem, X, data = cache[key]
    return problem, X, data
