"""A report, and the function that makes one."""

from dataclasses import dataclass, replace

from .._types import Array
from ..network import Network, Source, check_network, check_number
from ..recovery import Recovery
from ..sensors import SensorModel
from . import text
from .advice import advise
from .fits import examine
from .hypotheses import check_hypotheses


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
    sources
        The files that the network was read from, if any.
    noisy
        Whether the rows were judged with an allowance for noise.
    """

    recovery: Recovery
    residuals: tuple[Array, ...]
    outliers: tuple[Array, ...]
    checks: tuple[tuple[str, str, str], ...]
    advice: tuple[str, ...]
    sources: tuple[Source, ...] = ()
    noisy: bool = False

    @property
    def verdict(self) -> str:
        """The outcome in a few plain words, with which the report opens."""
        determined = self.recovery.determined
        if not self.recovery.views.any():
            return "No signal was found"
        if determined.all():
            return "Recovered, with a caveat" if self.advice else "Recovered"
        return "Partly recovered" if determined.any() else "Not confirmed"

    def __repr__(self) -> str:
        return text.markdown(self)


def diagnose(
    network: Network, recovery: Recovery, *, noise: float | str = 0.0, time_limit: float = 10.0
) -> Report:
    """Check a recovery against the data that it came from.

    The hypotheses that involve the unknown signal are evaluated at the recovered one.

    Parameters
    ----------
    network, recovery
        The data, and any method's result on them.
    noise
        What the method was given: the level of dense noise, or ``"auto"``. A residual beyond four
        standard deviations is an outlier. If the recovery holds estimated ``sensors``, they decide.
    time_limit
        Seconds to spend on disjunctness, over all groups.
    """
    Phi, y = network.matrices, network.measurements
    checked = check_network(Phi, y, network.groups, allow_complex=True)
    network = replace(checked, sources=network.sources)
    I, N = len(network.matrices), network.matrices[0].shape[1]
    if (len(recovery.views), recovery.length) != (I, N):
        raise ValueError("the recovery is of a network with other devices or another length")
    sensors = _sensors(recovery, noise)

    positive = recovery.amplitudes > 0
    support, views = recovery.support[positive], recovery.views[:, positive]
    devices = zip(network.matrices, network.measurements, views, sensors, strict=True)
    fits = [examine(matrix, y, support, view, sensor) for matrix, y, view, sensor in devices]
    return Report(
        recovery,
        residuals=tuple(fit.residuals for fit in fits),
        outliers=tuple(fit.outliers for fit in fits),
        checks=check_hypotheses(network, support, views, fits, time_limit),
        advice=advise(network, recovery, fits, exact=noise == 0 and recovery.sensors is None),
        sources=network.sources,
        noisy=any(sensor.deviation(1) > 0 for sensor in sensors),
    )


def _sensors(recovery: Recovery, noise: float | str) -> tuple[SensorModel, ...]:
    """The sensors that the method estimated, or else ideal ones with the noise that it was told."""
    if noise == "auto" and recovery.sensors is None:
        raise ValueError('noise="auto" needs a recovery that was itself made with noise="auto"')
    level = 0.0 if noise == "auto" else check_number(noise, "noise", 0)
    return recovery.sensors or (SensorModel(read_noise=level),) * len(recovery.views)
