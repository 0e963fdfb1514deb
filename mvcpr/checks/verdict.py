"""The one function that decides ``determined``, for every method."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from .._wording import Note
from ..network import Array
from ..recovery import Recovery, RecoveryWarning
from .device import Finding, Verdict
from .notes import Kind

#: Part of the method's work failed. These are warnings too.
FAILURES = {
    Kind.CROWDED,
    Kind.POOR_FIT,
    Kind.POOR_FIT_WITH_CAUSE,
    Kind.LINKS_UNEXPLAINED,
    Kind.OFFSET_BESIDE_NOISE,
    Kind.GAINS_BESIDE_NOISE,
    Kind.OVERSTATED,
    Kind.UNDERSTATED,
    Kind.STILL_GROWING,
    Kind.TOO_FEW_ROWS,
    Kind.ALL_NOISE,
    Kind.NOT_LINEAR,
    Kind.FLAT,
}
#: These cost every flag, since even a device whose rows all fit may be wrong.
VETOES = FAILURES | {Kind.MISLED, Kind.ROUNDED, Kind.FLOOR, Kind.GAINS_IN_VIEWS, Kind.UNSENSED}
#: These cost the flags of a minority, whose own gain may have been taken for part of the signal.
VETOES_OF_A_MINORITY = {Kind.ROUGH_RATIOS, Kind.SHOT_NOISE, Kind.GAINS}
#: These cost the flags of the ``devices`` among their values.
VETOES_BY_NAME = {Kind.DEAD, Kind.UNSHARED}

_MISFITS = {Kind.MISFIT, Kind.MISLED, Kind.OPEN_SUPPORT}
#: A cause that is named silences the notes on its effects, and the guesses at another cause.
SILENCES = {
    **{kind: {Kind.MISLED} for kind in FAILURES},
    Kind.ROUNDED: {*_MISFITS, Kind.LINKS_UNEXPLAINED},
    Kind.FLOOR: _MISFITS,
    Kind.GAINS_IN_VIEWS: {Kind.GAINS},
    **{kind: {Kind.LINKS_UNEXPLAINED} for kind in VETOES_OF_A_MINORITY},
}


def decide(findings: Sequence[Finding], notes: Iterable[Note]) -> tuple[Array, tuple[Note, ...]]:
    """The flags of a network, shape (I,), and the notes that explain them.

    Only a device's own finding can grant its flag. The ``notes`` on the whole network can take it
    away. An open view gets no note: it is the usual price of few rows, and its flag says all.
    """
    notes, I = list(notes), len(findings)
    kinds = {note.kind for note in notes}
    verdicts = [finding.verdict for finding in findings]
    determined = np.array([verdict is Verdict.DETERMINED for verdict in verdicts])

    for note in notes:
        if note.kind in VETOES_BY_NAME:
            determined[note.values["devices"]] = False
    if kinds & VETOES or (kinds & VETOES_OF_A_MINORITY and determined.mean() <= 1 / 2):
        determined[:] = False

    # One false zero anywhere means that zeros are not to be trusted singly.
    if Kind.FALSE_ZEROS in kinds:
        determined &= [not finding.leans_on_zeros for finding in findings]

    for verdict, kind in [(Verdict.MISFIT, Kind.MISFIT), (Verdict.OPEN_SUPPORT, Kind.OPEN_SUPPORT)]:
        if verdict in verdicts:
            notes.append(Note(kind, count=verdicts.count(verdict), total=I))
    silenced = {kind for cause in SILENCES if cause in kinds for kind in SILENCES[cause]}
    said = (note for kind in Kind for note in notes if note.kind is kind and kind not in silenced)
    return determined, tuple(said)


def warn_of_failures(result: Recovery) -> Recovery:
    """Warn the caller of a public method about the work that failed, and pass its result on."""
    for note in result.notes:
        if isinstance(note, Note) and (note.kind in FAILURES or note.kind is Kind.SOLVER_FAILED):
            warnings.warn(str(note), RecoveryWarning, stacklevel=3)
    return result
