"""Signs that the joint method's one answer does not fit the network, or the noise that was stated.

Each device has few rows, so these tests add up counts from all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtrc, ndtr, ndtri

from .._wording import Note, option
from ..messages import Message, roughly
from ..network import Array
from ..recovery import Recovery
from ..steps.thresholds import FALSE_PATTERN, HIDDEN_RISK, MOST_OUTLIERS, NOISE_WIDTHS, OVERSTATED
from .device import Finding, Verdict, laplace_share
from .notes import Kind
from .symptoms import Audit, dark_offset, no_light

#: A reading so many stated deviations below its prediction is an outlier. If it were noise, most
#: rows would be unexplained.
FARTHEST_NOISE = 30
#: Plain noise makes half of the dark readings negative, which is usually over this share of all.
#: Outliers at the paper's rate make a quarter of it.
MANY_NEGATIVE = 0.1
#: Residuals below this share of a stated level are what the fit leaves when it stops.
NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class Tally(Message):
    """Device to server: how many of its rows the answer explains."""

    explained: int
    linking: int  #: rows that meet two or more of the entries that it sees
    linking_explained: int
    saw_nothing: bool  #: whether its rows deny most of the support, and confirm none of it
    exact: int = 0  #: lit rows that are explained to round-off


@dataclass(frozen=True, eq=False)
class Scatter(Message):
    """Device to server, under a stated noise: how its residuals compare with that."""

    offset_score: float  #: the standard score of the intercept of a line through them
    slope: float  #: of that line, which is the relative error in the gain
    slope_error: float
    mean_square: float  #: over the clean rows
    below: int  #: readings more negative than the stated level over ``OVERSTATED``
    short: int  #: readings below their prediction, and half of those that equal it
    far_short: int  #: readings below it by more than the stated level


@dataclass(frozen=True, eq=False)
class Clipped(Message):
    """Device to server: how many of its readings were cut off by the range of its sensor."""

    ceiling: int
    floor: int


def of_clipping(messages: Sequence[Clipped]) -> list[Note]:
    """Name the readings that were taken as bounds. They cost no flag."""
    notes = []
    for end in ("ceiling", "floor"):
        if (counts := np.array([getattr(message, end) for message in messages])).any():
            devices = int(np.count_nonzero(counts))
            notes.append(Note(Kind.CLIPPED, count=int(counts.sum()), devices=devices, end=end))
    return notes


def of_guesses(result: Recovery) -> list[Note]:
    """Say which signs and mask entries are guesses."""
    assert result.sign_components is not None
    assert result.guessed is not None
    notes = []
    if (pieces := len(set(result.sign_components))) > 1:
        notes.append(Note(Kind.SIGNS_GUESSED, pieces=pieces))
    if count := int(result.guessed.any(axis=1).sum()):
        notes.append(Note(Kind.MASKS_GUESSED, count=count, total=len(result.guessed)))
    return notes


def is_signal(findings: Sequence[Finding], tallies: Sequence[Tally], unknowns: int) -> bool:
    """Whether an answer fits some device, or more rows exactly than it has unknowns to fit them."""
    fits = any(finding.verdict is not Verdict.MISFIT for finding in findings)
    return fits or sum(tally.exact for tally in tallies) > unknowns


def of_fit(
    audit: Audit, findings: Sequence[Finding], tallies: Sequence[Tally], noise: float | None
) -> list[Note]:
    """Whether the answer leaves most rows unexplained, or most of those that link two entries.

    ``noise`` is the level that the user stated, or None if the sensors were left to the method.
    """
    rows = int(audit.each("rows").sum())
    explained = sum(tally.explained for tally in tallies)
    misfits = sum(finding.verdict is Verdict.MISFIT for finding in findings)
    notes = [Note(Kind.MISLED)] * (2 * misfits > len(findings))

    if rows - explained > MOST_OUTLIERS * rows:
        if noise is not None and (noise or _looks_inexact(audit)):
            cause = audit.why_no_zeros()
            return [*notes, Note(Kind.POOR_FIT_WITH_CAUSE, share=explained / rows, cause=cause)]
        return [*notes, Note(Kind.POOR_FIT, share=explained / rows)]
    if _links_misfit(rows, tallies):
        notes.append(Note(Kind.LINKS_UNEXPLAINED))
    return notes


def of_stated_noise(
    audit: Audit, scatters: Sequence[Scatter], noise: float, misfit: Sequence[Note]
) -> list[Note]:
    """Whether the noise is other than plain, and of the stated level.

    ``misfit`` is what :func:`of_fit` found. The residuals of a poor fit say nothing of the noise.
    """
    kinds = {note.kind for note in misfit}
    if Kind.POOR_FIT_WITH_CAUSE in kinds:
        return []
    if Kind.LINKS_UNEXPLAINED not in kinds and (fault := _fault_of_noise(audit, scatters, noise)):
        return [fault]
    return [Note(Kind.BRIGHT_MISFIT, cure=audit.cure)] if kinds else []


def of_light(audit: Audit, tallies: Sequence[Tally], noise: float | None) -> list[Note]:
    """Name the devices that show no light. Under a stated noise, a live one may be that faint."""
    saw_nothing = np.array([tally.saw_nothing for tally in tallies])
    if not noise:
        return audit.dead(saw_nothing)
    return audit.dead() + no_light(Kind.DARK, saw_nothing & ~audit.each("is_stuck"))


def of_sharing(seen: Array) -> list[Note]:
    """Name the devices whose estimated gains cannot be compared with those of most others.

    Two gains are compared through an entry that both devices see, or through a chain of such
    pairs. ``seen`` holds the masks, shape (I, K). A device that sees nothing needs no gain.
    """
    lit = np.flatnonzero(seen.any(axis=1))
    _, piece = connected_components(seen[lit] @ seen[lit].T)
    if apart := lit[np.bincount(piece)[piece] <= len(lit) / 2].tolist():
        return [Note(Kind.UNSHARED, count=len(apart), total=len(seen), devices=apart)]
    return []


def of_coverage(audit: Audit, K: int) -> list[Note]:
    """Whether the matrices cannot show where an entry is, though all the rows may fit.

    They may be flat. Or an entry may hide in a column that no device senses, as when all share one
    matrix. The server takes the silence of other devices for evidence, and there it is none.
    """
    if audit.is_flat() and audit.length > K:
        return [Note(Kind.FLAT)]
    risk = audit.unsensed().mean() * (K + 1)
    return [Note(Kind.UNSENSED)] if risk > HIDDEN_RISK else []


def _fault_of_noise(audit: Audit, scatters: Sequence[Scatter], noise: float) -> Note | None:
    stated = option("noise", noise)
    if audit.has_enough_rows:
        if np.median([abs(each.offset_score) for each in scatters]) > NOISE_WIDTHS:
            return Note(Kind.OFFSET_BESIDE_NOISE, cure=audit.cure)
        slopes, errors = np.array([(each.slope, each.slope_error) for each in scatters]).T
        if notes := audit.gains(Kind.GAINS_BESIDE_NOISE, slopes, NOISE_WIDTHS * errors, 1 / 2):
            return notes[0]
        if _is_overstated(audit, scatters, noise):
            return Note(Kind.OVERSTATED, stated=stated, cure=audit.cure)
    if factor := _understatement(scatters):
        level = option("noise", roughly(factor * noise))
        return Note(Kind.UNDERSTATED, stated=stated, level=level)
    return None


def _understatement(scatters: Sequence[Scatter]) -> float | None:
    """How many times the stated level the noise is, if it is clearly more.

    A missing entry mostly adds to a reading, so only those that fall short are counted. Of these,
    noise of f times the level leaves the share 2 Φ(-1/f) far short. That is a third for f = 1, and
    a half for f = 1.5.
    """
    short = sum(each.short for each in scatters)
    far_short = sum(each.far_short for each in scatters)
    if 2 * far_short <= short or bdtrc(far_short - 1, short, 2 * ndtr(-1)) >= FALSE_PATTERN:
        return None
    return float(-1 / ndtri(laplace_share(far_short, short) / 2))


def _looks_inexact(audit: Audit) -> bool:
    """Whether the dark rows of data that were taken as exact show noise or an offset."""
    is_noisy = audit.each("negatives").sum() > audit.each("zeros").sum()
    return bool(is_noisy or dark_offset(audit.outlines, audit.dark_levels))


def _links_misfit(rows: int, tallies: Sequence[Tally]) -> bool:
    """Whether most rows that mix entries are unexplained, beyond what outliers would do.

    Then the amplitudes are right and no choice of signs is.
    """
    linking = sum(tally.linking for tally in tallies)
    missed = linking - sum(tally.linking_explained for tally in tallies)
    others_missed = rows - sum(tally.explained for tally in tallies) - missed
    rate = laplace_share(others_missed, rows - linking)
    return missed > MOST_OUTLIERS * linking and bool(
        bdtrc(missed - 1, linking, rate) < FALSE_PATTERN
    )


def _is_overstated(audit: Audit, scatters: Sequence[Scatter], stated: float) -> bool:
    """Whether dark rows are far quieter than was stated, and the allowance hides a poor fit.

    Too high a level does no harm while the residuals stay as small as the true noise.
    """
    if sum(each.below for each in scatters) > MANY_NEGATIVE * audit.each("rows").sum():
        return False
    read_noise = np.median([level.deviation for level in audit.dark_levels])
    step = np.median(audit.each("step"))
    true = max(read_noise, step / np.sqrt(12))
    misfit = np.sqrt(np.median([each.mean_square for each in scatters]))
    return bool(stated > OVERSTATED * true and misfit > 2 * true + NEGLIGIBLE * stated)
