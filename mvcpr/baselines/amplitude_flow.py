"""SPARTA, the sparse phase retrieval method under the paper's two baselines."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Matrix, Sparse
from ..network import check_choice, check_device, check_integer, check_number
from ..steps.columns import block, column_weights, count_rows
from ..steps.signs import propagate


@dataclass(frozen=True, eq=False)
class SpartaResult:
    """The outcome of :func:`sparta`.

    Attributes
    ----------
    signal
        The last iterate, shape (N,).
    converged
        Whether the iterates came to rest. That does not make them right.
    iterations
        The number of gradient steps taken.
    """

    signal: Array
    converged: bool
    iterations: int


def sparta(
    matrix: Matrix,
    measurements: ArrayLike,
    sparsity: int,
    *,
    step: float = 1.0,
    gamma: float = 1.0,
    start: str | Array = "published",
    max_iterations: int = 1000,
    patience: int | None = None,
) -> SpartaResult:
    """Sparse truncated amplitude flow. The defaults are the published ones.

    Parameters
    ----------
    matrix, measurements
        One device's data. Negative measurements count as zero.
    sparsity
        The number of entries to keep.
    step
        The step size, for a matrix rescaled to unit mean square.
    gamma
        Rows with :math:`|a^T z| < \\psi / (1 + \\gamma)` are left out of the gradient.
    start
        ``"published"`` is the spectral start. ``"sparse"`` is made for sparse rows: it takes the
        columns that meet fewest zeros, their median ratios, and signs from rows that they share.
        An array of length N is used as it is.
    max_iterations
        The most gradient steps to take.
    patience
        Stop after this many steps in which the loss has not fallen by 0.1%. By default, never.

    Notes
    -----
    Wang, Zhang, Giannakis, Akçakaya and Chen, IEEE Trans. Signal Process. 66(2), 2018. With
    :math:`\\psi = \\sqrt{y}`, each step descends :math:`\\sum_m (|a_m^T z| - \\psi_m)^2 / 2M` and
    keeps the largest entries. Two guards let it run on sparse matrices: the matrix is
    rescaled, and rows that vanish on the first support are left out of the start.
    """
    A, y = check_device(matrix, measurements)
    if check_integer(sparsity, "sparsity", 1) > A.shape[1]:
        raise ValueError(f"sparsity={sparsity} exceeds the {A.shape[1]} columns of the matrix")
    if isinstance(start, str):
        check_choice(start, "start", ("published", "sparse"))
    elif np.shape(start) != A.shape[1:] or not np.isfinite(start).all():
        raise ValueError(f"start must be a finite vector of length {A.shape[1]}")
    check_number(step, "step", 0)
    check_number(gamma, "gamma", 0)
    check_integer(max_iterations, "max_iterations", 0)
    wait = max_iterations if patience is None else check_integer(patience, "patience", 1)

    signal, psi = np.zeros(A.shape[1]), np.sqrt(np.maximum(y, 0))
    if A.nnz == 0 or not psi.any():
        return SpartaResult(signal, True, 0)
    energy = A.data @ A.data / A.shape[1]  # M for a matrix of unit mean square
    transposed = A.T
    if not isinstance(start, str):
        support = _largest(np.abs(start), sparsity)
        z = np.asarray(start, dtype=float)[support]
    elif start == "sparse":
        support, z = _sparse_start(A, psi, sparsity)
    else:
        support, z = _spectral_start(A, psi, sparsity, energy)
    columns, floor = block(A, support), psi / (1 + gamma)

    best, waited, converged, taken = np.inf, 0, False, 0
    while taken < max_iterations and not converged and waited < wait:
        taken += 1
        prediction = columns @ z
        residual = prediction - np.copysign(psi, prediction)
        loss = residual @ residual
        if loss > 1e6 * (psi @ psi):  # The step is too long, and the iterates diverge.
            break
        best, waited = (loss, 0) if loss < 0.999 * best else (best, waited + 1)
        moved = transposed @ (residual * (np.abs(prediction) >= floor) * (-step / energy))
        moved[support] += z
        size = np.abs(moved)
        if np.count_nonzero(size >= size[support].min()) > sparsity:
            support = _largest(size, sparsity)
            columns = block(A, support)
        else:
            change = moved[support] - z
            converged = bool(change @ change <= 1e-14 * (z @ z))
        z = moved[support]
    signal[support] = z
    return SpartaResult(signal, converged, taken)


def _largest(values: Array, k: int) -> Array:
    return np.sort(np.argpartition(values, -k)[-k:])


def _spectral_start(A: Sparse, psi: Array, k: int, energy: float) -> tuple[Array, Array]:
    support = _largest(_marginals(A, psi), k)
    rows = block(A, support)
    norms = np.linalg.norm(rows, axis=1)
    usable = np.flatnonzero(norms)
    chosen = usable[np.argsort(-psi[usable] / norms[usable])[: -(-len(psi) // 6)]]
    unit = rows[chosen] / norms[chosen, None]
    return support, np.linalg.eigh(unit.T @ unit)[1][:, -1] * np.sqrt(psi @ psi / energy)


def _sparse_start(A: Sparse, psi: Array, k: int) -> tuple[Array, Array]:
    share, marginals = count_rows(A, psi > 0) / (column_weights(A) + 1), _marginals(A, psi)
    support = _largest(share + 1e-6 * marginals / max(marginals.max(), np.finfo(float).tiny), k)
    rows = block(A, support)
    size = np.array([np.median(psi[a != 0] / np.abs(a[a != 0])) if a.any() else 0 for a in rows.T])
    # Two terms of equal sign raise an intensity above the sum of their squares.
    excess = np.sign(psi**2 - rows**2 @ size**2)
    return support, size * propagate(np.sign(rows).T @ (excess[:, None] * np.sign(rows)))[0]


def _marginals(A: Sparse, psi: Array) -> Array:
    squared = A.T
    squared.data = A.data**2
    return np.asarray(squared @ psi**2)
