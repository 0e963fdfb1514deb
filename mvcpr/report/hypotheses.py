"""The hypotheses of the paper's theorems, evaluated at the recovered signal."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..model import Truth
from ..network import Network
from ..steps.symptoms import distinct_share
from ..steps.thresholds import MOST_OUTLIERS, MOSTLY_DISTINCT
from ..theory.window import hypotheses
from .fits import Fit, unexplained_share

#: A hypothesis, "holds", "fails" or "unknown", and the evidence.
Check = tuple[str, str, str]


def check_hypotheses(
    network: Network, support: Array, views: Array, fits: Sequence[Fit], time_limit: float
) -> tuple[Check, ...]:
    """Every hypothesis that applies. Theorem 3 is about signs, so only real data are held to it."""
    share, distinct = unexplained_share(fits), distinct_entries(network)
    checks = [
        _check("Outliers are sparse", share < MOST_OUTLIERS, f"{share:.0%} of the rows"),
        _check(
            "Matrix entries are continuous",
            distinct > MOSTLY_DISTINCT,
            f"{distinct:.0%} of a sample differ in size",
        ),
        *_group_checks(network, support, views, fits, time_limit),
    ]
    if not np.iscomplexobj(network.matrices[0]):
        connected = sum(fit.determinable for fit in fits)
        name = "Theorem 3, repaired: a device can find its signs alone"
        checks.append(_check(name, connected == len(fits), f"{connected} of {len(fits)} can"))
    return tuple(checks)


def distinct_entries(network: Network) -> float:
    """The share of distinct entries in a typical matrix. Devices may well share one matrix."""
    return float(np.median([distinct_share([matrix]) for matrix in network.matrices]))


def _check(name: str, holds: bool | None, evidence: str) -> Check:
    if holds is None:
        return name, "unknown", evidence
    return name, "holds" if holds else "fails", evidence


def _group_checks(
    network: Network, support: Array, views: Array, fits: Sequence[Fit], time_limit: float
) -> list[Check]:
    """Theorem 1's hypotheses. They are sufficient, and recovery often works without them."""
    if network.groups is None or len(support) == 0:
        reason = "the data have no groups" if network.groups is None else "no support was found"
        return [_check("Assumption 1 and Theorem 1", None, reason)]

    # The hypotheses ask only where things are nonzero, so ones can stand in for the truth.
    signal = np.zeros(network.matrices[0].shape[1])
    signal[support] = 1
    flags = tuple(~fit.clean for fit in fits)
    each = time_limit / (network.groups.max() + 1)
    h = hypotheses(network, Truth(signal, views != 0, flags), time_limit=each)
    t = f"t = {h.t}" if h.t == h.t_upper else f"{h.t} ≤ t ≤ {h.t_upper}"

    def at_least(needed: int) -> bool | None:
        """Whether t reaches a value, or None if its bounds lie on both sides."""
        if h.t >= needed:
            return True
        return False if h.t_upper < needed else None

    return [
        _check("Assumption 1: every group is disjunct", at_least(0), f"{t} at K = {len(support)}"),
        _check("Theorem 1: Kₒ < t/2", at_least(2 * h.K_o + 1), f"Kₒ = {h.K_o}"),
        _check("Theorem 1: α < B", h.alpha < h.B, f"α = {h.alpha}, B = {h.B}"),
    ]
