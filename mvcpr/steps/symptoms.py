"""Signs, visible without the truth, that the data do not follow the model."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from .._types import Array, Sparse
from ..network import Network
from .agreement import all_ratios, least_likely_clusters
from .readings import dark_level
from .thresholds import (
    AGREEMENT,
    FALSE_PATTERN,
    FEWEST_ROWS,
    LEAST_GAIN,
    LOOSE_WIDTHS,
    MOST_DENSE,
    NOISE_WIDTHS,
    TOLERANCE,
)
from .zeros import unrefuted

#: The cure for whatever a sensor does to its readings.
TRY_AUTO = 'try recover_jointly(..., noise="auto")'


def distinct_share(matrices: Sequence[Sparse]) -> float:
    """The share of distinct magnitudes in a sample of entries: near 1 for a continuous law."""
    sample = np.concatenate([matrix.data[:1000] for matrix in matrices])[:2000]
    bins = np.round(np.log(np.abs(sample)) / TOLERANCE)
    return len(np.unique(bins)) / max(len(sample), 1)


def has_one_size(matrix: Sparse) -> bool:
    """Whether all nonzero entries have the same magnitude, as in a 0/1 or ±1 matrix."""
    sizes = np.abs(matrix.data)
    return bool(sizes.max(initial=0) <= (1 + TOLERANCE) * sizes.min(initial=np.inf))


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


def stuck_devices(measurements: Sequence[Array]) -> Array:
    """Which devices read zero on every row, or one value on many, while others do not."""
    stuck = np.array(
        [(y == y[0]).all() and (y[0] == 0 or len(y) >= FEWEST_ROWS) for y in measurements]
    )
    return np.asarray(stuck & ~stuck.all())


def dead_advice(dead: Array) -> str:
    """Name the devices that show no light. Their readings cannot tell dead from blind."""
    names = ", ".join(map(str, np.flatnonzero(dead)))
    subject = f"device {names} shows" if dead.sum() == 1 else f"devices {names} show"
    return f"{subject} no light: dead, or blind to all that was found of the signal"


def ratio_symptoms(network: Network) -> list[str]:
    """What the ratios on each device say about its sensor, where an exact method fits poorly.

    A device's ratios for a column agree exactly, whatever its gain. So if they agree only roughly
    the lit readings are noisy, and if devices agree on different values their gains differ.
    """
    N = network.matrices[0].shape[1]
    amplitudes, widths = np.zeros((len(network.matrices), N)), []
    for own, Phi, y in zip(amplitudes, network.matrices, network.measurements, strict=True):
        if y.all() or not y.any():
            continue  # Without zeros every column would be a candidate.
        found = least_likely_clusters(*all_ratios(Phi, y, unrefuted(Phi, y)), LOOSE_WIDTHS)
        confirmed = found.log_chances < np.log(FALSE_PATTERN / max(len(found.keys), 1))
        own[found.keys[confirmed]] = found.centres[confirmed]
        widths += list(found.widths[confirmed])
    if len(widths) < len(amplitudes) / 2:
        return []
    if np.median(widths) > AGREEMENT:
        return [
            f"the zeros are exact but the other readings are not, as with shot noise: {TRY_AUTO}"
        ]
    return gain_symptoms(amplitudes)


def gain_symptoms(amplitudes: Array) -> list[str]:
    """Say so if the amplitudes that devices found by themselves, shape (I, N), differ by gains."""
    found = amplitudes[amplitudes.any(axis=1)][:, amplitudes.any(axis=0)]
    if found.size == 0:
        return []
    logs = np.log(np.where(found > 0, found, np.nan))
    log_gains = 2 * np.nanmedian(logs - np.nanmedian(logs, axis=0), axis=1)
    largest = float(np.abs(log_gains).max())
    if largest < LEAST_GAIN:
        return []
    return [f"the devices differ in their gains, by up to {np.expm1(largest):.1%}: {TRY_AUTO}"]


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
    if density <= MOST_DENSE:
        return None
    return (
        f"The matrices are dense ({density:.0%} nonzero), and the method needs sparse rows "
        "that miss the support; mvcpr.baselines.sparta suits dense matrices."
    )
