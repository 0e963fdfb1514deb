"""The climb: a search for the likeliest signal, for data whose ratios cannot be expected to agree.

A *trial* is a signal to be judged. Its *score* is the log likelihood of all the rows, less a cost
for each column, so a column is admitted, or kept, only if it earns its cost. The climb starts from
the zero signal, and repeats three steps:

======  ========================================================================
look    Ask what other values would earn, on the support and in the most promising
        new columns. The answers are an ``Outlook``.
move    Propose a change, such as a new column or another sign: a ``Move``.
settle  Refit that trial's values until its likelihood stops rising. It is then a
        ``Summit``. Go on from it if its score is higher, or else try the next move.
======  ========================================================================

=============  =================================================================
``moves``      which changes to try
``server``     looking and settling
``device``     the likelihood of one device's rows, summed over its masks
``scores``     finding the promising columns
``precision``  at the top: standard errors, the detection limit, and the risks
=============  =================================================================
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._wording import Note
from ...checks import fit
from ...checks.notes import Kind
from ...checks.symptoms import Audit
from ...messages import Transcript
from ..answer import Answer, assemble, hear_devices
from ..messages import Calibration
from . import precision
from .device import ClimbDevice
from .moves import moves
from .server import ClimbServer, Move, Outlook, Summit

#: A move is taken if it raises the score by more than this. Less may only be further settling.
LEAST_RISE = 1
#: The most steps of a climb. A few are usual.
MOST_STEPS = 100
#: While most rows are crowded by unknown entries, each may earn little until the others are found.
#: So the climb then takes up to so many steps that do not pay for themselves.
PATIENCE = 2


def climb(
    devices: Sequence[ClimbDevice],
    wire: Transcript,
    audit: Audit,
    calibration: Calibration | None = None,
) -> Answer:
    """Find the likeliest signal. Given a first ``calibration``, estimate the sensors with it."""
    server = ClimbServer.open(devices, wire, audit.length, audit.dtype)
    ground = server.settle(Move(server.empty))  # With no signal yet, no sensor can be refitted.
    ground = replace(ground, calibration=calibration)
    best = here = server.look(ground)  # They differ only on a detour.
    patience = PATIENCE
    for _ in range(MOST_STEPS):
        higher, lower = _try_moves(server, here, best.summit)
        if higher:
            best = here = server.look(higher)
            patience = PATIENCE
        elif patience and (detour := _detour(here.summit, lower)):
            here = server.look(detour)
            patience -= 1
        else:
            return _answer(server, best, audit, finished=True)
    return _answer(server, best, audit, finished=False)


def _try_moves(
    server: ClimbServer, here: Outlook, best: Summit
) -> tuple[Summit | None, list[Summit]]:
    """The first summit that is higher than the best, if any, and the lower ones tried before it."""
    lower: list[Summit] = []
    for move in moves(here, server.least_cost):
        summit = server.settle(move)
        if summit.score > best.score + LEAST_RISE:
            # Scores compare only under the same sensors, so those are fitted again only now.
            if best.calibration is not None:
                summit = server.settle(Move(summit.trial, move.error), refit_from=best.calibration)
            return summit, lower
        lower.append(summit)
    return None, lower


def _detour(summit: Summit, lower: list[Summit]) -> Summit | None:
    """The best of the lower summits that have more columns, if most rows are still crowded."""
    is_crowded = summit.trial.law.shares[:2].sum() < 1 / 2  # The first two cases are the cleanest.
    larger = [each for each in lower if len(each.trial.support) > len(summit.trial.support)]
    return max(larger, key=lambda each: each.score) if larger and is_crowded else None


def _answer(server: ClimbServer, top: Outlook, audit: Audit, finished: bool) -> Answer:
    """Measure how far off the highest summit may be, and let each device take its view of it."""
    devices, trial, calibration = server.devices, top.summit.trial, top.summit.calibration
    measured = precision.measure(server, top)
    risks = server.wire.down(measured.risks)
    views = [device.conclude(own) for device, own in zip(devices, risks, strict=True)]

    # With estimated sensors, the result is in the units of the median device.
    unit, sensors = 1.0, None
    if calibration is not None:
        unit = float(np.sqrt(calibration.gain))
        sensors = tuple(device.report_sensor(calibration) for device in devices)
    sizes, signs = unit * np.abs(trial.values), np.sign(trial.values)
    views = [replace(view, values=unit * view.values) for view in views]
    result = replace(
        assemble(trial.support, sizes, signs, measured.components, views, audit),
        standard_errors=unit * measured.standard_errors,
        detection_limit=unit * measured.limits,
        sensors=sensors,
    )

    notes = fit.of_clipping(audit.wire.up([device.count_clipped() for device in devices]))
    if calibration is not None:
        notes += fit.of_sharing(top.summit.sees > 1 / 2)
    if measured.is_dimmed:
        notes.append(Note(Kind.DIMMED))
    if not finished:
        notes.append(Note(Kind.STILL_GROWING, passes=MOST_STEPS))
    findings, tallies = hear_devices(devices, audit)
    return Answer(devices, result, findings, tallies, notes, is_signal=len(trial.support) > 0)
