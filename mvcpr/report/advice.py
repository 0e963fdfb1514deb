"""What to change. No advice here can make a result worse.

It asks for more data, for a check of the set-up, or for the joint method with ``noise="auto"``,
which costs exact data nothing. It never guesses at a number.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtrc

from .._types import Array
from ..network import SQUARED, Network
from ..recovery import Recovery
from ..steps.columns import unsensed
from ..steps.symptoms import TRY_AUTO, UNSENSED, rounding_advice, rounding_step
from ..steps.thresholds import FALSE_PATTERN, FEWEST_ROWS, MANY_OUTLIERS, MOSTLY_DISTINCT
from ..steps.verdict import outlier_rate
from .fits import Fit
from .hypotheses import distinct_entries

#: The most numbers that a sentence lists.
MOST_LISTED = 12


def advise(
    network: Network, recovery: Recovery, fits: Sequence[Fit], *, exact: bool
) -> tuple[str, ...]:
    """The method's own notes, and then what the fit suggests.

    ``exact`` says whether the method took the measurements as exact.
    """
    notes = [note for note in recovery.notes if note != UNSENSED]  # That is said last, in full.
    step = rounding_step(network.measurements) if exact else None
    if step is not None and rounding_advice(step) not in notes:
        notes.append(rounding_advice(step))
    notes.sort(key=lambda note: TRY_AUTO not in note)  # A cause comes before its effects.
    advice = [note[:1].upper() + note[1:].rstrip(".") + "." for note in notes]

    # Once the sensors are to blame, the unexplained rows can only say which devices are worst.
    if any(TRY_AUTO in note for note in notes):
        advice += _on_poor_devices(recovery, fits)
    else:
        advice += _on_the_fit(network, recovery, fits) or _on_open_views(network, recovery, fits)
    if not advice and not recovery.determined.all():
        advice.append(_on_the_undetermined(recovery, ~recovery.determined))
    return (*advice, *_on_unmeasured_columns(network))


def _on_the_fit(network: Network, recovery: Recovery, fits: Sequence[Fit]) -> list[str]:
    """What the unexplained rows suggest, from the gravest symptom to the mildest."""
    # With few rows the sensors cannot be estimated, so that would be no cure.
    may_try = recovery.sensors is None and np.median([len(f.clean) for f in fits]) >= FEWEST_ROWS
    try_auto = f" If the data are from a real sensor, {TRY_AUTO}." if may_try else ""
    many = np.median([np.mean(~fit.clean) for fit in fits]) > MANY_OUTLIERS
    misfits = np.array([fit.misfit for fit in fits])

    if not recovery.views.any() and any(y.any() for y in network.measurements):
        return [f"No column was found. {_check_the_data(network)}{try_auto}"]
    if many and not recovery.determined.any():
        return [f"Over a quarter of the rows are unexplained. {_check_the_data(network)}{try_auto}"]
    if any("magnitudes" in note for note in recovery.notes):  # The method suspects them.
        return [_on_squaring(network)]
    if many:
        return [
            "Over a quarter of the rows are unexplained. Unless outliers are that common, part of "
            f"the signal is missing: add rows or devices.{try_auto}"
        ]
    if poor := _on_poor_devices(recovery, fits):
        return [poor[0] + try_auto]
    if misfits.any():
        return [
            f"The unexplained rows of devices {_listed(misfits)} point to a column that the "
            f"support lacks or has wrong: {_cure(recovery)}.{try_auto}"
        ]
    return []


def _check_the_data(network: Network) -> str:
    """The slips that leave nothing to recover."""
    order = "Check that y is in the order of Phi's rows. If it is, add rows or devices."
    return f"{_on_squaring(network)} {order}"


def _on_squaring(network: Network) -> str:
    if any(SQUARED in source.remarks for source in network.sources):
        return "If y holds intensities, they were squared twice: leave out magnitudes=True."
    return "Check that y holds squared magnitudes: if they are plain, pass magnitudes=True."


def _on_poor_devices(recovery: Recovery, fits: Sequence[Fit]) -> list[str]:
    """Name the devices with far more unexplained rows than the rest, and than chance would give.

    The second test matters with few rows, where two outliers are 40% of five. A determined device
    may simply have more outliers than others, so it is named only if they are many.
    """
    rate = outlier_rate(np.concatenate([fit.clean for fit in fits]))
    misses = np.array([len(fit.outliers) for fit in fits])
    sizes = np.array([len(fit.clean) for fit in fits])
    beyond_chance = bdtrc(misses - 1, sizes, rate) * len(fits) < FALSE_PATTERN
    shares = misses / sizes
    large = shares > np.maximum(2 * np.median(shares), MANY_OUTLIERS * recovery.determined)
    if not (poor := large & beyond_chance).any():
        return []
    return [
        f"Devices {_listed(poor)} fit far worse than the rest: check their sensors, and that "
        "their matrices and measurements belong together, in the same order."
    ]


def _on_open_views(network: Network, recovery: Recovery, fits: Sequence[Fit]) -> list[str]:
    """What would fix the masks and signs that are open."""
    is_open = ~recovery.determined
    sensed = np.array([fit.sensed for fit in fits])
    split = is_open & sensed & ~np.array([fit.determinable for fit in fits])
    advice = []
    if (is_open & ~sensed).any():
        advice.append(
            f"Devices {_listed(is_open & ~sensed)} have no clean row on some support column: "
            "add rows."
        )
    if recovery.global_signal is None and split.any():
        advice.append(
            f"Devices {_listed(split)} cannot fix their signs alone: use the joint method."
        )
    repeats = distinct_entries(network) <= MOSTLY_DISTINCT
    if recovery.global_signal is None and is_open.any() and repeats:
        advice.append(
            "Matrix entries repeat, so ratios can agree by accident: use the joint method."
        )
    # If nobody is determined the cause is in the notes, and so it is for a device that is dark.
    lit = is_open & recovery.views.any(axis=1)
    if not advice and lit.any() and recovery.determined.any():
        advice.append(_on_the_undetermined(recovery, lit))
    return advice


def _on_the_undetermined(recovery: Recovery, devices: Array) -> str:
    return (
        f"Devices {_listed(devices)} are not determined, so their views may be wrong: "
        f"{_cure(recovery)}."
    )


def _cure(recovery: Recovery) -> str:
    """More rows help any method. Only the joint one gives a global signal, and it needs fewest."""
    return "use the joint method" if recovery.global_signal is None else "add rows"


def _on_unmeasured_columns(network: Network) -> list[str]:
    """Name the columns that no row meets, as happens when all devices share one matrix."""
    unmeasured = unsensed(network.matrices)
    if not np.any(unmeasured):
        return []
    return [
        f"No row of any device meets the columns {_listed(unmeasured)}, so nothing is known of "
        "the signal there: the estimates show zero. Add rows that meet them."
    ]


def _listed(flags: ArrayLike) -> str:
    """The places that are flagged, such as "[0, 3]"."""
    places = np.flatnonzero(flags)
    rest = len(places) - MOST_LISTED
    return str(places[:MOST_LISTED].tolist()) + f" and {rest} more" * (rest > 0)
