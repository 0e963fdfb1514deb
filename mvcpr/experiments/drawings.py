"""Diagrams for the book: a device's matrix, a graph of columns. Needs matplotlib."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .plots import BLUE, GREY, RED, cells

#: The fills of a matrix entry, light enough to carry a number.
TINTS = PLAIN, STRONG, WARM = "#CFD4D9", "#9FD0F0", "#F7CF86"


def device(
    ax: Axes,
    Phi: ArrayLike,
    y: ArrayLike | None = None,
    *,
    marked: Iterable[int] = (),
    crossed: Iterable[int] = (),
    rows: Iterable[int] = (),
) -> None:
    """Draw a small matrix of whole numbers, with its measurements to the right.

    Columns can be ``marked`` in blue or ``crossed`` out, and ``rows`` picked out in orange.
    """
    Phi = np.asarray(Phi)
    M, N = Phi.shape
    tint = np.ones((M, N), dtype=int)
    tint[:, list(marked)] = 2
    tint[list(rows)] = 3
    cells(ax, tint * (Phi != 0), TINTS)
    for m, n in np.argwhere(Phi):
        ax.text(n, m, str(Phi[m, n]), ha="center", va="center_baseline")
    for n in crossed:
        ax.plot([n, n], [-0.4, M - 0.6], color=RED, lw=16, alpha=0.22, solid_capstyle="butt")
        ax.plot(n, -0.8, "x", color=RED, ms=8, mew=2, clip_on=False)
    ax.set(xticks=range(N), yticks=range(M), xlabel="column n", ylabel="row m")
    if y is not None:
        for m, value in enumerate(np.asarray(y)):
            ax.text(N + 0.3, m, f"{value:g}", ha="center", va="center_baseline", weight="bold")
        ax.set_xticks([*range(N), N + 0.3], [*map(str, range(N)), "y"])
        ax.set_xlim(-0.5, N + 1)


def graph(
    ax: Axes,
    places: Mapping[Any, Sequence[float]],
    edges: Iterable[Sequence[Any]],
    colours: Mapping[Any, str] | None = None,
) -> None:
    """Draw a graph whose nodes are named by the keys of ``places``. Nodes are blue by default."""
    for first, second in edges:
        ax.plot(*np.transpose([places[first], places[second]]), color=GREY, lw=1.8, zorder=1)
    for name, (across, up) in places.items():
        ax.scatter(across, up, 480, (colours or {}).get(name, BLUE), zorder=2, clip_on=False)
        ax.text(across, up, str(name), color="white", ha="center", va="center_baseline")
    ax.margins(0.18)
    ax.axis("off")


def ring(names: Sequence[Any]) -> dict[Any, tuple[float, float]]:
    """Places for :func:`graph`, clockwise around a circle from its top."""
    angles = 2 * np.pi * np.arange(len(names)) / len(names)
    return {name: (np.sin(a), np.cos(a)) for name, a in zip(names, angles, strict=True)}
