"""Network-wide recovery from end to end."""

import numpy as np

from .._types import Array, Matrices, Measurements
from ..messages import Transcript
from ..network import Network, check_network, check_number
from ..recovery import Recovery, warn
from ..steps.symptoms import distinct_share, estimate_noise, no_zeros_advice, require_zeros
from .noisy import NoisyDevice, NoisyServer
from .roles import Device, Server, View

#: Under noise: the most passes that add columns, and the most refinement steps in each.
PASSES, STEPS = 20, 15


def recover_jointly(
    matrices: Matrices,
    measurements: Measurements,
    *,
    noise: float = 0.0,
    transcript: Transcript | None = None,
) -> Recovery:
    """Recover the signed global signal and every view, by sharing signs across the network.

    This method is not in the paper. It needs no groups, threshold, sparsity or outlier rate.

    Parameters
    ----------
    matrices, measurements
        As in :func:`mvcpr.recover`. If entries repeat, as in a 0/1 matrix, and that lets false
        columns in, the protocol for noisy data takes over.
    noise
        The standard deviation of dense noise on each measurement, in the units of y.
    transcript
        A :class:`mvcpr.Transcript` in which to record the messages.

    Examples
    --------
    >>> import mvcpr
    >>> network, truth = mvcpr.simulate(M=60, rng=0)
    >>> result = recover_jointly(network.matrices, network.measurements)
    >>> bool(mvcpr.relative_error(result.global_signal, truth.signal) < 1e-12)
    True
    """
    network = check_network(matrices, measurements)
    wire = Transcript() if transcript is None else transcript
    y = np.concatenate(network.measurements)
    if check_number(noise, "noise", 0) > 0:
        support, values, components, views = _with_noise(network, float(noise), wire)
    else:
        require_zeros(network)
        support, values, components, views = _without_noise(network, wire)
        witnessed = np.any([(view.values != 0) & ~view.guessed for view in views], axis=0)
        if not witnessed.all() and distinct_share(network.matrices) < 0.5:
            # Entries such as +-1 make false columns agree. Likelihoods are not fooled by that.
            faint = 1e-9 * np.median(y[y > 0])
            support, values, components, views = _with_noise(network, faint, wire)

    fitted = np.concatenate([view.explained for view in views])
    guessed = np.array([view.guessed for view in views])
    notes = []
    if fitted.mean() < 0.5:
        text = f"the result explains only {fitted.mean():.0%} of the measurements."
        if noise or (y < 0).sum() > (y == 0).sum():
            text += " " + no_zeros_advice(network.matrices, network.measurements)
        notes.append(warn(text))
    elif noise and y.all() and 1.5 * noise < (level := estimate_noise([y]) or 0) < 30 * noise:
        advice = f"noise={noise:g} looks too low, which adds false columns: try noise={level:.2g}"
        notes.append(warn(advice))
    if (pieces := len(set(components))) > 1:
        notes.append(f"the sign graph has {pieces} components; signs between them are guesses")
    if guessed.any():
        notes.append(
            f"{guessed.any(axis=1).sum()} of {len(views)} devices have no telling row on some "
            "support column, and guess whether they see it"
        )
    signal = np.zeros(network.matrices[0].shape[1])
    signal[support] = values
    return Recovery(
        support=support.astype(int),
        amplitudes=np.abs(values),
        views=np.array([view.values for view in views]),
        determined=np.array([view.determined for view in views]),
        length=len(signal),
        global_signal=signal,
        sign_components=np.unique(components, return_inverse=True)[1],
        guessed=guessed,
        notes=tuple(notes),
    )


def _without_noise(network: Network, wire: Transcript) -> tuple[Array, Array, Array, list[View]]:
    data = zip(network.matrices, network.measurements, strict=True)
    devices, server = [Device(Phi, y, check=False) for Phi, y in data], Server()

    amplitudes = server.vote(wire.up([device.report_ratios() for device in devices]))
    wire.down([amplitudes] * len(devices))
    signs = server.join_signs(wire.up([device.vote_on_signs(amplitudes) for device in devices]))
    wire.down([signs] * len(devices))
    views = [device.solve(signs) for device in devices]
    return amplitudes.support, signs.signs * amplitudes.values, signs.components, views


def _with_noise(
    network: Network, noise: float, wire: Transcript
) -> tuple[Array, Array, Array, list[View]]:
    data = zip(network.matrices, network.measurements, strict=True)
    devices = [NoisyDevice(Phi, y, noise) for Phi, y in data]
    I = len(devices)
    server = NoisyServer(network.matrices[0].shape[1], I)

    supports: list[list[int]] = [[]]
    for _ in range(PASSES):
        shortlist = server.shortlist(wire.up([device.score() for device in devices]))
        wire.down([shortlist] * I)
        pool = server.pool(wire.up([device.propose(shortlist) for device in devices]))
        wire.down([pool] * I)
        if not server.admit(wire.up([device.weigh(pool) for device in devices])):
            break
        for _ in range(STEPS):
            estimate = wire.down([server.estimate] * I)[0]
            if server.refine(wire.up([device.fit(estimate) for device in devices])):
                break
        if server.estimate.support.tolist() in supports:
            break
        supports.append(server.estimate.support.tolist())
    final = wire.down([server.estimate] * I)[0]
    return final.support, final.values, final.components, [d.solve(final) for d in devices]
