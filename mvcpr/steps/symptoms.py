"""Signs, visible without the truth, that the data do not follow the model."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from .._types import Array, Sparse
from ..network import Network
from .thresholds import NOISE_WIDTHS, TOLERANCE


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
    """Say that the measurements are rounded, and what to do. Rounding has variance step^2 / 12."""
    return (
        f"the measurements are rounded to multiples of {step:.3g}, and this method needs exact "
        f"ones: try recover_jointly(..., noise={step / np.sqrt(12):.2g})"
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


def no_zeros_advice(matrices: Sequence[Sparse], measurements: Sequence[Array]) -> str:
    """Say why measurements have no zeros, and what to do about it."""
    density = np.mean([m.nnz / (m.shape[0] * m.shape[1]) for m in matrices])
    if density > 0.5:
        return (
            f"The matrices are dense ({density:.0%} nonzero), and the method needs sparse rows "
            "that miss the support; mvcpr.baselines.sparta suits dense matrices."
        )
    level = estimate_noise(measurements)
    if level is not None:
        return f"This looks like dense noise: try recover_jointly(..., noise={level:.2g})."
    # If most rows hold noise alone, a tenth of the |y| lie below 0.126 σ, which is ndtri(0.55) σ.
    tenth = np.quantile(np.abs(np.concatenate(measurements)), 0.1)
    return (
        "Either every row meets the support (too few rows, or matrices too dense for this "
        "signal), or there is dense noise or an offset. Subtract any offset; for noise try "
        f"recover_jointly(..., noise={tenth / ndtri(0.55):.2g})."
    )
