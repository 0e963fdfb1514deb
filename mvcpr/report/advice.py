"""What to change. No advice here can make a result worse.

It asks for more data, for a check of the set-up, or for the joint method with ``noise="auto"``,
which costs exact data nothing. It never guesses at a number.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtrc

from .._types import Array
from ..network import Network
from ..recovery import Recovery
from ..steps.columns import column_weights
from ..steps.symptoms import rounding_advice, rounding_step
from ..steps.thresholds import FALSE_PATTERN, MANY_OUTLIERS, MOSTLY_DISTINCT
from ..steps.verdict import outlier_rate
from .fits import Fit
from .hypotheses import distinct_entries

AUTO = 'recover_jointly(..., noise="auto")'
#: The most numbers that a sentence lists.
MOST_LISTED = 12


def advise(
    network: Network, recovery: Recovery, fits: Sequence[Fit], *, exact: bool
) -> tuple[str, ...]:
    """The method's own notes, and then what the fit suggests.

    ``exact`` says whether the method took the measurements as exact.
    """
    notes = list(recovery.notes)
    step = rounding_step(network.measurements) if exact else None
    if step is not None and rounding_advice(step) not in notes:
        notes.append(rounding_advice(step))
    advice = [note[:1].upper() + note[1:].rstrip(".") + "." for note in notes]
    if step is not None:  # Rounding leaves rows unexplained, and more rows would not help.
        return tuple(advice)

    poor_fit = _on_the_fit(recovery, fits)
    advice += poor_fit or _on_open_views(network, recovery, fits)
    if not advice and not recovery.determined.all():
        cure = "add rows" if recovery.global_signal is not None else "use the joint method"
        advice.append(
            f"Devices {_listed(~recovery.determined)} are not determined, so their views may be "
            f"wrong: {cure}."
        )
    return (*advice, *_on_unmeasured_columns(network))


def _on_the_fit(recovery: Recovery, fits: Sequence[Fit]) -> list[str]:
    """What the unexplained rows suggest."""
    found = recovery.views.any()
    try_auto = f" If the data are from a real sensor, try {AUTO}." * (recovery.sensors is None)
    shares = np.array([np.mean(~fit.clean) for fit in fits])
    misfits = np.array([fit.misfit for fit in fits])
    if (not found and (shares.any() or recovery.sensors)) or np.median(shares) > MANY_OUTLIERS:
        symptom = "Over a quarter of the rows are unexplained" if found else "No column was found"
        return [
            f"{symptom}. Check that y holds squared magnitudes (for plain ones, load the file with "
            f"magnitudes=True), in the order of Phi's rows.{try_auto} Otherwise the signal may "
            "need more rows or devices."
        ]
    if (poor := _far_worse(fits, shares)).any():
        return [
            f"Devices {_listed(poor)} fit far worse than the rest: check that their matrices and "
            f"measurements belong together, and that their gain is the same.{try_auto}"
        ]
    if misfits.any():
        cure = "add rows" if recovery.global_signal is not None else "use the joint method"
        return [
            f"The unexplained rows of devices {_listed(misfits)} point to a column that the "
            f"support lacks or has wrong: {cure}.{try_auto}"
        ]
    return []


def _far_worse(fits: Sequence[Fit], shares: Array) -> Array:
    """The devices with far more unexplained rows than the rest, and more than chance would give.

    The second test matters with few rows, where two outliers are 40% of five.
    """
    rate = outlier_rate(np.concatenate([fit.clean for fit in fits]))
    misses = np.array([len(fit.outliers) for fit in fits])
    sizes = np.array([len(fit.clean) for fit in fits])
    chances = bdtrc(misses - 1, sizes, rate)
    large = shares > max(2 * np.median(shares), MANY_OUTLIERS)
    return np.asarray(large & (chances * len(fits) < FALSE_PATTERN))


def _on_open_views(network: Network, recovery: Recovery, fits: Sequence[Fit]) -> list[str]:
    """What would fix the masks and signs that are open."""
    is_open = ~recovery.determined
    sensed = np.array([fit.sensed for fit in fits])
    split = sensed & ~np.array([fit.determinable for fit in fits])
    advice = []
    if (is_open & ~sensed).any():
        advice.append(
            f"Devices {_listed(is_open & ~sensed)} have no clean row on some support column: "
            "add rows."
        )
    if recovery.global_signal is not None or not is_open.any():
        return advice
    if split.any():
        advice.append(
            f"Devices {_listed(split)} cannot fix their signs alone: use the joint method."
        )
    if distinct_entries(network) <= MOSTLY_DISTINCT:
        advice.append(
            "Matrix entries repeat, so ratios can agree by accident: use the joint method."
        )
    return advice


def _on_unmeasured_columns(network: Network) -> list[str]:
    """Name the columns that no row meets, as happens when all devices share one matrix."""
    unmeasured = sum(column_weights(matrix) for matrix in network.matrices) == 0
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
