"""Stage 2: each device finds its signs and mask by solving problem (10) exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._memory import remembered
from .._types import Array, Matrix
from ..network import check_device
from ..steps.masks import vote_on_mask
from ..steps.rows import Fits, fit_rows, magnitudes, slack, ternary_patterns, try_patterns
from ..steps.signs import propagate
from ..steps.thresholds import FEW_COLUMNS, WIDEST
from .search import branch_and_bound


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """A device's answer to its local problem.

    Attributes
    ----------
    x
        The estimate of :math:`h^{(i)}`, with entries 0, +1 and -1.
    determined
        Whether ``x`` is the only minimiser of (10), up to sign. From :meth:`Device.solve`, it
        means what it does in :class:`mvcpr.Recovery`, which asks for more.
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
    With up to five columns, all patterns are tried first, and one that has no equal is taken.

    Examples
    --------
    >>> import mvcpr
    >>> mvcpr.paper.solve_exact([[1, 0], [1, 1], [0, 2]], [9, 1, 16], [3, 2])
    LocalSolution(x=array([-1.,  1.]), determined=True, failure=None)
    """
    return stitch(*check_local(block, y, amplitudes))


@remembered
def stitch(block: Array, y: Array, amplitudes: Array) -> LocalSolution:
    """:func:`solve_exact` for input that has been checked.

    ``block`` is dense, shape (M, K); ``y`` has shape (M,) and ``amplitudes`` (K,).
    """
    if len(amplitudes) == 0:
        return LocalSolution(np.zeros(0), True)
    if len(amplitudes) <= FEW_COLUMNS:
        best = _all_minimisers(block, y, amplitudes)
        if len(best) == 1:
            return LocalSolution(best[0], True)

    # 1. Decode each row by itself.
    fits = fit_rows(block, y, amplitudes, WIDEST)
    meets = block[fits.row] != 0  # (F, K)

    # 2. Let the fits vote on the mask, and then on the signs of the columns seen.
    seen = vote_on_mask(meets, fits.pattern) >= 0
    visible = fits.pattern * seen
    signs, component = propagate(visible.T @ visible)
    x = np.where(seen, signs, 0.0)

    # 3. If x explains every row that any pattern does, it is optimal. By the repaired Theorem 3
    #    it has no rival if those rows meet every column and connect the columns seen.
    if _explains_all(x, fits, meets):
        connected = len(set(component[seen].tolist())) <= 1
        return LocalSolution(x, connected and bool(meets.any(axis=0).all()))

    # 4. Otherwise rows conflict, and a search decides between them.
    x, unique, finished = branch_and_bound(fits, block, y, amplitudes, start=x)
    failure = None if finished else "the exact search ran out of steps; the answer is its best"
    return LocalSolution(x, unique and finished, failure)


def _all_minimisers(block: Array, y: Array, amplitudes: Array) -> Array:
    """Problem (10) by enumeration: the patterns that explain most rows, up to sign."""
    active = np.abs(block) @ amplitudes > 0  # The other rows treat all patterns alike.
    block, y = block[active], y[active]
    patterns = ternary_patterns(len(amplitudes))  # (P, K)
    fits = try_patterns(patterns, block * amplitudes, magnitudes(y), slack(block, amplitudes))
    score = fits.sum(axis=1, dtype=np.int32)  # (P,)
    return np.asarray(patterns[score == score.max()])


def _explains_all(x: Array, fits: Fits, meets: Array) -> bool:
    """Whether every row was decoded, has at most one fit, and that fit is ±x on its columns."""
    if len(fits.wide) > 0 or not fits.alone.all():
        return False
    orientation = np.where(fits.pattern @ x < 0, -1.0, 1.0)  # (F,)
    return bool((fits.pattern * orientation[:, None] == x * meets).all())


def check_local(block: Matrix, y: Any, amplitudes: Any) -> tuple[Array, Array, Array]:
    """Validate the input of a local solver."""
    block, y = check_device(block, y)
    amplitudes = np.asarray(amplitudes, dtype=float)
    positive = np.isfinite(amplitudes) & (amplitudes > 0)
    if amplitudes.shape != block.shape[1:] or not positive.all():
        raise ValueError(f"amplitudes must be {block.shape[1]} positive numbers, one per column")
    return block.toarray(), y, amplitudes
