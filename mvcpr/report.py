"""Judging a recovery with no ground truth."""

from dataclasses import dataclass

import numpy as np

from ._types import Array, Sparse
from .model import Truth
from .network import Network, check_network, check_number
from .recovery import Recovery
from .steps import columns, rows
from .steps.symptoms import distinct_share, rounding_advice, rounding_step
from .steps.thresholds import MANY_OUTLIERS, MOST_OUTLIERS, MOSTLY_DISTINCT, NOISE_WIDTHS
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
        What to change. It is empty only if every device is determined and nothing looks amiss.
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
    devices = [
        _examine(Phi, y, support, view, noise)
        for Phi, y, view in zip(network.matrices, network.measurements, views, strict=True)
    ]
    outliers = [device.outliers for device in devices]
    worst = max(device.share for device in devices)
    distinct = distinct_share(network.matrices)
    continuous = distinct > MOSTLY_DISTINCT
    connected = sum(device.determinable for device in devices)

    checks = [
        _check(
            "Outliers are sparse", worst < MOST_OUTLIERS, f"at most {worst:.0%} of a device's rows"
        ),
        _check(
            "Matrix entries are continuous", continuous, f"{distinct:.0%} of a sample are distinct"
        ),
        *_group_checks(network, support, views, outliers, time_limit),
        _check(
            "Theorem 3, repaired (needed only to find signs alone)",
            connected == I,
            f"true of {connected} of {I} devices",
        ),
    ]

    notes = list(recovery.notes)
    step = rounding_step(network.measurements) if noise == 0 else None
    if step is not None and rounding_advice(step) not in notes:
        notes.append(rounding_advice(step))
    advice = [note[0].upper() + note[1:].rstrip(".") + "." for note in notes]
    if step is None:  # Rounding leaves rows unexplained, and more rows would not help.
        advice += _fit_advice(devices, found=len(support) > 0)
        advice += _view_advice(devices, recovery, continuous)
    if not advice and not recovery.determined.all():
        undetermined = np.flatnonzero(~recovery.determined).tolist()
        advice.append(
            f"Devices {undetermined} are not determined, so their views may be wrong: "
            "add rows, or use the joint method if this was another."
        )
    residuals = tuple(device.residuals for device in devices)
    return Report(recovery, residuals, tuple(outliers), tuple(checks), tuple(advice))


@dataclass(frozen=True, eq=False)
class _Findings:
    """What one device's data say about its recovered view."""

    residuals: Array  #: (M,) the measurements less their predictions
    outliers: Array  #: the rows that the view does not explain
    sensed: bool  #: whether every support column meets an explained row
    determinable: bool  #: whether those rows also connect the columns seen
    misfit: bool  #: whether the unexplained rows are more than scattered outliers

    @property
    def share(self) -> float:
        """The share of the rows that are unexplained."""
        return len(self.outliers) / len(self.residuals)


def _examine(matrix: Sparse, y: Array, support: Array, view: Array, noise: float) -> _Findings:
    block = columns.block(matrix, support)
    prediction = block @ view
    residuals = y - prediction**2
    clean = rows.explained(block, y, view) | (np.abs(residuals) <= NOISE_WIDTHS * noise)
    # Only the fit is in question here: the method has judged the support and the signs.
    finding = judge(matrix, y, clean, support, prediction=prediction, fixed=True, doubt=0.0)
    return _Findings(
        residuals,
        outliers=np.flatnonzero(~clean),
        sensed=bool(block[clean].any(axis=0).all()),
        determinable=is_determinable(block[clean], view != 0),
        misfit=finding.verdict is Verdict.MISFIT,
    )


def _fit_advice(devices: list[_Findings], found: bool) -> list[str]:
    """What the unexplained rows suggest."""
    shares = np.array([device.share for device in devices])
    poor = np.flatnonzero(shares > max(2 * np.median(shares), MANY_OUTLIERS)).tolist()
    misfits = [i for i, device in enumerate(devices) if device.misfit]
    advice = []
    if not found and shares.any():
        advice.append(
            "No column was found. Unless the signal is zero, add rows or devices, check that y "
            "holds squared magnitudes in the order of Phi's rows, and state any dense noise."
        )
    if poor:
        advice.append(
            f"Devices {poor} fit far worse than the rest: check their gain, and that "
            "their matrices and measurements belong together."
        )
    elif np.median(shares) > MANY_OUTLIERS:
        advice.append(
            "Over a quarter of the rows are unexplained. Unless outliers are that common, part of "
            "the signal is missing (add rows or devices) or the noise is above the level given."
        )
    elif misfits:
        advice.append(
            f"The unexplained rows of devices {misfits} point to a column that the support lacks "
            "or has wrong: use the joint method, or fewer groups, or more rows."
        )
    return advice


def _view_advice(devices: list[_Findings], recovery: Recovery, continuous: bool) -> list[str]:
    """What would fix the masks and signs that are open."""
    unsensed = [i for i, device in enumerate(devices) if not device.sensed]
    split = [i for i, device in enumerate(devices) if device.sensed and not device.determinable]
    shares_signs = recovery.global_signal is not None
    advice = []
    if unsensed:
        advice.append(f"Devices {unsensed} have no clean row on some support column: add rows.")
    if split and not shares_signs:
        advice.append(f"Devices {split} cannot fix their signs alone: use the joint method.")
    if not (continuous or shares_signs or recovery.determined.all()):
        advice.append(
            "Matrix entries repeat, so ratios can agree by accident: use the joint method."
        )
    return advice


def _check(name: str, holds: bool | None, evidence: str) -> tuple[str, str, str]:
    if holds is None:
        return name, "unknown", evidence
    return name, "holds" if holds else "fails", evidence


def _group_checks(
    network: Network, support: Array, views: Array, outliers: list[Array], time_limit: float
) -> list[tuple[str, str, str]]:
    """Theorem 1's hypotheses. They are sufficient, and recovery often works without them."""
    if network.groups is None or len(support) == 0:
        reason = "the data have no groups" if network.groups is None else "no support was found"
        return [_check("Assumption 1 and Theorem 1", None, reason)]

    # The hypotheses ask only where things are nonzero, so ones can stand in for the truth.
    signal = np.zeros(network.matrices[0].shape[1])
    signal[support] = 1
    sizes = map(len, network.measurements)
    flags = tuple(np.bincount(bad, minlength=M) for bad, M in zip(outliers, sizes, strict=True))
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
        _check(
            "Theorem 1: Kₒ < t/2 (sufficient, not needed)", at_least(2 * h.K_o + 1), f"Kₒ = {h.K_o}"
        ),
        _check(
            "Theorem 1: α < B (sufficient, not needed)", h.alpha < h.B, f"α = {h.alpha}, B = {h.B}"
        ),
    ]
