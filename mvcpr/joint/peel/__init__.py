"""The peel: the search for exact data on sparse rows.

A row that meets just one unknown entry gives a *ratio*, which is that entry's amplitude unless the
row is an outlier. So a column is found when ratios from different rows agree. Once it is known,
more rows have just one unknown entry, and the next pass finds more columns. A pass has these steps:

=====  ======================================  =================================
Step   The server sends                        Each device replies with
=====  ======================================  =================================
signs  ``Estimate``: support and amplitudes    ``SignVotes`` on pairs of entries
masks  ``Signs``                               ``Fit``: evidence for each column
more                                           ``Suspects``: columns unexplained
more   ``Shortlist`` of the suspects           ``Ratios`` for those
=====  ======================================  =================================

``device`` and ``server`` are the two roles. They get their mathematics from ``search`` (ratios),
``circles`` (the same for a complex signal) and ``masks`` (what rows prove, and guessing the rest).
"""

from collections.abc import Sequence

import numpy as np

from ..._wording import Note
from ...checks import fit
from ...checks.notes import Kind
from ...checks.symptoms import Audit
from ...messages import Ratios, Transcript, compact
from ..answer import Answer, assemble, hear_devices
from ..fitting import parts
from ..messages import Circles, Estimate, Fit, PhaseVotes, Shortlist, Signs
from .device import PeelDevice
from .server import PeelServer

#: The most passes. Two to five are usual, and only a long chain of rows needs more.
MOST_PASSES = 50
#: Values found in so many passes may be left as they are. Each pass builds on the last and can
#: magnify its round-off a hundredfold, so later ones end with a correction.
SHALLOW_PASSES = 2
#: The most rounds of refinement in a pass. Gauss-Newton steps converge in a few, or else cycle.
MOST_ROUNDS = 15


def peel(devices: Sequence[PeelDevice], wire: Transcript, audit: Audit) -> Answer:
    """Find some columns, fit them, and look again at the rows that are still unexplained."""
    server, I = PeelServer(audit.length), len(devices)
    server.admit_agreed(wire.up([device.volunteer() for device in devices]))
    first_ratios: list[Ratios] = []
    dropped: dict[int, int] = {}  # For each column that was dropped, the size of the support then.
    notes = []
    for depth in range(MOST_PASSES):
        # 1. Fit the columns that have been found.
        estimate, signs, fits = _fit_support(devices, server, wire, dropped)
        if depth >= SHALLOW_PASSES:
            server.polish(wire.up([device.polish() for device in devices]))
            estimate, signs, fits = _fit_support(devices, server, wire, dropped)

        # 2. Name the suspects. A column that was dropped must wait until the support has grown.
        waiting = [n for n, size in dropped.items() if size >= len(server.estimate.support)]
        suspects = wire.up([device.name_suspects() for device in devices])
        likeliest = server.rank(suspects, waiting)
        shortlist = wire.broadcast(Shortlist(compact(np.sort(likeliest))), I)
        if len(likeliest) == 0:
            break

        # 3. Admit those whose ratios agree.
        ratios = wire.up([device.report_ratios(shortlist) for device in devices])
        if depth == 0:
            first_ratios = [message for message in ratios if not isinstance(message, Circles)]
        if not server.admit_agreed(ratios, likeliest):
            break
    else:
        notes.append(Note(Kind.STILL_GROWING, passes=MOST_PASSES))

    doubts = wire.down(server.doubt(suspects, fits))
    views = [device.conclude(doubt) for device, doubt in zip(devices, doubts, strict=True)]
    result = assemble(
        estimate.support, estimate.values, signs.signs, signs.components, views, audit
    )
    findings, tallies = hear_devices(devices, audit)
    is_signal = fit.is_signal(findings, tallies, unknowns=parts(signs.signs) * len(signs.signs))
    return Answer(devices, result, findings, tallies, notes, is_signal, first_ratios)


def _fit_support(
    devices: Sequence[PeelDevice], server: PeelServer, wire: Transcript, dropped: dict[int, int]
) -> tuple[Estimate, Signs, list[Fit]]:
    """Find signs, masks and values until they stop changing. Returns what the devices now hold.

    Any column that leaves the support is entered in ``dropped``.
    """
    for done in range(MOST_ROUNDS):
        estimate, signs = _share_signs(devices, server, wire)
        fits = wire.up([device.fit(signs) for device in devices])
        changed = server.refine(fits, prune=done > MOST_ROUNDS // 2)
        kept = server.estimate.support
        for n in np.setdiff1d(estimate.support, kept).tolist():
            dropped[n] = len(kept)
        if not changed:
            break
    return estimate, signs, fits


def _share_signs(
    devices: Sequence[PeelDevice], server: PeelServer, wire: Transcript
) -> tuple[Estimate, Signs]:
    """One vote settles real signs. Phases take another for as long as components merge."""
    while True:
        estimate = wire.broadcast(server.estimate, len(devices))
        votes = wire.up([device.vote_on_signs(estimate) for device in devices])
        signs = wire.broadcast(server.join_signs(votes), len(devices))
        merged = len(set(signs.components)) < len(set(estimate.components))
        if not (merged and isinstance(votes[0], PhaseVotes)):
            return estimate, signs
