"""The one rule that calls a device determined, for every method."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.special import bdtrc

from .._memory import remembered
from .._types import Array, Sparse
from ..network import Network
from .agreement import all_ratios, largest_clusters
from .columns import column_weights, count_rows, entries
from .symptoms import (
    dead_advice,
    detection_floor,
    distinct_share,
    floor_advice,
    has_one_size,
    ratio_symptoms,
    rounding_advice,
    rounding_step,
    stuck_devices,
)
from .thresholds import (
    AGREEMENT,
    FALSE_PATTERN,
    HIDDEN_RISK,
    MOST_OUTLIERS,
    MOSTLY_DISTINCT,
    ROUNDOFF,
    ROWS_FOR_PROOF,
    WITNESSES,
)

#: Gauss-Legendre nodes and weights on (-1, 1), for the mean over the share who see a column.
_QUADRATURE = np.polynomial.legendre.leggauss(8)
#: Log likelihood ratios are cut off here, where nothing is in doubt and exp is still finite.
_CERTAIN = 200.0


class Verdict(Enum):
    """Whether a device is determined, or else why not."""

    DETERMINED = "determined"
    OPEN_VIEW = "the explained rows leave a sign or a mask entry open"
    OPEN_SUPPORT = "a column outside the support is not ruled out, so the support may lack it"
    MISFIT = (
        "the unexplained rows are too many or too orderly for outliers, so the support lacks a "
        "column or the data break the model (noise, rounding, an offset or a gain)"
    )


@dataclass(frozen=True, eq=False)
class Finding:
    """What one device can tell about its answer. :func:`conclude` has the last word."""

    verdict: Verdict
    #: Whether the verdict would fall if a zero or two were false.
    leans_on_zeros: bool = False
    #: What some of its rows that read zero should have read.
    false_zeros: tuple[float, ...] = ()


@remembered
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
    """Decide whether a device is determined. It is if three things hold.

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
    false_zeros = tuple(np.abs(prediction[~explained & (y == 0)]) ** 2) if fixed else ()
    witnessed = _witnessed(matrix, hits, misses)
    if _hidden_risk(witnessed, misses, rate, support, doubt) > HIDDEN_RISK:
        return Finding(Verdict.OPEN_SUPPORT, false_zeros=false_zeros)
    if not (fixed and witnessed[support].all()):
        return Finding(Verdict.OPEN_VIEW, false_zeros=false_zeros)
    if _mostly_unexplained(explained[prediction != 0]):  # Zeros fit any amplitudes.
        return Finding(Verdict.MISFIT, false_zeros=false_zeros)

    firm = _firmly_witnessed(matrix, y, explained, hits)
    safe = firm[support].all() and _hidden_risk(firm, misses, rate, support, doubt) <= HIDDEN_RISK
    return Finding(Verdict.DETERMINED, not safe, false_zeros)


def signs_misfit(explained: Array, linking: Array) -> bool:
    """Whether most rows that mix entries are unexplained, beyond what outliers would do.

    Then the amplitudes are right and no choice of signs is. A device has too few linking rows to
    notice, so both arguments flag the rows of the whole network.
    """
    mixed = explained[linking]
    chance = bdtrc(np.count_nonzero(~mixed) - 1, len(mixed), outlier_rate(explained[~linking]))
    return _mostly_unexplained(mixed) and bool(chance < FALSE_PATTERN)


def outlier_rate(explained: Array) -> float:
    """Laplace's estimate of the share of outliers, which is never 0 or 1."""
    return (int(np.count_nonzero(~explained)) + 1) / (len(explained) + 2)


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
    return bool(has_twin.any()) and distinct_share([matrix]) <= MOSTLY_DISTINCT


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
    return tuple(intensities[y[row] == 0])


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
    log_ratio = np.minimum(-misses[is_open] * np.log(rate), _CERTAIN)
    return float(odds @ np.exp(log_ratio))


def network_doubt(evidence: Array, prior: float) -> Array:
    """For each device and column, the odds that the device sees an entry there, from the others.

    A column holds an entry with probability p, the ``prior``. Each device then sees it with a
    probability v that is unknown, and uniform on (0, 1). If device j's data have the likelihood
    ratio r_j for seeing an entry, then the data of all devices but i have the ratio

        L_i(v) = prod_{j != i} (1 - v + v r_j),

    and the odds for device i are p E[v L_i] / (1 - p + p E[(1 - v) L_i]).

    ``evidence`` holds log r, shape (I, C) for any C columns. The result has the same shape.
    """
    nodes, weights = _QUADRATURE
    ratio = np.exp(np.minimum(evidence, _CERTAIN))
    sees, blind = np.zeros(ratio.shape), np.zeros(ratio.shape)
    for v, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        log_factor = np.log(1 - v + v * ratio)  # (I, C)
        log_others = log_factor.sum(axis=0) - log_factor
        likelihood = np.exp(np.minimum(log_others, _CERTAIN))
        sees += weight * v * likelihood
        blind += weight * (1 - v) * likelihood
    return np.asarray(prior * sees / (1 - prior + prior * blind))


def conclude(
    findings: Sequence[Finding], network: Network, *, exact: bool = True, dead: Array | bool = False
) -> tuple[Array, list[str]]:
    """The ``determined`` flags of a network, shape (I,), and the notes that explain them.

    An open view gets no note: it is the usual price of few rows, and its flag says all there is.

    ``exact`` says that the method took the measurements as exact. A weak entry can then be
    missed if it has become zeros, through rounding or a detection floor. Either makes (c) fail on
    every device, even one whose rows all fit. False zeros of other kinds are outliers, which cost
    the flag only of a device that leans on a zero or two.

    A device whose readings never change is dead, and so is any that the method flags in ``dead``.
    """
    verdicts = [finding.verdict for finding in findings]
    determined = np.array([verdict is Verdict.DETERMINED for verdict in verdicts])
    dead = stuck_devices(network.measurements) | dead
    determined &= ~dead
    named = [dead_advice(dead)] if dead.any() else []
    notes = named + [
        f"on {verdicts.count(verdict)} of {len(verdicts)} devices {verdict.value}"
        for verdict in (Verdict.MISFIT, Verdict.OPEN_SUPPORT)
        if verdict in verdicts
    ]
    if not exact:
        return determined, notes

    false_zeros = [intensity for finding in findings for intensity in finding.false_zeros]
    if (step := rounding_step(network.measurements)) is not None:
        return np.zeros_like(determined), [*named, rounding_advice(step)]
    if (floor := detection_floor(network.measurements, false_zeros)) is not None:
        return np.zeros_like(determined), [*named, floor_advice(floor)]
    is_poor = Verdict.MISFIT in verdicts or determined.mean() <= 1 / 2
    if is_poor and (symptoms := ratio_symptoms(network)):
        notes += symptoms
        # The few devices that fit may be those whose gain was taken for part of the signal.
        determined &= determined.mean() > 1 / 2
    leaning = np.array([finding.leans_on_zeros for finding in findings])
    if false_zeros and leaning.any():
        determined &= ~leaning
        notes.append(
            "some rows read zero in error (dropouts, or negative values clipped), and "
            f"{leaning.sum()} of {len(findings)} devices have too few rows to rule that out"
        )
    return determined, notes
