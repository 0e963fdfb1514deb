"""Judging a recovery with no ground truth.

``diagnosis`` runs the steps: ``fits`` compares each device's data with its view, ``advice`` says
what to change, and ``hypotheses`` checks the paper's theorems. ``text`` and ``picture`` show it.
"""

from .diagnosis import Report, diagnose

__all__ = ["Report", "diagnose"]
