"""From files to a report: load, recover, diagnose, write."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..baselines.alone import recover_alone
from ..files import load
from ..joint.protocol import recover_jointly
from ..messages import Transcript
from ..network import Network, check_choice, check_number
from ..paper.protocol import recover
from ..recovery import Recovery, RecoveryWarning
from ..report import Report, diagnose
from .output import check_folder, write
from .progress import Progress
from .wording import as_options

METHODS = ("joint", "paper", "alone")
#: Seconds spent on disjunctness. The verdict does not rest on it, so nobody should wait for it.
HYPOTHESES_SECONDS = 2.0


def run(
    files: Sequence[str],
    output: str | None = None,
    *,
    method: str = "joint",
    noise: float | str | None = None,
    eta: float | None = None,
    progress: bool = False,
    **reading: Any,
) -> tuple[Report, list[Path]]:
    """Recover the network in some files. Returns the report, and the files written to ``output``.

    ``noise`` is by default ``"auto"`` for the joint method, and 0 for the others. ``reading``
    holds the options of :func:`mvcpr.load`.
    """
    check_choice(method, "method", METHODS)
    if noise is None:
        noise = "auto" if method == "joint" else 0.0
    if noise != "auto":
        check_number(noise, "noise", 0)
    if (noise and method != "joint") or (eta is not None and method != "paper"):
        raise ValueError("noise is for the joint method only, and eta for the paper's")
    folder = None if output is None else check_folder(output, files)

    with Progress(shown=progress) as status:
        status.step = "reading"
        network = load(files, **reading)
        status.step = "recovering"
        result = _recover(network, method, noise, eta, status.transcript)
        status.step = "checking the result"
        report = diagnose(network, result, noise=noise, time_limit=HYPOTHESES_SECONDS)
        advice = [as_options(line, joint=method == "joint", quote="`") for line in report.advice]
        report = replace(report, advice=tuple(advice))
        status.step = "writing"
        B = None if network.groups is None else network.groups.max() + 1
        settings = {"Groups": B, "Method": method, "Noise": noise, "Threshold η": eta}
        how = " ".join(f"{name}: {value}." for name, value in settings.items() if value is not None)
        return report, [] if folder is None else write(folder, report, how)


def _recover(
    network: Network, method: str, noise: Any, eta: float | None, transcript: Transcript
) -> Recovery:
    data = network.matrices, network.measurements
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RecoveryWarning)  # The report repeats them.
        if method == "joint":
            return recover_jointly(*data, noise=noise, transcript=transcript)
        if method == "alone":
            return recover_alone(*data)
        if network.groups is None:
            raise ValueError(
                "the paper's method needs groups, and the data have none: "
                "pass their number, as in groups=1"
            )
        return recover(*data, groups=network.groups, eta=eta, transcript=transcript)
