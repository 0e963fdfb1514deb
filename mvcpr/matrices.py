"""Random sensing matrices."""

import numpy as np
from scipy import sparse

from ._compressed import compress, from_columns
from ._types import Array, Seed, Sparse
from .network import check_choice, check_integer, check_number


def standard_normal(size: int, field: str, rng: np.random.Generator) -> Array:
    """Gaussian numbers of mean 0 and mean square 1, real or complex."""
    check_choice(field, "field", ("real", "complex"))
    if field == "real":
        return rng.standard_normal(size)
    real, imaginary = rng.standard_normal((2, size))
    return np.asarray((real + 1j * imaginary) / np.sqrt(2))


def bernoulli_matrix(M: int, N: int, q: float, *, field: str = "real", rng: Seed = None) -> Sparse:
    """Draw a matrix whose entries are standard normal with probability ``q``, and else zero.

    ``field`` is ``"real"`` or ``"complex"``.

    Notes
    -----
    The gaps between nonzeros are geometric, so the cost is that of the nonzeros alone.
    """
    size = check_integer(M, "M", 1) * check_integer(N, "N", 1)
    rng = np.random.default_rng(rng)
    if check_number(q, "q", 0, 1) == 0:
        return sparse.csc_array((M, N))
    if q == 1:
        return compress(standard_normal(size, field, rng).reshape(M, N))
    # Four standard deviations above the mean number of nonzeros: one batch nearly always does.
    batch = int(q * size + 4 * np.sqrt(q * size)) + 8

    def draw(last: int) -> Array:
        """The next places after ``last``, counted down each column in turn."""
        # The ceiling of an exponential of rate -log(1 - q) is geometric. Working in place
        # matters here, since drawing the matrices is most of a trial.
        gaps = rng.standard_exponential(batch)
        gaps /= -np.log1p(-q)
        steps = np.ceil(gaps, out=gaps).clip(1, size + 1, out=gaps).astype(np.int64)
        steps[0] += last
        return steps.cumsum(out=steps)

    places = draw(-1)
    while places[-1] < size:
        places = np.concatenate([places, draw(places[-1])])
    indptr = np.searchsorted(places, M * np.arange(N + 1))
    rows = places[: indptr[-1]]
    rows -= np.repeat(M * np.arange(N), np.diff(indptr))
    return from_columns(standard_normal(len(rows), field, rng), rows, indptr, M)


def regular_matrix(M: int, N: int, d: int, *, field: str = "real", rng: Seed = None) -> Sparse:
    """Draw a matrix with exactly ``d`` standard normal entries in each column, in random rows.

    ``field`` is ``"real"`` or ``"complex"``.

    Examples
    --------
    >>> import mvcpr
    >>> Phi = mvcpr.regular_matrix(5, 8, 3, rng=0)
    >>> (Phi != 0).sum(axis=0).tolist()
    [3, 3, 3, 3, 3, 3, 3, 3]
    """
    check_integer(N, "N", 1)
    if check_integer(d, "d", 1) > check_integer(M, "M", 1):
        raise ValueError(f"d={d} nonzeros do not fit in a column of M={M} rows")
    rng = np.random.default_rng(rng)

    # Floyd's sampling, for all columns at once. It costs N d^2, however large M is.
    rows = np.empty((N, d), dtype=int)
    for j, last in enumerate(range(M - d, M)):
        drawn = rng.integers(last + 1, size=N)
        taken = (rows[:, :j] == drawn[:, None]).any(axis=1)
        rows[:, j] = np.where(taken, last, drawn)
    rows.sort(axis=1)
    return from_columns(standard_normal(N * d, field, rng), rows.ravel(), d * np.arange(N + 1), M)
