"""The methods of the book, under the names that its results and plots use.

Along a sweep of theta a device has just two sets of measurements, with its mask and without,
and both SPARTA baselines start from the same estimates. So the two slow per-device solvers
remember their latest answers.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from .._types import Array, Groups, Matrices, Measurements, Sparse
from ..baselines import TUNED, average, sparta
from ..baselines.alone import recover_alone
from ..joint.protocol import recover_jointly
from ..paper.local import LocalSolution
from ..paper.phaselift import relax_and_round
from ..paper.protocol import recover
from ..recovery import Recovery
from ..theory.limits import least_squares_oracle, mask_oracle
from .ablations import centralised, one_pass, shared_signs
from .sensing import calibrated, weighted_oracle
from .trials import Method

_estimates: dict[tuple[int, bytes, int], tuple[Sparse, Array]] = {}


def _phaselift(matrices: Matrices, measurements: Measurements, *, groups: Groups) -> Recovery:
    def solve(block: Array, y: Array, amplitudes: Array) -> LocalSolution:
        # Dropping the last bits makes amplitudes that differ by round-off share an answer.
        fraction, exponent = np.frexp(amplitudes)
        rounded = np.ldexp(fraction.round(12), exponent)
        return _relaxed(block.tobytes(), y.tobytes(), rounded.tobytes())

    return recover(matrices, measurements, groups=groups, local=solve)


@lru_cache(maxsize=64)
def _relaxed(block: bytes, y: bytes, amplitudes: bytes) -> LocalSolution:
    values, sizes = np.frombuffer(y), np.frombuffer(amplitudes)
    return relax_and_round(np.frombuffer(block).reshape(len(values), len(sizes)), values, sizes)


def _sparta(matrices: Matrices, measurements: Measurements, *, sparsity: int) -> Recovery:
    signals = []
    for matrix, y in zip(matrices, measurements, strict=True):
        key = id(matrix), np.asarray(y).tobytes(), sparsity
        # The entry holds on to the matrix, so no other matrix can take its id.
        entry = _estimates.pop(key, None) or (matrix, sparta(matrix, y, sparsity, **TUNED).signal)
        _estimates[key] = entry
        signals.append(entry[1])
    for stale in list(_estimates)[: -2 * len(matrices)]:
        _estimates.pop(stale, None)
    return Recovery.from_signals(signals)


def _average(matrices: Matrices, measurements: Measurements, *, sparsity: int) -> Recovery:
    return average(_sparta(matrices, measurements, sparsity=sparsity))


def _tolerant(
    method: Method, matrices: Matrices, measurements: Measurements, **options: Any
) -> Recovery:
    """A method may refuse dense matrices that leave no zeros. Every device then fails."""
    try:
        return method(matrices, measurements, **options)
    except ValueError:
        if any(np.all(y) for y in measurements):
            return Recovery.from_signals(np.zeros((len(matrices), matrices[0].shape[1])))
        raise


def _exact_on_dense(matrices: Matrices, measurements: Measurements, *, groups: Groups) -> Recovery:
    return _tolerant(recover, matrices, measurements, groups=groups)


def _shared_signs_on_dense(
    matrices: Matrices, measurements: Measurements, *, groups: Groups
) -> Recovery:
    return _tolerant(shared_signs, matrices, measurements, groups=groups)


def _joint_on_dense(matrices: Matrices, measurements: Measurements) -> Recovery:
    return _tolerant(recover_jointly, matrices, measurements)


METHODS: dict[str, Method] = {
    "exact": recover,
    "phaselift": _phaselift,
    "sparta": _sparta,
    "average": _average,
    "alone": recover_alone,
    "joint": recover_jointly,
    "exact, dense": _exact_on_dense,
    "joint, dense": _joint_on_dense,
    "shared signs": _shared_signs_on_dense,
    "one pass": one_pass,
    "centralised": centralised,
    "mask oracle": mask_oracle,
    "least squares": least_squares_oracle,
    "joint, auto": calibrated,
    "weighted least squares": weighted_oracle,
}
