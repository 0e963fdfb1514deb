"""What one device's readings y, shape (M,), say about its sensor before any signal is known.

Most rows of a sparse matrix miss the support. These *dark* rows read the offset and the noise, and
nothing else, so they are where the readings crowd.
"""

import numpy as np

from .._types import Array
from .thresholds import (
    FEWEST_CROWDED,
    FEWEST_LEVELS,
    FINEST_DIVISION,
    LEAST_DARK,
    MOST_ROUNDS,
    NOISE_WIDTHS,
    ON_LATTICE,
    ROUNDOFF,
    SMALLEST_GAPS,
    TOLERANCE,
)


def dark_level(y: Array, step: float = 0.0) -> tuple[float, float]:
    """The centre and the standard deviation of the dark readings, which are rounded to ``step``.

    The estimate starts from the most crowded readings, and widens until it takes in no more.
    Weak light only ever adds to a reading, so the deviation is measured below the centre.

    >>> import numpy as np
    >>> from mvcpr.steps.readings import dark_level
    >>> dark_level(np.array([7.0, 9.5, 7.0, 30.0, 7.0, -4.0, 7.0]))
    (7.0, 0.0)
    """
    crowd = _most_crowded(y)
    centre, deviation = crowd[len(crowd) // 2], np.ptp(crowd)
    for _ in range(MOST_ROUNDS):
        reach = NOISE_WIDTHS * (deviation + step / 2)
        near = y[np.abs(y - centre) <= reach]
        centre = np.median(near[np.abs(near - centre) <= reach / 2])
        below = (near < centre) + (near == centre) / 2  # A tie is on neither side.
        deviation = np.sqrt(np.average((near - centre) ** 2, weights=below))
    return float(centre), float(deviation)


def lattice_step(y: Array) -> float | None:
    """The step of which most readings are multiples, once the offset is taken off.

    The candidates are the powers of ten, and whole fractions of the smallest gaps between readings.
    Of those that fit the most readings, the largest is the step. Outliers need not fit, and a
    finer step earns nothing by fitting one more reading, which may be an outlier.

    Returns 0 if there is no step, or one so fine that the tolerance covers it, and None if the
    readings take too few values to tell.

    >>> import numpy as np
    >>> from mvcpr.steps.readings import lattice_step
    >>> lattice_step(5 + 0.25 * np.array([0, 0, 0, 4, 7, 19, 30, 52, 61, np.pi]))
    0.25
    """
    crowd = _most_crowded(y)
    levels = np.unique(np.abs(y - crowd[len(crowd) // 2]))[1:]
    if len(levels) < FEWEST_LEVELS:
        return None
    gaps = np.diff(levels, prepend=0)
    gaps = np.sort(gaps[gaps > ROUNDOFF * levels])[:SMALLEST_GAPS]
    fractions = gaps[:, None] / np.arange(1, FINEST_DIVISION + 1)
    decades = 10 ** (np.ceil(np.log10(levels[0])) - np.arange(-np.log10(ROUNDOFF)))
    candidates = np.sort(np.append(fractions, decades))[::-1]

    counts = levels / candidates[:, None]  # (candidates, levels)
    is_whole = np.abs(counts - np.round(counts)) < ON_LATTICE
    # Any number is close to a multiple of a step far above it, or one lost in its round-off.
    fits = is_whole & (counts > 1 / 2) & (counts < 1 / ROUNDOFF)
    fitting = fits.sum(axis=1)
    best = np.argmax(fitting >= max(fitting.max() - 1, FEWEST_LEVELS))
    if fitting[best] < max(len(levels) / 2, FEWEST_LEVELS):
        return 0.0
    step = float(candidates[best])
    return step if step > TOLERANCE * levels[fits[best]].min() else 0.0


def mostly_squares(counts: Array) -> bool:
    """Whether most nonzero counts are perfect squares, as whole matrices and signals make them."""
    whole = np.round(np.abs(counts))
    is_square = np.sqrt(whole[whole > 0]) % 1 == 0
    return bool(2 * is_square.sum() > len(is_square))


def _most_crowded(y: Array) -> Array:
    """The narrowest run of the share ``LEAST_DARK`` of the readings, in order.

    A converter piles up whatever is beyond its range at the ends of that range. Such a pile gives
    way to a larger crowd that stands well apart from it.
    """
    size = min(max(int(LEAST_DARK * len(y)), FEWEST_CROWDED), len(y))
    crowd = _narrowest_run(y, size)
    others = y[y != crowd[0]]
    if crowd[0] == crowd[-1] and crowd[0] in (y.min(), y.max()) and len(others) >= size:
        rival = _narrowest_run(others, size)
        reach = abs(rival.mean() - crowd[0]) / NOISE_WIDTHS
        members = np.count_nonzero(np.abs(others - rival.mean()) < reach)
        if members > len(y) - len(others) and NOISE_WIDTHS * np.ptp(rival) < reach:
            return rival
    return crowd


def _narrowest_run(y: Array, size: int) -> Array:
    """The narrowest run of some readings, in order. Of repeated values the commonest wins."""
    values, counts = np.unique(y, return_counts=True)
    if counts.max() >= size:
        return np.full(size, values[counts.argmax()])
    ordered = np.sort(y)
    widths = ordered[size - 1 :] - ordered[: len(y) - size + 1]
    return ordered[widths.argmin() :][:size]
