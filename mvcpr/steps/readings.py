"""What one device's readings y, shape (M,), say about its sensor before any signal is known.

Most rows of a sparse matrix miss the support. These *dark* rows read the offset and the noise, and
nothing else, so they are where the readings crowd.
"""

from math import ceil

import numpy as np
import scipy

from ..messages import octave
from ..network import Array
from .thresholds import NOISE_WIDTHS, ROUNDOFF, TOLERANCE

#: The least share of a device's rows that must be dark, for its offset to be found among them.
LEAST_DARK = 1 / 8
#: The fewest readings that make a crowd, unless that is over a third of them. Fewer may be far
#: closer than the noise by chance.
SMALLEST_CROWD = 8
#: A count this close to a whole number is one. An unrounded reading is so close once in 500.
ON_LATTICE = 1e-3
#: Distinct readings that must be multiples of a step. Six share a larger factor once in 60.
FEWEST_LEVELS = 6
#: The step is sought among the fractions of so many gaps, since outliers may have made some.
SMALLEST_GAPS = 3
#: The most steps in one of those gaps. It covers 30 lit readings from a 16-bit converter.
FINEST_DIVISION = 128

#: The rounds in which the estimate of the dark level may widen. It settles in a few.
WIDENINGS = 15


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
    for _ in range(WIDENINGS):
        before, reach = (centre, deviation), NOISE_WIDTHS * (deviation + step / 2)
        near = y[np.abs(y - centre) <= reach]
        centre = np.median(near[np.abs(near - centre) <= reach / 2])
        below = (near < centre) + (near == centre) / 2  # A tie is on neither side.
        deviation = np.sqrt(np.average((near - centre) ** 2, weights=below))
        if (centre, deviation) == before:
            break
    return float(centre), float(deviation)


def piles(y: Array) -> Array | None:
    """+1 for the readings that are piled at a ceiling, -1 for those at a floor, and 0 for the rest.

    Two equal readings at the end of the range make a pile. If they are equal by chance, then taking
    them as bounds is still true. Returns None if there is no pile.

    >>> import numpy as np
    >>> from mvcpr.steps.readings import piles
    >>> piles(np.array([255, 17, 3, 255]))
    array([1, 0, 0, 1])
    """
    top, bottom = y == y.max(), y == y.min()
    sides = 1 * top * (top.sum() > 1) - 1 * bottom * (bottom.sum() > 1)
    return sides if sides.any() else None


def brightness(light: Array, noise: float) -> float:
    """The order of magnitude of a typical reading that stands out from the noise, or NaN."""
    lit = light[light > NOISE_WIDTHS * noise]
    return octave(float(scipy.stats.trim_mean(lit, 1 / 4))) if len(lit) else np.nan


def lattice_step(y: Array, offset: float | None = None) -> float | None:
    """The step of which most readings are multiples, once the offset is taken off.

    By default the offset is where the readings crowd.

    The candidates are the powers of ten, and whole fractions of the smallest gaps between readings.
    Of those that fit the most readings, the largest is the step. Outliers need not fit, and a
    finer step earns nothing by fitting one more reading, which may be an outlier.

    Returns 0 if there is no step, or one so fine that the tolerance covers it, and None if the
    readings take too few values to tell and are not whole numbers.

    >>> import numpy as np
    >>> from mvcpr.steps.readings import lattice_step
    >>> lattice_step(5 + 0.25 * np.array([0, 0, 0, 4, 7, 19, 30, 52, 61, np.pi]))
    0.25
    """
    if offset is None:
        crowd = _most_crowded(y)
        offset = crowd[len(crowd) // 2]
    levels = np.unique(np.abs(y[y != offset] - offset))
    if len(levels) < FEWEST_LEVELS:
        return 1.0 if len(levels) and not (y % 1).any() else None
    gaps = np.diff(levels, prepend=0)
    gaps = np.sort(gaps[gaps > ROUNDOFF * levels])[:SMALLEST_GAPS]
    fractions = gaps[:, None] / np.arange(1, FINEST_DIVISION + 1)
    return _best_step(levels, np.append(fractions, _decades(levels[0])), FEWEST_LEVELS)


def decimal_step(levels: Array) -> float:
    """The last decimal place of most of some distinct positive readings, in order, or 0.

    This is all that can be tried on fewer than ``FEWEST_LEVELS``, and chance fools it more often.

    >>> import numpy as np
    >>> from mvcpr.steps.readings import decimal_step
    >>> decimal_step(np.array([0.37, 1.52]))
    0.01
    """
    candidates = _decades(levels.min(initial=1))
    return _best_step(levels, candidates, fewest=len(levels) // 2 + 1)


def _decades(size: float) -> Array:
    """The powers of ten from just above a size down to its round-off."""
    return np.asarray(10 ** (np.ceil(np.log10(size)) - np.arange(-np.log10(ROUNDOFF))))


def _best_step(levels: Array, candidates: Array, fewest: int) -> float:
    """The step chosen as in :func:`lattice_step`. It must fit half the levels, and ``fewest``."""
    candidates = np.sort(candidates)[::-1]
    counts = levels / candidates[:, None]  # (candidates, levels)
    is_whole = np.abs(counts - np.round(counts)) < ON_LATTICE
    # Any number is close to a multiple of a step far above it, or one lost in its round-off.
    fits = is_whole & (counts > 1 / 2) & (counts < 1 / ROUNDOFF)
    fitting = fits.sum(axis=1)
    best = np.argmax(fitting >= max(fitting.max() - 1, fewest))
    if fitting[best] < max(len(levels) / 2, fewest):
        return 0.0
    step = float(candidates[best])
    return step if step > TOLERANCE * levels[fits[best]].min() else 0.0


def is_rounding(y: Array, step: float | None) -> bool:
    """Whether the readings have a step that exact data would not have made.

    Whole matrices and signals give whole readings with no rounding, but those are perfect squares,
    up to a common factor.
    """
    if not step:
        return False
    counts = y[np.abs(y) < step / ROUNDOFF] / step  # Larger ones have lost their last digits.
    whole = np.round(counts)
    whole = np.unique(whole[(whole > 0) & (np.abs(counts - whole) < ON_LATTICE)])
    factor = np.gcd.reduce(whole.astype(int)) if len(whole) > 1 else 1
    is_square = np.sqrt(whole / factor) % 1 == 0
    return bool(2 * is_square.sum() <= len(is_square))


def _most_crowded(y: Array) -> Array:
    """The narrowest run of the share ``LEAST_DARK`` of the readings, in order.

    A converter piles up whatever is beyond its range at the ends of that range. Such a pile gives
    way to a larger crowd that stands well apart from it.
    """
    size = max(int(LEAST_DARK * len(y)), min(SMALLEST_CROWD, ceil(len(y) / 3)))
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
