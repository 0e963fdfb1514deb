"""Stage 2: each device finds its signs and mask by solving problem (10) exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Matrix
from ..network import check_device
from ..steps.rows import fit_rows, magnitudes, slack, ternary_patterns
from ..steps.signs import propagate
from .search import branch_and_bound

#: Rows that meet more support columns than this are checked, but not decoded.
WIDEST = 12
#: Up to this K, trying all patterns at once takes fewer NumPy calls than stitching.
FEW = 5


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """A device's answer to its local problem.

    Attributes
    ----------
    x
        The estimate of :math:`h^{(i)}`, with entries 0, +1 and -1.
    determined
        Whether ``x`` is the only minimiser of (10), up to sign.
    failure
        Why the solver did not finish, or None.
    """

    x: Array
    determined: bool
    failure: str | None = None


def solve_exact(block: Matrix, y: ArrayLike, amplitudes: ArrayLike) -> LocalSolution:
    """Problem (10): the ternary vector that leaves the fewest measurements unexplained.

    Parameters
    ----------
    block
        The device's matrix on the support, :math:`\\Phi_\\mathcal{K}`.
    y
        Its measurements.
    amplitudes
        The magnitudes on the support, all positive.

    Notes
    -----
    Each row is decoded by itself, and the fits are stitched together. If no two conflict, the
    result explains every row that can be explained, so it is optimal. Otherwise branch and
    bound settles the conflict. A column about which no row says anything is guessed as seen.

    Examples
    --------
    >>> solve_exact([[1, 0], [1, 1], [0, 2]], [9, 1, 16], [3, 2])
    LocalSolution(x=array([-1.,  1.]), determined=True, failure=None)
    """
    return stitch(*check_local(block, y, amplitudes))


def stitch(block: Array, y: Array, amplitudes: Array) -> LocalSolution:
    """:func:`solve_exact` for input that has been checked."""
    if len(amplitudes) == 0:
        return LocalSolution(np.zeros(0), True)
    active = (np.abs(block) @ amplitudes).nonzero()[0]
    block, y = block.take(active, axis=0), y.take(active)
    if len(amplitudes) <= FEW and (x := _clear_winner(block, y, amplitudes)) is not None:
        return LocalSolution(x, True)
    fits = fit_rows(block, y, amplitudes, WIDEST)
    votes = fits.pattern.T @ fits.pattern
    met = np.ones(len(fits.row)) @ (block.take(fits.row, axis=0) != 0)
    seen = 2 * votes.diagonal() >= met
    signs, component = propagate(votes * seen * seen[:, None])
    x = signs * seen + 0.0

    # A fit with d nonzeros adds d^2 to x'Vx exactly if x contains it, and less otherwise.
    sizes = np.abs(fits.pattern) @ np.ones(len(x))
    unanimous = x @ votes @ x == sizes @ sizes and met @ seen == sizes.sum()
    if unanimous and fits.alone.all() and len(fits.wide) == 0:
        return LocalSolution(x, bool(met.all()) and len(set(component[seen].tolist())) <= 1)
    x, unique, finished = branch_and_bound(fits, block, y, amplitudes, x)
    failure = None if finished else "the exact search ran out of steps; the answer is its best"
    return LocalSolution(x, unique and finished, failure)


def _clear_winner(block: Array, y: Array, amplitudes: Array) -> Array | None:
    """Try every pattern, and return the best unless it ties."""
    patterns, _ = ternary_patterns(len(amplitudes))
    misfit = np.abs(patterns @ (block * amplitudes).T)
    misfit -= magnitudes(y)
    fits = np.abs(misfit, out=misfit) <= slack(block, amplitudes)
    score = np.bitwise_count(np.packbits(fits, axis=1)).sum(axis=1)
    best = (score == score.max()).nonzero()[0]
    return patterns[best[0]].copy() if len(best) == 1 else None


def check_local(block: Matrix, y: Any, amplitudes: Any) -> tuple[Array, Array, Array]:
    """Validate the input of a local solver."""
    block, y = check_device(block, y)
    amplitudes = np.asarray(amplitudes, dtype=float)
    if (
        amplitudes.shape != block.shape[1:]
        or not (np.isfinite(amplitudes) & (amplitudes > 0)).all()
    ):
        raise ValueError(f"amplitudes must be {block.shape[1]} positive numbers, one per column")
    return block.toarray(), y, amplitudes
