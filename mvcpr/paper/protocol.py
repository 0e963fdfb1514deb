"""The paper's scheme from end to end."""

import numpy as np

from .._types import Groups, Matrices, Measurements
from ..messages import Transcript
from ..network import check_groups, check_network
from ..recovery import Recovery, warn
from ..steps.symptoms import require_zeros
from ..steps.thresholds import CROWDED, SWAMPED
from ..steps.verdict import conclude
from .local import LocalSolution
from .roles import Device, LocalSolver, Server, local_solver


def recover(
    matrices: Matrices,
    measurements: Measurements,
    *,
    groups: Groups,
    eta: float | None = None,
    local: str | LocalSolver = "exact",
    vote: str = "robust",
    transcript: Transcript | None = None,
) -> Recovery:
    """Recover every device's view with the paper's two-stage protocol.

    Parameters
    ----------
    matrices
        One :math:`M_i \\times N` matrix per device, dense or in any SciPy sparse format.
    measurements
        One vector of intensities per device.
    groups
        The number B of consecutive groups of near-equal size, or one label per device.
    eta
        The threshold of the counting rule (4). By default each group gets its own, from
        :func:`mvcpr.paper.default_eta`.
    local
        ``"exact"`` solves problem (10); ``"phaselift"`` relaxes it and rounds. Any function
        with the signature of :func:`mvcpr.paper.solve_exact` will also do.
    vote
        ``"robust"`` is :func:`mvcpr.paper.robust_vote`. ``"paper"`` is equation (6) to the
        letter, and keeps every index that passed, even with amplitude zero.
    transcript
        A :class:`mvcpr.Transcript` in which to record the messages.

    Examples
    --------
    >>> import mvcpr
    >>> network, truth = mvcpr.simulate(rng=0)
    >>> result = mvcpr.recover(network.matrices, network.measurements, groups=10)
    >>> bool(mvcpr.successes(result, truth).all())
    True
    """
    network = check_network(matrices, measurements)
    Phi, y = network.matrices, network.measurements
    labels = check_groups(groups, len(y))
    solver = local_solver(local)
    server = Server(labels, eta, vote)
    require_zeros(network, labels)
    devices = [Device(*data, check=False) for data in zip(Phi, y, strict=True)]

    wire = Transcript() if transcript is None else transcript
    counts = wire.up([device.count_zeros() for device in devices])
    indices = wire.down(server.select(counts))
    ratios = wire.up([d.report_ratios(m) for d, m in zip(devices, indices, strict=True)])
    broadcast = wire.broadcast(server.vote(ratios), len(devices))

    passed = int(server.passed.any(axis=0).sum())
    confirmed = int(np.count_nonzero(broadcast.values))
    tally = f"{passed} columns passed the counting rule, and the vote confirmed {confirmed}"
    swamped = passed > SWAMPED and confirmed == 0 and any(values.any() for values in y)
    if swamped and eta is not None:
        raise ValueError(f"eta={eta:g} is too large: {tally}. Lower it, or use the default.")
    vetoed = swamped or passed - confirmed >= CROWDED
    notes = []
    if vetoed:
        cure = "use fewer, larger groups or more rows" if eta is None else "lower eta"
        notes.append(warn(f"{tally}; the support may be wrong: {cure}"))
    elif passed > confirmed:
        notes.append(tally)

    # The server's word on other columns is no part of the paper's protocol. It decides no view.
    doubts = server._doubt(confirmed)  # (I, N)
    solutions, findings = [], []
    for device, doubt in zip(devices, doubts, strict=True):
        solution, finding = device._solve(broadcast, solver, doubt)
        solutions.append(solution)
        findings.append(finding)
    for failure in _failures(solutions):
        notes.append(warn(failure))
    determined, reasons = conclude(findings, network)

    return Recovery(
        support=broadcast.support.astype(int),
        amplitudes=broadcast.values,
        views=np.array([solution.x for solution in solutions]) * broadcast.values,
        determined=determined & (not vetoed),
        length=Phi[0].shape[1],
        notes=(*notes, *reasons),
    )


def _failures(solutions: list[LocalSolution]) -> list[str]:
    """One note for each way in which a solver failed, naming the devices."""
    devices: dict[str, list[str]] = {}
    for i, solution in enumerate(solutions):
        if solution.failure:
            devices.setdefault(solution.failure, []).append(str(i))
    return [f"device {', '.join(names)}: {failure}" for failure, names in devices.items()]
