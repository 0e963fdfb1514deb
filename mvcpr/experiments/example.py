"""The book's running example: nine pixels, two lights, four devices, whole numbers only.

The pixels form a 3 by 3 grid, numbered along its rows. Every measurement mixes the three pixels
of one line. Devices 0 and 2 take the horizontal and vertical lines, and devices 1 and 3 take the
diagonals, which wrap around the edges. Any two pixels share exactly one of the twelve lines.
"""

from collections.abc import Mapping

import numpy as np

from ..model import Truth
from ..network import Network
from ..theory.designs import assemble

#: The global signal, shape (9,).
s = np.array([0, 3, 0, 0, 0, 0, 0, -2, 0])

#: The sensing matrices, shape (4, 6, 9).
Phi = np.array(
    [
        [
            [1, 1, 2, 0, 0, 0, 0, 0, 0],
            [0, 0, 0, 2, 1, 1, 0, 0, 0],
            [0, 0, 0, 0, 0, 0, 1, 3, 2],
            [3, 0, 0, 1, 0, 0, 2, 0, 0],
            [0, 2, 0, 0, 3, 0, 0, 1, 0],
            [0, 0, 1, 0, 0, 2, 0, 0, 3],
        ],
        [
            [2, 0, 0, 0, 1, 0, 0, 0, 1],
            [0, 2, 0, 0, 0, 1, 3, 0, 0],
            [0, 0, 3, 2, 0, 0, 0, 1, 0],
            [1, 0, 0, 0, 0, 3, 0, 2, 0],
            [0, 3, 0, 1, 0, 0, 0, 0, 2],
            [0, 0, 2, 0, 2, 0, 1, 0, 0],
        ],
        [
            [3, 1, 1, 0, 0, 0, 0, 0, 0],
            [0, 0, 0, 1, 2, 3, 0, 0, 0],
            [0, 0, 0, 0, 0, 0, 2, 2, 1],
            [1, 0, 0, 3, 0, 0, 1, 0, 0],
            [0, 1, 0, 0, 1, 0, 0, 2, 0],
            [0, 0, 2, 0, 0, 1, 0, 0, 2],
        ],
        [
            [1, 0, 0, 0, 3, 0, 0, 0, 2],
            [0, 1, 0, 0, 0, 2, 1, 0, 0],
            [0, 0, 1, 1, 0, 0, 0, 3, 0],
            [2, 0, 0, 0, 0, 1, 0, 1, 0],
            [0, 2, 0, 3, 0, 0, 0, 0, 1],
            [0, 0, 3, 0, 1, 0, 2, 0, 0],
        ],
    ]
)

#: The masks, shape (4, 9). Device 3 is blind to pixel 7.
d = np.ones((4, 9), dtype=int)
d[3, 7] = 0

#: The outliers, shape (4, 6). Row 0 of device 2 reads 40 too high.
w = np.zeros((4, 6), dtype=int)
w[2, 0] = 40

#: The measurements, shape (4, 6).
y = np.array([(Phi[i] @ (d[i] * s)) ** 2 + w[i] for i in range(4)])

#: The group of each device.
groups = np.array([0, 0, 1, 1])


def network(forged: Mapping[tuple[int, int], float] | None = None) -> tuple[Network, Truth]:
    """The example as a network. ``forged`` gives further false readings, by (device, row)."""
    readings = {(i, m): y[i, m] for i, m in np.argwhere(w)} | dict(forged or {})
    return assemble(Phi, s, groups=groups, masks=d[:, s != 0], forged=readings)
