"""Signs, visible without the truth, that the data do not fit the model."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from .._types import Array, Sparse
from ..network import Network
from .agreement import TOLERANCE, confirmed_amplitudes
from .columns import all_ratios, column_weights, count_rows


def overlooked(matrix: Sparse, y: Array, explained: Array, support: Array) -> bool:
    """Whether a device's unexplained rows look like more than scattered outliers.

    That is so if they are the majority, or if they fill a column outside the support and
    either agree on its amplitude or are too many to be a coincidence (1 in 50).
    """
    rate = 1 - explained.mean()
    weights = column_weights(matrix)
    suspect = count_rows(matrix, explained) == 0
    suspect[support] = False
    heaviest = weights[suspect].max(initial=0)
    if rate > 0.5 or heaviest < 2:
        return bool(rate > 0.5)
    if (rate ** np.arange(heaviest, weights.max() + 1)) @ np.bincount(weights)[heaviest:] < 0.02:
        return True
    ratios = all_ratios(matrix, y, np.flatnonzero(suspect & (weights > 1)))
    return len(confirmed_amplitudes(*ratios, level=0.02)[0]) > 0


def distinct_share(matrices: Sequence[Sparse]) -> float:
    """The share of distinct magnitudes in a sample of entries: near 1 for a continuous law."""
    sample = np.abs(np.concatenate([matrix.data[:1000] for matrix in matrices])[:2000])
    return len(np.unique(np.round(np.log(sample) / TOLERANCE))) / max(len(sample), 1)


def estimate_noise(measurements: Sequence[Array]) -> float | None:
    """Estimate the level of dense noise from the negative measurements, if there are enough.

    A row that misses the support measures noise alone, and half of those rows are negative.
    """
    below = -np.concatenate([y[y < 0] for y in measurements])
    if len(below) < 5:
        return None
    # Negative outliers inflate the median, so shrink onto the bulk nearest to zero.
    level = np.quantile(below, 0.25) / ndtri(0.625)
    for _ in range(20):
        level = np.median(below[below < 4 * level]) / ndtri(0.75)
    return float(level)


def require_zeros(network: Network, labels: Array | None = None) -> None:
    """Refuse a network, or a group of it, that has no zero measurement."""
    Phi, y = network.matrices, network.measurements
    has_zero = [not values.all() for values in y]
    if not any(has_zero):
        advice = no_zeros_advice(Phi, y)
        raise ValueError(f"device 0 has no zero measurement, nor has any other. {advice}")
    if labels is not None and not (zeros := np.bincount(labels, has_zero)).all():
        members = np.flatnonzero(labels == zeros.argmin())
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
    tenth = np.quantile(np.abs(np.concatenate(measurements)), 0.1)
    return (
        "Either every row meets the support (too few rows, or matrices too dense for this "
        "signal), or there is dense noise or an offset. Subtract any offset; for noise try "
        f"recover_jointly(..., noise={tenth / ndtri(0.55):.2g})."
    )
