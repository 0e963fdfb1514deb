"""Network-wide recovery from end to end."""

from collections.abc import Sequence

import numpy as np

from .._types import Array, Matrices, Measurements
from ..messages import Transcript
from ..network import Network, check_network, check_number
from ..recovery import Recovery, warn
from ..steps.symptoms import estimate_noise, no_zeros_advice, require_zeros
from ..steps.thresholds import (
    HEAVIEST_WITHOUT_ZEROS,
    MOST_OUTLIERS,
    MOST_PASSES,
    MOST_ROUNDS,
    SHALLOW_PASSES,
    UNDERSTATED,
)
from ..steps.verdict import Verdict, conclude, signs_misfit
from .device import Device, View
from .messages import Estimate, Signs, Suspects
from .server import Server


def recover_jointly(
    matrices: Matrices,
    measurements: Measurements,
    *,
    noise: float = 0.0,
    transcript: Transcript | None = None,
) -> Recovery:
    """Recover the signed global signal and every view, by sharing signs across the network.

    The network *peels*: it finds some columns, fits them, and looks again at the rows that are
    still unexplained, until nothing more is found. This method is not in the paper. It needs no
    groups, threshold, sparsity or outlier rate.

    Parameters
    ----------
    matrices, measurements
        As in :func:`mvcpr.recover`. Complex matrices mean a complex signal, which is recovered up
        to one phase.
    noise
        The standard deviation of dense noise on each measurement, in the units of y.
    transcript
        A :class:`mvcpr.Transcript` in which to record the messages.

    Examples
    --------
    >>> import mvcpr
    >>> network, truth = mvcpr.simulate(M=60, rng=0)
    >>> result = mvcpr.recover_jointly(network.matrices, network.measurements)
    >>> bool(mvcpr.relative_error(result.global_signal, truth.signal) < 1e-12)
    True
    """
    network = check_network(matrices, measurements, allow_complex=True)
    N = network.matrices[0].shape[1]
    weight = np.mean([Phi.nnz for Phi in network.matrices]) / N
    if check_number(noise, "noise", 0) == 0 and weight > HEAVIEST_WITHOUT_ZEROS:
        require_zeros(network)
    data = zip(network.matrices, network.measurements, strict=True)
    devices = [Device(Phi, y, noise=noise, check=False) for Phi, y in data]
    server = Server(N)
    wire = Transcript() if transcript is None else transcript

    server.admit_agreed(wire.up([device.volunteer() for device in devices]))
    for depth in range(MOST_PASSES):
        estimate, signs = _settle(devices, server, wire)
        if depth >= SHALLOW_PASSES and not noise:
            server.polish(wire.up([device.polish() for device in devices]))
            estimate, signs = _settle(devices, server, wire)
        suspects = wire.up([device.name_suspects() for device in devices])
        growing = _search(devices, server, wire, suspects)
        if not growing:
            break
    doubts = wire.down(server.doubt(suspects))
    views = [device.solve(signs, doubt) for device, doubt in zip(devices, doubts, strict=True)]

    warnings = _misfit_warnings(network, noise, views)
    if warnings and not noise:
        require_zeros(network)
    if growing:
        warnings.append(f"the support was still growing after {MOST_PASSES} passes")
    findings = [view.finding for view in views if view.finding]
    determined, reasons = conclude(findings, None if noise else network.measurements)
    # A fault that most devices show, such as unequal gains, may have misled the others too.
    misfits = sum(finding.verdict is Verdict.MISFIT for finding in findings)
    vetoed = bool(warnings) or misfits > MOST_OUTLIERS * len(views)
    guessed = np.array([view.guessed for view in views])
    notes = [*map(warn, warnings), *_guess_notes(signs.components, guessed), *reasons]

    signal = np.zeros(N, network.matrices[0].dtype)
    signal[estimate.support] = signs.signs * estimate.values
    return Recovery(
        support=estimate.support.astype(int),
        amplitudes=estimate.values,
        views=np.array([view.values for view in views], signal.dtype),
        determined=determined & (not vetoed),
        length=N,
        global_signal=signal,
        sign_components=signs.components.astype(int),
        guessed=guessed,
        notes=tuple(notes),
    )


def _search(
    devices: Sequence[Device], server: Server, wire: Transcript, suspects: Sequence[Suspects]
) -> bool:
    """Look for new columns among the suspects. Returns whether any were admitted.

    Ratios that agree beyond chance are enough. Failing that, the devices weigh likely values.
    """
    shortlist = wire.broadcast(server.shortlist(suspects), len(devices))
    if len(shortlist.suspected) == len(shortlist.notable) == 0:
        return False
    ratios = wire.up([device.report_ratios(shortlist) for device in devices])
    if server.admit_agreed(ratios):
        return True
    candidates = wire.broadcast(server.pool(ratios), len(devices))
    if len(candidates.columns) == 0:
        return False
    return server.admit_weighed(wire.up([device.weigh(candidates) for device in devices]))


def _settle(devices: Sequence[Device], server: Server, wire: Transcript) -> tuple[Estimate, Signs]:
    """Find signs, masks and values until they stop changing. Returns what the devices now hold."""
    for turn in range(MOST_ROUNDS):
        estimate, signs = _share_signs(devices, server, wire)
        fits = wire.up([device.fit(signs) for device in devices])
        if not server.refine(fits, prune=turn > MOST_ROUNDS // 2):
            break
    return estimate, signs


def _share_signs(
    devices: Sequence[Device], server: Server, wire: Transcript
) -> tuple[Estimate, Signs]:
    """One vote settles real signs. Phases take another for as long as components merge."""
    while True:
        estimate = wire.broadcast(server.estimate, len(devices))
        votes = wire.up([device.vote_on_signs(estimate) for device in devices])
        signs = wire.broadcast(server.join_signs(votes), len(devices))
        if not server.merging:
            return estimate, signs


def _misfit_warnings(network: Network, noise: float, views: Sequence[View]) -> list[str]:
    """Say so if the result leaves most rows unexplained, or the noise is above the level given."""
    y = np.concatenate(network.measurements)
    explained = np.concatenate([view.explained for view in views])
    share = explained.mean()
    if 1 - share > MOST_OUTLIERS:
        text = f"the result explains only {share:.0%} of the measurements."
        if noise or (y < 0).sum() > (y == 0).sum():
            text += " " + no_zeros_advice(network.matrices, network.measurements)
        return [text]
    if signs_misfit(explained, np.concatenate([view.linking for view in views])):
        return [
            "most rows that mix two entries are unexplained: an entry may be missing, or the "
            "signal is complex, which takes matrices whose entries differ in phase"
        ]
    level = estimate_noise([y]) if noise and y.all() else None
    if level and UNDERSTATED[0] < level / noise < UNDERSTATED[1]:
        return [f"noise={noise:g} looks too low, and may add false columns: try noise={level:.2g}"]
    return []


def _guess_notes(components: Array, guessed: Array) -> list[str]:
    """Say which signs and mask entries are guesses."""
    notes = []
    if (pieces := len(set(components))) > 1:
        notes.append(f"the sign graph has {pieces} components; signs between them are guesses")
    if guessed.any():
        notes.append(
            f"{guessed.any(axis=1).sum()} of {len(guessed)} devices have no telling row on some "
            "support column, and guess whether they see it"
        )
    return notes
