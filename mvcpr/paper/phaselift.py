"""Stage 2 by relaxation: robust PhaseLift, then rounding."""

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._memory import remembered
from .._types import Array, Matrix
from ..network import check_device
from ..steps.thresholds import LARGEST_LIFT
from .local import LocalSolution, check_local, stitch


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
    return np.asarray(unit * _leading_factor(lift(unit * A, y)))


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
        x = np.clip(np.round(_leading_factor(lift(A, capped))), -1, 1) + 0.0
    except SolveError as error:
        return LocalSolution(np.zeros(len(amplitudes)), False, str(error))
    exact = stitch(block, y, amplitudes)
    same = np.array_equal(x, exact.x) or np.array_equal(x, -exact.x)
    return LocalSolution(x, exact.determined and same)


@remembered
def lift(A: Array, y: Array) -> Array:
    """The positive semidefinite X, shape (K, K), that minimises the sum of |y_m - a_m' X a_m|.

    ``A`` has shape (M, K). X is zero on the columns that meet no row.
    """
    X = np.zeros((A.shape[1], A.shape[1]))
    sensed = np.flatnonzero(A.any(axis=0))
    K = len(sensed)
    if K == 0:
        return X
    if K > LARGEST_LIFT:
        raise SolveError(f"PhaseLift is limited to {LARGEST_LIFT} columns, and there are {K}")
    A, y = _merge_rows(A[:, sensed], y)

    # a'Xa is the inner product of aa' and X. Clarabel takes a symmetric matrix as one triangle,
    # with the entries off the diagonal times sqrt(2), which keeps inner products.
    j, k = np.tril_indices(K)
    weight = np.where(j == k, 1, np.sqrt(2))
    lifted = A[:, j] * A[:, k] * weight  # (M, K (K + 1) / 2)

    scale = (A**2).sum(axis=1).mean()
    triangle = _least_deviations(lifted / scale, y / scale, K)
    X[sensed[j], sensed[k]] = X[sensed[k], sensed[j]] = triangle / weight
    return X


def _least_deviations(L: Array, y: Array, K: int) -> Array:
    """Minimise the l1 norm of y - L u, over the triangles u of K × K semidefinite matrices.

    Clarabel is given the dual, which is the smaller problem: maximise y'λ, with every λ_m in
    [-1, 1] and -L'λ semidefinite. The multiplier of that last constraint is u.
    """
    M, size = L.shape
    # The solver minimises λ'Pλ / 2 + q'λ, with h - G λ in the cones. G stacks I, -I and L'.
    P, q = sparse.csc_array((M, M)), -y
    h = np.concatenate([np.ones(2 * M), np.zeros(size)])
    m, j = L.nonzero()
    each = np.arange(M)
    values = np.concatenate([np.ones(M), -np.ones(M), L[m, j]])
    places = np.concatenate([each, M + each, 2 * M + j]), np.concatenate([each, each, m])
    G = sparse.csc_array((values, places), shape=(len(h), M))
    cones = [clarabel.NonnegativeConeT(2 * M), clarabel.PSDTriangleConeT(K)]

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.chordal_decomposition_enable = False  # It would split up the multiplier.
    settings.iterative_refinement_enable = False
    solution = clarabel.DefaultSolver(P, q, G, h, cones, settings).solve()
    # "Almost" still means a gap below 5e-5, far finer than rounding needs.
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise SolveError(f"PhaseLift ended with status {solution.status}")
    return np.array(solution.z[2 * M :])


def _leading_factor(X: Array) -> Array:
    """The x for which xx' is nearest to X."""
    eigenvalues, eigenvectors = np.linalg.eigh(X)
    largest = np.maximum(eigenvalues[-1:], 0)  # A slice, since X may have no columns at all.
    return np.asarray(eigenvectors[:, -1:] @ np.sqrt(largest))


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
