"""Signs, visible without the truth, that the data do not follow the model."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from .._memory import remembered
from .._types import Array, Sparse
from ..network import Network
from .agreement import Clusters, all_ratios, least_likely_clusters
from .columns import column_medians
from .readings import dark_level
from .thresholds import (
    AGREEMENT,
    FALSE_PATTERN,
    FEWEST_ROWS,
    HEAVIEST_WITHOUT_ZEROS,
    LEAST_GAIN,
    LOOSE_WIDTHS,
    MOST_DENSE,
    MOSTLY_DISTINCT,
    NOISE_WIDTHS,
    TOLERANCE,
)
from .zeros import unrefuted

#: The cure for whatever a sensor does to its readings.
TRY_AUTO = 'try recover_jointly(..., noise="auto")'
#: The note for a network in which some columns are never measured.
UNSENSED = "no device has a row on some of the columns, so an entry there would go unnoticed"


def distinct_share(matrices: Sequence[Sparse]) -> float:
    """The share of distinct magnitudes in a sample of entries: near 1 for a continuous law."""
    sample = np.concatenate([matrix.data[:1000] for matrix in matrices])[:2000]
    bins = np.round(np.log(np.abs(sample)) / TOLERANCE)
    return len(np.unique(bins)) / max(len(sample), 1)


def has_one_size(matrix: Sparse) -> bool:
    """Whether all nonzero entries have the same magnitude, as in a 0/1 or ±1 matrix."""
    sizes = np.abs(matrix.data)
    return bool(sizes.max(initial=0) <= (1 + TOLERANCE) * sizes.min(initial=np.inf))


@remembered
def rounding_step(measurements: Sequence[Array]) -> float | None:
    """The step to which the measurements were rounded, if it is too coarse for exact methods.

    Counts are multiples of 1, and rescaled counts of the smallest gap between two of them. The
    step is too coarse if some count has fewer than the six digits that the tolerance covers. An
    integer matrix and signal give multiples too, with no rounding, but those are perfect squares.
    """
    y = np.concatenate(measurements)
    values = np.unique(y[y > 0])
    if len(values) == 0:
        return None
    smallest_gap = np.diff(values, prepend=0).min()
    for step in (1.0, smallest_gap):
        if values[0] * TOLERANCE >= step:
            continue
        counts = values / step
        whole = np.round(counts)
        if whole[0] >= 1 and np.abs(counts - whole).max() <= TOLERANCE:
            is_square = np.sqrt(whole) % 1 == 0
            return None if is_square.mean() > 0.5 else float(step)
    return None


def rounding_advice(step: float) -> str:
    """Say that the measurements are rounded, and what to do."""
    return (
        f"the measurements are rounded to multiples of {step:.3g}, and this method needs exact "
        f"ones: {TRY_AUTO}"
    )


def detection_floor(measurements: Sequence[Array], false_zeros: Sequence[float]) -> float | None:
    """The level below which intensities read zero, if there seems to be one.

    ``false_zeros`` holds what some rows that read zero should have read. Dropouts strike rows of
    any strength. Under a floor, most of them are weaker than the weakest positive measurement.
    """
    if not false_zeros:
        return None
    y = np.concatenate(measurements)
    weakest = y[y > 0].min(initial=np.inf)
    return float(weakest) if np.median(false_zeros) <= weakest < np.inf else None


def floor_advice(floor: float) -> str:
    """Say that weak measurements were set to zero."""
    return (
        f"intensities below {floor:.2g} read zero, so a weak entry may have been lost: "
        "use the readings from before any threshold was applied"
    )


@remembered
def stuck_devices(measurements: Sequence[Array]) -> Array:
    """Which devices read zero on every row, or one value on many, while others do not."""
    stuck = np.array(
        [(y == y[0]).all() and (y[0] == 0 or len(y) >= FEWEST_ROWS) for y in measurements]
    )
    return np.asarray(stuck & ~stuck.all())


def dead_advice(dead: Array) -> str:
    """Name the devices that show no light. Their readings cannot tell the causes apart."""
    names = ", ".join(map(str, np.flatnonzero(dead)))
    subject = f"device {names} shows" if dead.sum() == 1 else f"devices {names} show"
    return (
        f"{subject} no light from the signal that was found: dead, or blind to all of it, or with "
        "readings that do not belong to the matrix"
    )


def ratio_symptoms(network: Network) -> list[str]:
    """What the ratios say about the sensors, where an exact method fits poorly.

    A device's ratios for a column agree exactly, whatever its gain. So if they agree only roughly
    the lit readings are noisy, and if devices agree on different values their gains differ. With
    few rows only the whole network has ratios enough, and it cannot tell the two faults apart.
    """
    pairs = zip(network.matrices, network.measurements, strict=True)
    ratios = [all_ratios(Phi, y, unrefuted(Phi, y)) for Phi, y in pairs if not y.all()]
    if not ratios:
        return []
    own = [_loose_clusters(*each) for each in ratios]
    widths = np.concatenate([clusters.widths for clusters in own])
    if len(widths) < len(own) / 2:
        pooled = _loose_clusters(*map(np.concatenate, zip(*ratios, strict=True)))
        if len(pooled.keys) and pooled.widths[pooled.log_chances.argmin()] > AGREEMENT:
            return [f"ratios agree only roughly, as with shot noise or unequal gains: {TRY_AUTO}"]
        return []
    if np.median(widths) > AGREEMENT:
        return [f"the zeros are exact but other readings are not, as with shot noise: {TRY_AUTO}"]

    amplitudes = np.zeros((len(own), network.matrices[0].shape[1]))
    for row, clusters in zip(amplitudes, own, strict=True):
        row[clusters.keys] = clusters.centres
    if distinct_share(network.matrices) > MOSTLY_DISTINCT:
        return gain_symptoms(amplitudes)
    # Where entries repeat, a device's ratios can agree by accident. Most devices must then differ.
    is_common = np.mean(amplitudes > 0, axis=0) > 1 / 2
    return gain_symptoms(amplitudes[:, is_common], share=1 / 2)


@remembered
def _loose_clusters(columns: Array, ratios: Array) -> Clusters:
    """The columns whose ratios agree beyond chance, exactly or roughly."""
    found = least_likely_clusters(columns, ratios, LOOSE_WIDTHS)
    confirmed = found.log_chances < np.log(FALSE_PATTERN / max(len(found.keys), 1))
    return Clusters(*(field[confirmed] for field in found))


def gain_symptoms(amplitudes: Array, share: float = 0.0) -> list[str]:
    """Say so if the amplitudes that devices found by themselves, shape (I, N), differ by gains.

    More than a ``share`` of the devices must differ from the median.
    """
    amplitudes = amplitudes[np.ix_(amplitudes.any(axis=1), amplitudes.any(axis=0))]
    if amplitudes.size == 0:
        return []
    found = amplitudes > 0
    logs = np.log(np.where(found, amplitudes, 1))
    excess = logs - column_medians(logs, found)  # over what the median device found
    log_gains = 2 * column_medians(excess.T, found.T)  # one for each device
    if np.mean(np.abs(log_gains) > LEAST_GAIN) <= share:
        return []
    largest = np.abs(np.expm1(log_gains)).max()
    return [f"the devices differ in their gains, by up to {largest:.1%}: {TRY_AUTO}"]


def dark_offset(measurements: Sequence[Array]) -> float | None:
    """The typical reading of dark rows, if it stands clear of zero and of their own noise.

    The most crowded readings count as dark only if they are far closer than the readings at large.
    """
    offsets = []
    for y in measurements:
        centre, deviation = dark_level(y)
        is_dark = NOISE_WIDTHS * deviation < np.abs(y - centre).mean() and len(y) >= FEWEST_ROWS
        if is_dark and abs(centre) > deviation:
            offsets.append(centre)
    return float(np.median(offsets)) if 2 * len(offsets) > len(measurements) else None


def estimate_noise(measurements: Sequence[Array]) -> float | None:
    """Estimate the level σ of dense noise from the negative measurements, if there are enough.

    A row that misses the support measures noise alone, and half of those rows are negative.
    The p-quantile of their sizes is σ ndtri((1 + p) / 2).
    """
    below = -np.concatenate([y[y < 0] for y in measurements])
    if len(below) < 5:
        return None
    # Negative outliers inflate the median, so shrink onto the bulk nearest to zero.
    level = np.quantile(below, 0.25) / ndtri(0.625)
    for _ in range(20):
        level = np.median(below[below < NOISE_WIDTHS * level]) / ndtri(0.75)
    return float(level)


def needs_zeros(matrices: Sequence[Sparse]) -> bool:
    """Whether the columns are so heavy that exact data without a zero are not worth trying."""
    weight = np.mean([Phi.nnz for Phi in matrices]) / matrices[0].shape[1]
    return bool(weight > HEAVIEST_WITHOUT_ZEROS)


def require_zeros(network: Network, labels: Array | None = None) -> None:
    """Refuse a network, or a group of it, that has no zero measurement."""
    Phi, y = network.matrices, network.measurements
    has_zero = [not values.all() for values in y]
    if not any(has_zero):
        advice = no_zeros_advice(Phi, y)
        raise ValueError(f"device 0 has no zero measurement, nor has any other. {advice}")
    if labels is None:
        return
    devices_with_zeros = np.bincount(labels, has_zero)  # (B,)
    if not devices_with_zeros.all():
        members = np.flatnonzero(labels == devices_with_zeros.argmin())
        advice = no_zeros_advice([Phi[i] for i in members], [y[i] for i in members])
        raise ValueError(
            f"device {members[0]} has no zero measurement, nor has any other in its group, "
            f"so the counting rule would pass every column. {advice}"
        )


def require_sparse(matrices: Sequence[Sparse]) -> None:
    """Refuse matrices so dense that no row could be dark."""
    if advice := _density_advice(matrices):
        raise ValueError(f"no device has a dark row. {advice}")


def no_zeros_advice(matrices: Sequence[Sparse], measurements: Sequence[Array]) -> str:
    """Say why measurements have no zeros, and what to do about it."""
    if advice := _density_advice(matrices):
        return advice
    if (offset := dark_offset(measurements)) is not None:
        return f"This looks like an offset, since dark rows read about {offset:.3g}: {TRY_AUTO}."
    if (level := estimate_noise(measurements)) is not None:
        return (
            'This looks like dense noise. Set noise to "auto" to have it estimated, or if bright '
            f"readings are no noisier than dark ones, try recover_jointly(..., noise={level:.2g})."
        )
    return (
        "Either every row meets the support (too few rows, or matrices too dense for this "
        f"signal), or there is dense noise or an offset. For those, {TRY_AUTO}."
    )


def _density_advice(matrices: Sequence[Sparse]) -> str | None:
    density = np.mean([m.nnz / (m.shape[0] * m.shape[1]) for m in matrices])
    if density <= MOST_DENSE or not needs_zeros(matrices):  # A few rows may well be dense.
        return None
    return (
        f"The matrices are dense ({density:.0%} nonzero), and the method needs sparse rows "
        "that miss the support; mvcpr.baselines.sparta suits dense matrices."
    )
