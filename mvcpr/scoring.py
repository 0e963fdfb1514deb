"""Compare a recovery with the truth."""

import numpy as np

from ._types import Array
from .model import Truth
from .recovery import Recovery

#: The paper calls a recovery a success below this relative error.
SUCCESS = 1e-3


def relative_error(estimate: Array, signal: Array) -> Array:
    """The relative error along the last axis, up to one sign, or for complex signals one phase.

    The distance from x to u times s is least when u has the phase of their inner product.

    >>> import numpy as np
    >>> import mvcpr
    >>> float(mvcpr.relative_error(np.array([-3.0, -4.5]), np.array([3.0, 4.0])))
    0.1
    """
    overlap = np.sum(np.conj(signal) * estimate, axis=-1, keepdims=True)
    u = np.where(overlap == 0, 1, np.sign(overlap))
    distance = np.linalg.norm(estimate - u * signal, axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(distance == 0, 0.0, distance / np.linalg.norm(signal, axis=-1))


def successes(recovery: Recovery, truth: Truth) -> Array:
    """Whether each device's relative error, up to one sign or phase, is below the paper's 0.001."""
    if len(recovery.views) != len(truth.masks) or recovery.length != len(truth.signal):
        raise ValueError(
            f"the recovery has {len(recovery.views)} devices and length {recovery.length}, "
            f"but the truth has {len(truth.masks)} and {len(truth.signal)}"
        )
    both = np.union1d(recovery.support, truth.support)
    dtype = np.result_type(recovery.views, truth.views)
    estimates, signals = np.zeros((2, len(truth.masks), len(both)), dtype)
    estimates[:, np.searchsorted(both, recovery.support)] = recovery.views
    signals[:, np.searchsorted(both, truth.support)] = truth.views
    return relative_error(estimates, signals) < SUCCESS
