"""The paper's own ideas on one device, with no server."""

import numpy as np

from .._memory import remembered
from .._types import Array, Matrices, Measurements, Sparse
from ..network import check_network
from ..paper.local import stitch
from ..recovery import Recovery, warn
from ..steps import columns, rows
from ..steps.agreement import all_ratios, confirmed_amplitudes
from ..steps.symptoms import gain_symptoms, require_zeros
from ..steps.thresholds import FALSE_CONFIRMATION
from ..steps.verdict import Finding, conclude, judge
from ..steps.zeros import unrefuted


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
    signals, findings, failures = zip(*answers, strict=True)
    notes = [warn(f"device {i}: {failure}") for i, failure in enumerate(failures) if failure]
    determined, reasons = conclude(findings, network)
    # Each device takes its gain for part of the signal, and only a comparison can show that.
    if unequal := gain_symptoms(np.abs(signals)[determined]):
        determined[:] = False
        reasons += [note for note in unequal if note not in reasons]
    return Recovery.from_signals(signals, determined, notes + reasons)


@remembered
def _solve(matrix: Sparse, y: Array) -> tuple[Array, Finding, str | None]:
    """One device's signal at full length, its finding, and its solver's failure if any."""
    candidates = unrefuted(matrix, y)
    ratio_columns, ratios = all_ratios(matrix, y, candidates)
    support, amplitudes = confirmed_amplitudes(ratio_columns, ratios, FALSE_CONFIRMATION)
    block = columns.block(matrix, support)
    found = stitch(block, y, amplitudes)

    view = found.x * amplitudes
    explained = rows.explained(block, y, view)
    finding = judge(matrix, y, explained, support, prediction=block @ view, fixed=found.determined)
    signal = np.zeros(matrix.shape[1])
    signal[support] = view
    return signal, finding, found.failure
