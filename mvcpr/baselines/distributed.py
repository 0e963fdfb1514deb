"""The paper's two baselines, built on SPARTA. Both are told the sparsity K."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Matrices, Measurements
from ..network import check_network
from ..recovery import Recovery
from .amplitude_flow import sparta

#: The options of :func:`sparta` that did best on the paper's matrices, on seeds used for nothing
#: else. The book's chapter on the baselines repeats the search.
TUNED: dict[str, Any] = {"step": 0.25, "gamma": 0.01, "start": "sparse", "patience": 5}


def non_collaborative(
    matrices: Matrices, measurements: Measurements, *, sparsity: int, **options: Any
) -> Recovery:
    """Run SPARTA on each device. SPARTA certifies nothing, so no device is determined.

    ``options`` go to :func:`sparta`, in place of the ``TUNED`` ones.
    """
    network = check_network(matrices, measurements)
    data = zip(network.matrices, network.measurements, strict=True)
    return Recovery.from_signals(
        [sparta(A, y, sparsity, **TUNED | options).signal for A, y in data]
    )


def baseline_average(
    matrices: Matrices, measurements: Measurements, *, sparsity: int, **options: Any
) -> Recovery:
    """Run :func:`non_collaborative`, then :func:`average` its estimates."""
    return average(non_collaborative(matrices, measurements, sparsity=sparsity, **options))


def average(estimates: Recovery) -> Recovery:
    """Replace each device's nonzero entries by their mean over the devices that found them.

    Phase retrieval leaves each device with its own sign, so the estimates are first aligned
    with their leading singular vector.

    >>> import mvcpr
    >>> estimates = mvcpr.Recovery.from_signals([[1, 2, 0], [-3, -2, 0], [0, 2, 1]])
    >>> mvcpr.baselines.average(estimates).views
    array([[2., 2., 0.],
           [2., 2., 0.],
           [0., 2., 1.]])
    """
    views, found = estimates.views, estimates.views != 0
    if not found.any():
        return estimates
    leading = np.linalg.svd(views, full_matrices=False)[2][0]
    leading *= np.sign(leading[np.abs(leading).argmax()])
    aligned = views * np.where(views @ leading < 0, -1, 1)[:, None]
    mean = aligned.sum(axis=0) / np.maximum(found.sum(axis=0), 1)
    signal = np.zeros(estimates.length)
    signal[estimates.support] = mean
    return replace(
        estimates, amplitudes=np.abs(mean), views=np.where(found, mean, 0), global_signal=signal
    )
