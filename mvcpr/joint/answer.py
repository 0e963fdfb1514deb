"""What either search returns: the network's answer, before the checks have flagged it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._wording import Note
from ..checks.device import Finding
from ..checks.fit import Tally
from ..checks.symptoms import Audit
from ..messages import Ratios
from ..network import Array
from ..recovery import Recovery
from .device import BaseDevice, View


@dataclass(frozen=True, eq=False)
class Answer:
    """Where a search ended."""

    devices: Sequence[BaseDevice]  #: those that found it, each still holding its view
    result: Recovery  #: with no device determined yet
    findings: list[Finding]  #: each device's verdict on its view
    tallies: list[Tally]  #: and its counts of the rows explained
    notes: list[Note]
    is_signal: bool  #: or only the best of what chance offered
    first_ratios: Sequence[Ratios] | None = None  #: from a peel, since they show inexact data


def hear_devices(devices: Sequence[BaseDevice], audit: Audit) -> tuple[list[Finding], list[Tally]]:
    """What the devices make of their own views."""
    findings = audit.wire.up([device.finding() for device in devices])
    return findings, audit.wire.up([device.tally() for device in devices])


def assemble(
    support: Array, sizes: Array, signs: Array, components: Array, views: list[View], audit: Audit
) -> Recovery:
    """The result for a signal and its views. It has the error bars of exact data, which are 0."""
    signal: Array = np.zeros(audit.length, audit.dtype)
    signal[support] = signs * sizes
    return Recovery(
        support=support.astype(int),
        amplitudes=sizes,
        views=np.array([view.values for view in views], signal.dtype),
        determined=np.zeros(len(views), dtype=bool),
        length=len(signal),
        global_signal=signal,
        sign_components=components.astype(int),
        guessed=np.array([view.guessed for view in views]),
        standard_errors=np.zeros(len(support)),
        detection_limit=np.zeros(len(views)),
    )
