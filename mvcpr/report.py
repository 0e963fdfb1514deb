"""Judging a recovery with no ground truth."""

from dataclasses import dataclass

import numpy as np

from ._types import Array
from .model import Truth
from .network import Network, check_network, check_number
from .recovery import Recovery
from .steps import columns, rows
from .steps.symptoms import distinct_share
from .steps.verdict import Verdict, judge
from .theory.graphs import is_determinable
from .theory.window import hypotheses


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What the data say about a recovery. ``str(report)`` is the report in Markdown.

    Attributes
    ----------
    recovery
        The recovery that was judged.
    residuals
        For each device, the measurements less their predictions.
    outliers
        For each device, the rows that the recovery does not explain.
    checks
        For each hypothesis: its name, "holds", "fails" or "unknown", and the evidence.
    advice
        What to change, if anything went wrong.
    """

    recovery: Recovery
    residuals: tuple[Array, ...]
    outliers: tuple[Array, ...]
    checks: tuple[tuple[str, str, str], ...]
    advice: tuple[str, ...]

    def __repr__(self) -> str:
        result = self.recovery
        suspects, total = sum(map(len, self.outliers)), sum(map(len, self.residuals))
        lines = [
            f"The support has {len(result.support)} of {result.length} columns. "
            f"{result.determined.sum()} of {len(result.views)} devices are determined, and "
            f"{suspects} of {total} measurements are suspected outliers.",
            "",
            "| device | columns seen | determined | largest clean residual | suspected outliers |",
            "|---|---|---|---|---|",
        ]
        for i, (residual, bad) in enumerate(zip(self.residuals, self.outliers, strict=True)):
            largest = np.abs(np.delete(residual, bad)).max(initial=0)
            roundoff = largest <= 1e-12 * np.abs(result.views).max(initial=0) ** 2
            lines.append(
                f"| {i} | {np.count_nonzero(result.views[i])} "
                f"| {'yes' if result.determined[i] else 'no'} "
                f"| {'round-off' if roundoff else f'{largest:.1e}'} "
                f"| {len(bad)} of {len(residual)} |"
            )
        lines += ["", "| hypothesis | verdict | evidence |", "|---|---|---|"]
        lines += [f"| {' | '.join(check)} |" for check in self.checks]
        lines += ["", *(f"- {text}" for text in self.advice or ["Nothing needs changing."])]
        return "\n".join(lines)


def diagnose(
    network: Network, recovery: Recovery, *, noise: float = 0.0, time_limit: float = 10.0
) -> Report:
    """Check a recovery against the data that it came from.

    The hypotheses that involve the unknown signal are evaluated at the recovered one.

    Parameters
    ----------
    network, recovery
        The data, and any method's result on them.
    noise
        The level of dense noise; a residual beyond four times that is an outlier.
    time_limit
        Seconds to spend on disjunctness, over all groups.
    """
    network = check_network(network.matrices, network.measurements, network.groups)
    check_number(noise, "noise", 0)
    I, N = len(network.matrices), network.matrices[0].shape[1]
    if (len(recovery.views), recovery.length) != (I, N):
        raise ValueError("the recovery is of a network with other devices or another length")
    positive = recovery.amplitudes > 0
    support, views = recovery.support[positive], recovery.views[:, positive]
    residuals, outliers, unsensed, split, missing = [], [], [], [], []
    for i, (Phi, y) in enumerate(zip(network.matrices, network.measurements, strict=True)):
        block = columns.block(Phi, support)
        residuals.append(y - (block @ views[i]) ** 2)
        clean = rows.explained(block, y, views[i], np.abs(views[i]))
        clean |= np.abs(residuals[-1]) <= 4 * noise
        outliers.append(np.flatnonzero(~clean))
        if not block[clean].any(axis=0).all():
            unsensed.append(i)
        elif not is_determinable(block[clean], views[i] != 0):
            split.append(i)
        verdict = judge(Phi, y, clean, support, lit=block @ views[i] != 0, fixed=True, doubt=0.0)
        if not recovery.determined[i] and verdict is Verdict.MISFIT:
            missing.append(i)

    shares = np.array([len(bad) / len(r) for bad, r in zip(outliers, residuals, strict=True)])
    distinct = distinct_share(network.matrices)
    connected = I - len(unsensed) - len(split)
    checks = [
        _check(
            "Outliers are sparse",
            shares.max() < 0.5,
            f"at most {shares.max():.0%} of a device's rows",
        ),
        _check(
            "Matrix entries are continuous",
            distinct > 0.5,
            f"{distinct:.0%} of a sample are distinct",
        ),
        *_group_checks(network, support, views, outliers, time_limit),
        _check(
            "Theorem 3, repaired (needed only to find signs alone)",
            connected == I,
            f"true of {connected} of {I} devices",
        ),
    ]

    advice = [note[0].upper() + note[1:].rstrip(".") + "." for note in recovery.notes]
    advice += _fit_advice(shares, len(support) > 0, missing)
    if unsensed:
        advice.append(f"Devices {unsensed} have no clean row on some support column: add rows.")
    if split and recovery.global_signal is None:
        advice.append(f"Devices {split} cannot fix their signs alone: use the joint method.")
    if distinct <= 0.5 and recovery.global_signal is None and not recovery.determined.all():
        advice.append(
            "Matrix entries repeat, so ratios can agree by accident: use the joint method."
        )
    return Report(recovery, tuple(residuals), tuple(outliers), tuple(checks), tuple(advice))


def _fit_advice(shares: Array, found: bool, missing: list[int]) -> list[str]:
    """What the share of unexplained rows on each device suggests."""
    advice = []
    if not found and shares.any():
        advice.append(
            "No column was found. Unless the signal is zero, add rows or devices, check that y "
            "holds squared magnitudes in the order of Phi's rows, and state any dense noise."
        )
    if (poor := np.flatnonzero(shares > max(2 * np.median(shares), 0.25))).size:
        advice.append(
            f"Devices {poor.tolist()} fit far worse than the rest: check their gain, and that "
            "their matrices and measurements belong together."
        )
    elif np.median(shares) > 0.25:
        advice.append(
            "Over a quarter of the rows are unexplained. Unless outliers are that common, part of "
            "the signal is missing (add rows or devices) or the noise is above the level given."
        )
    elif missing:
        advice.append(
            f"The unexplained rows of devices {missing} point to a column that the support lacks: "
            "use the joint method, or fewer groups, or more rows."
        )
    return advice


def _check(name: str, holds: bool | None, evidence: str) -> tuple[str, str, str]:
    return name, "unknown" if holds is None else "holds" if holds else "fails", evidence


def _group_checks(
    network: Network, support: Array, views: Array, outliers: list[Array], time_limit: float
) -> list[tuple[str, str, str]]:
    """Theorem 1's hypotheses. They are sufficient, and recovery often works without them."""
    if network.groups is None or len(support) == 0:
        reason = "the data have no groups" if network.groups is None else "no support was found"
        return [_check("Assumption 1 and Theorem 1", None, reason)]
    signal = np.isin(np.arange(network.matrices[0].shape[1]), support).astype(float)
    sizes = map(len, network.measurements)
    flags = tuple(np.bincount(bad, minlength=M) for bad, M in zip(outliers, sizes, strict=True))
    each = time_limit / (network.groups.max() + 1)
    h = hypotheses(network, Truth(signal, views != 0, flags), time_limit=each)
    t = f"t = {h.t}" if h.t == h.t_upper else f"{h.t} ≤ t ≤ {h.t_upper}"

    def at_least(needed: int) -> bool | None:
        return True if h.t >= needed else False if h.t_upper < needed else None

    return [
        _check("Assumption 1: every group is disjunct", at_least(0), f"{t} at K = {len(support)}"),
        _check(
            "Theorem 1: Kₒ < t/2 (sufficient, not needed)", at_least(2 * h.K_o + 1), f"Kₒ = {h.K_o}"
        ),
        _check(
            "Theorem 1: α < B (sufficient, not needed)", h.alpha < h.B, f"α = {h.alpha}, B = {h.B}"
        ),
    ]
