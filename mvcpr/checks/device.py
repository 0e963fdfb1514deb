"""What a device can tell from its own data. No other check reads a matrix or a measurement."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import bdtrc

from .._memory import remembered
from ..messages import Amplitudes, Message, compact, half, roughly
from ..network import Array, Sparse
from ..steps.agreement import all_ratios, largest_clusters, loose_clusters
from ..steps.columns import block, column_weights, count_rows, entries, unrefuted
from ..steps.readings import FEWEST_LEVELS, dark_level, decimal_step, is_rounding, lattice_step
from ..steps.sensor import TINY
from ..steps.thresholds import (
    AGREEMENT,
    FALSE_PATTERN,
    FEWEST_ROWS,
    HIDDEN_RISK,
    MOST_OUTLIERS,
    MOSTLY_DISTINCT,
    NOISE_WIDTHS,
    ROUNDOFF,
    ROWS_FOR_PROOF,
    TOLERANCE,
    WITNESSES,
)

#: Log likelihood ratios are cut off here, where nothing is in doubt and exp is still finite.
CERTAIN = 200.0
#: The weakest readings are those in which rounding shows, and so many of them are enough.
WEAKEST = 20
#: A matrix is flat if more than this share of its first columns differ only in scale and signs.
MOSTLY_ALIKE, FIRST_COLUMNS = 3 / 4, 100


class Verdict(IntEnum):
    """Whether a device's own data vouch for its answer, or else why not."""

    DETERMINED = 0
    OPEN_VIEW = 1  #: The explained rows leave a sign or a mask entry open.
    OPEN_SUPPORT = 2  #: A column outside the support is not ruled out.
    MISFIT = 3  #: The unexplained rows are too many or too orderly for outliers.


@dataclass(frozen=True, eq=False)
class Finding(Message):
    """Device to server: what it can tell about its answer. The last word is the network's."""

    verdict: Verdict
    #: Whether the verdict would fall if a zero or two were false.
    leans_on_zeros: bool = False
    #: What some of its rows that read zero should have read, roughly.
    false_zeros: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Doubt(Message):
    """Server to device: the odds, from the other devices, that its view has a further entry."""

    columns: Array  #: (C,) the columns that are most suspected
    odds: Array  #: (C,) the odds for each of them
    elsewhere: Array  #: the odds for any other column

    def for_each_column(self, N: int) -> Array:
        """The odds of all N columns."""
        odds = np.full(N, float(self.elsewhere))
        odds[self.columns] = self.odds
        return odds


@dataclass(frozen=True, eq=False)
class Outline(Message):
    """Device to server, before any method runs: the sizes of its data, and what kind they are."""

    rows: int
    columns: int
    nonzeros: int  #: in the matrix
    is_complex: bool
    flat_ratio: Array  #: of the sizes of its first two columns if the matrix is flat, or else 0
    unsensed: Array  #: a bit for each column that meets none of its rows; empty if all meet one
    zeros: int  #: readings that are exactly zero
    negatives: int
    is_stuck: bool  #: whether it reads zero on every row, or one value on many
    levels: Array  #: distinct positive readings, counted up to ``FEWEST_LEVELS``
    step: float  #: to which those seem rounded, if that is too coarse for exact methods; else 0


@dataclass(frozen=True, eq=False)
class DarkLevel(Message):
    """Device to server, if zeros are missing or false: where its readings crowd, roughly."""

    centre: float
    deviation: float
    stands_out: bool  #: whether that crowd is far narrower than the readings at large
    weakest: float  #: the least positive reading, or infinity


@dataclass(frozen=True, eq=False)
class OwnAmplitudes(Amplitudes):
    """Device to server, if an exact method fits poorly: the amplitudes on which its rows agree."""

    widths: Array  #: how closely the ratios of each agree
    distinct: float  #: the :func:`distinct_share` of its matrix


class DataHolder:
    """What the devices of all methods have in common: their data, and the answers to the checks."""

    def __init__(self, matrix: Sparse, y: Array) -> None:
        self._matrix, self._y = matrix, y
        self._finding = Finding(Verdict.OPEN_VIEW)

    def finding(self) -> Finding:
        """What :func:`judge` found of the latest answer."""
        return self._finding

    def outline(self) -> Outline:
        """Describe the data, without any of their values."""
        return _outline(self._matrix, self._y)

    def dark_level(self) -> DarkLevel:
        """Describe the readings of the rows that seem to miss the signal."""
        centre, deviation = dark_level(self._y)
        stands_out = NOISE_WIDTHS * deviation < np.abs(self._y - centre).mean()
        weakest = self._y[self._y > 0].min(initial=np.inf)
        return DarkLevel(roughly(centre), roughly(deviation), bool(stands_out), roughly(weakest))

    def own_amplitudes(self) -> OwnAmplitudes:
        """Look for amplitudes without the network. They carry this device's gain, and no other."""
        has_zero = not self._y.all()  # Without one, no column is ruled out.
        candidates = unrefuted(self._matrix, self._y) if has_zero else np.zeros(0, dtype=int)
        found = loose_clusters(*all_ratios(self._matrix, self._y, candidates))
        distinct = distinct_share(self._matrix)
        return OwnAmplitudes(compact(found.keys), found.centres, found.widths, distinct)


@remembered
def _outline(matrix: Sparse, y: Array) -> Outline:
    M, N = matrix.shape
    unsensed = column_weights(matrix) == 0
    levels = np.unique(y[y > 0])
    return Outline(
        rows=M,
        columns=N,
        nonzeros=matrix.nnz,
        is_complex=np.iscomplexobj(matrix),
        flat_ratio=_flat_ratio(matrix),
        unsensed=np.packbits(unsensed if unsensed.any() else unsensed[:0]),
        zeros=M - int(np.count_nonzero(y)),
        negatives=int(np.count_nonzero(y < 0)),
        is_stuck=bool((y == y[0]).all() and (y[0] == 0 or M >= FEWEST_ROWS)),
        levels=compact(np.minimum(len(levels), FEWEST_LEVELS)),
        step=_coarse_step(levels),
    )


def _coarse_step(levels: Array) -> float:
    """The step of rounding, or 0 if the tolerance covers it in a typical reading."""
    weakest = levels[:WEAKEST]
    step = decimal_step(levels) if len(levels) < FEWEST_LEVELS else lattice_step(weakest, 0.0)
    if not step or step <= TOLERANCE * levels[len(levels) // 2]:
        return 0.0
    return step if is_rounding(weakest, step) else 0.0


def _flat_ratio(matrix: Sparse) -> Array:
    """If a lone entry would fit most columns alike, the scale of the second over the first."""
    M, N = matrix.shape
    if N == 1 or matrix.nnz <= MOSTLY_ALIKE * M * N:
        return half(0)
    sizes = np.abs(block(matrix, np.arange(min(N, FIRST_COLUMNS))))
    scales = sizes.max(axis=0) + TINY
    shapes = sizes / scales
    usual = np.median(shapes, axis=1, keepdims=True)  # (M, 1)
    is_alike = np.isclose(shapes, usual, rtol=TOLERANCE, atol=0).all(axis=0)
    return half(scales[1] / scales[0] if is_alike.mean() > MOSTLY_ALIKE else 0)


def distinct_share(matrix: Sparse) -> float:
    """The share of distinct magnitudes in a sample of entries: near 1 for a continuous law."""
    sample = matrix.data[:1000]
    bins = np.round(np.log(np.abs(sample)) / TOLERANCE)
    return len(np.unique(bins)) / max(len(sample), 1)


def has_one_size(matrix: Sparse) -> bool:
    """Whether all nonzero entries have the same magnitude, as in a 0/1 or ±1 matrix."""
    sizes = np.abs(matrix.data)
    return bool(sizes.max(initial=0) <= (1 + TOLERANCE) * sizes.min(initial=np.inf))


# Judging an answer


def judge(
    matrix: Sparse,
    y: Array,
    explained: Array,
    support: Array,
    *,
    prediction: Array,
    fixed: bool,
    doubt: Array | float = 1.0,
) -> Finding:
    """A device's finding on its own answer. It vouches for the answer if three things hold.

    (a) Its explained rows fix its view on the support.
    (b) Every other column is ruled out, by an explained row or by the rest of the network.
    (c) The data fit the model: the unexplained rows look like scattered outliers.

    The checks run from the gravest failure to the mildest, and the first to fail is the verdict.

    Parameters
    ----------
    matrix, y
        The device's matrix, shape (M, N), and its measurements, shape (M,).
    explained
        Which rows the device's answer explains, shape (M,).
    support
        The columns on which it was solved, shape (K,).
    prediction
        The matrix times the answer, shape (M,).
    fixed
        Whether the method found no rival to the answer's mask and signs on the support.
    doubt
        For each column or for all, the odds that it holds an entry which this device sees, on
        the evidence of the other devices: see :func:`network_doubt`. With the default, only the
        device's own rows can rule a column out.
    """
    hits = count_rows(matrix, explained)  # (N,) explained rows of each column
    misses = column_weights(matrix) - hits  # (N,) unexplained rows
    rate = outlier_rate(explained)

    if (
        _mostly_unexplained(explained)
        or _fill_a_column(hits, misses, rate)
        or _repeat_a_value(matrix, y, explained)
    ):
        return Finding(Verdict.MISFIT)

    if denied := _zeros_on_a_missing_entry(matrix, y, hits, misses):
        return Finding(Verdict.MISFIT, false_zeros=denied)

    # An answer that has rivals may be wrong, so the zeros that it contradicts prove nothing.
    contradicted = ~explained & (y == 0) & fixed
    false_zeros = tuple(map(roughly, np.abs(prediction[contradicted]) ** 2))
    witnessed = _witnessed(matrix, hits, misses)
    # Zeros alone have no scale: any entry may have been too weak for the sensor to show it.
    has_scale = len(support) > 0 or y[explained].any()
    if not has_scale or _hidden_risk(witnessed, misses, rate, support, doubt) > HIDDEN_RISK:
        return Finding(Verdict.OPEN_SUPPORT, false_zeros=false_zeros)
    if not (fixed and witnessed[support].all()):
        return Finding(Verdict.OPEN_VIEW, false_zeros=false_zeros)
    if _mostly_unexplained(explained[prediction != 0]):  # Zeros fit any amplitudes.
        return Finding(Verdict.MISFIT, false_zeros=false_zeros)

    firm = _firmly_witnessed(matrix, y, explained, hits)
    safe = firm[support].all() and _hidden_risk(firm, misses, rate, support, doubt) <= HIDDEN_RISK
    return Finding(Verdict.DETERMINED, not safe, false_zeros)


def laplace_share(count: int, total: int) -> float:
    """Laplace's estimate of a share, which is never 0 or 1."""
    return (count + 1) / (total + 2)


def outlier_rate(explained: Array) -> float:
    """The estimated share of outliers."""
    return laplace_share(int(np.count_nonzero(~explained)), len(explained))


def _mostly_unexplained(explained: Array) -> bool:
    return bool(np.count_nonzero(~explained) > MOST_OUTLIERS * len(explained))


def _fill_a_column(hits: Array, misses: Array, rate: float) -> bool:
    """Whether unexplained rows fill most of some column, beyond what chance allows.

    Outliers would leave Binomial(w, rate) of a column's w rows unexplained. The chance of as
    many as there are is multiplied by N, since any column might have been the one.
    """
    crowded = misses > hits
    weights = hits[crowded] + misses[crowded]
    chance = bdtrc(misses[crowded] - 1, weights, rate)
    return bool((chance * len(hits) < FALSE_PATTERN).any())


def _repeat_a_value(matrix: Sparse, y: Array, explained: Array) -> bool:
    """Whether the matrix has few distinct entries, and an unexplained row equals another row.

    With entries such as 0/1, terms cancel and sums coincide, so a wrong answer can explain many
    rows. The clean rows that it leaves then repeat, which outliers have no reason to do. With
    continuous entries nothing coincides, and a repeat is only a dropout or a saturated sensor.
    """
    values, strays = np.sort(y), y[~explained]
    gap = AGREEMENT * np.abs(strays)
    first = values.searchsorted(strays - gap, side="left")
    last = values.searchsorted(strays + gap, side="right")
    has_twin = last - first > 1
    return bool(has_twin.any()) and distinct_share(matrix) <= MOSTLY_DISTINCT


def _zeros_on_a_missing_entry(
    matrix: Sparse, y: Array, hits: Array, misses: Array
) -> tuple[float, ...]:
    """What zero rows should have read, in a column whose other rows prove that it holds an entry.

    A false zero can rule a column out, and leave the rest of its rows unexplained. Two of those
    whose ratios agree to round-off give the entry away.
    """
    disputed = np.flatnonzero((hits > 0) & (misses >= np.maximum(hits, ROWS_FOR_PROOF)))
    if len(disputed) == 0:
        return ()
    columns, amplitudes, sizes = largest_clusters(*all_ratios(matrix, y, disputed), ROUNDOFF)
    proven = sizes >= ROWS_FOR_PROOF
    row, place, phi = entries(matrix, columns[proven])
    intensities = np.abs(phi * amplitudes[proven][place]) ** 2
    return tuple(map(roughly, intensities[y[row] == 0]))


def _witnessed(matrix: Sparse, hits: Array, misses: Array) -> Array:
    """The columns whose entry in the answer, zero or not, the explained rows vouch for.

    A wrong entry would spoil every row that it meets, so one explained row is enough. But if all
    the matrix's entries have one size, two wrong entries can cancel in a row that they share.
    A column with unexplained rows then needs several explained ones.
    """
    disputed = (misses > 0) & (hits < WITNESSES)
    if disputed.any() and has_one_size(matrix):
        return np.asarray((hits > 0) & ~disputed)
    return np.asarray(hits > 0)


def _firmly_witnessed(matrix: Sparse, y: Array, explained: Array, hits: Array) -> Array:
    """The columns that have several explained rows, or one that is not a zero."""
    firm = hits >= WITNESSES
    if firm.all():
        return firm
    return np.asarray(firm | (count_rows(matrix, explained & (y != 0)) > 0))


def _hidden_risk(
    witnessed: Array, misses: Array, rate: float, support: Array, doubt: Array | float
) -> float:
    """The sum of the odds that a column outside the support holds an entry of the view.

    A witnessed column is ruled out. Any other starts from the network's odds. An unexplained row
    of it has probability about 1 if it holds an entry and ``rate`` if not, so each such row
    divides the odds by ``rate``.
    """
    is_open = ~witnessed
    is_open[support] = False
    if not is_open.any():
        return 0.0
    odds = np.broadcast_to(doubt, is_open.shape)[is_open]
    log_ratio = np.minimum(-misses[is_open] * np.log(rate), CERTAIN)
    return float(odds @ np.exp(log_ratio))
