"""The paper's own ideas on one device, with no server."""

import numpy as np

from .._types import Array, Matrices, Measurements, Sparse
from ..network import check_network
from ..paper.local import stitch
from ..recovery import Recovery, warn
from ..steps import columns, rows
from ..steps.agreement import confirmed_amplitudes
from ..steps.checks import require_zeros


def recover_alone(matrices: Matrices, measurements: Measurements) -> Recovery:
    """Let each device recover its view by itself.

    A device keeps the columns that its zeros do not rule out and whose ratios agree, and solves
    problem (10) on them. With no network to rule columns out, it counts as determined only if
    every one of the N columns meets a row that its answer explains.

    The result's support is the union of the devices' supports.
    """
    network = check_network(matrices, measurements)
    require_zeros(network)
    answers = [_solve(*data) for data in zip(network.matrices, network.measurements, strict=True)]
    signals, determined, failures = zip(*answers, strict=True)
    notes = [warn(f"device {i}: {failure}") for i, failure in enumerate(failures) if failure]
    return Recovery.from_signals(signals, determined, notes)


def _solve(matrix: Sparse, y: Array) -> tuple[Array, bool, str | None]:
    candidates = columns.unrefuted(matrix, y)
    support, amplitudes = confirmed_amplitudes(
        *columns.all_ratios(matrix, y, candidates), level=0.1
    )
    block = columns.block(matrix, support)
    found = stitch(block, y, amplitudes)
    signal = np.zeros(matrix.shape[1])
    signal[support] = found.x * amplitudes
    determined = found.determined
    if determined and len(candidates) > len(support):
        fitted = rows.explained(block, y, signal[support], amplitudes)
        determined = bool(columns.count_rows(matrix, fitted).all())
    return signal, determined, found.failure
