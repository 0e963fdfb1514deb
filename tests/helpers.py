"""Independent references and small tools that several test files use."""

from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

import mvcpr

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"

METHODS = {
    "paper": lambda Phi, y: mvcpr.recover(Phi, y, groups=1),
    "phaselift": lambda Phi, y: mvcpr.recover(Phi, y, groups=1, local="phaselift"),
    "alone": mvcpr.recover_alone,
    "joint": mvcpr.recover_jointly,
}


def data(network):
    return network.matrices, network.measurements


def small(seed=0, **changes):
    """A network that is quick to decode, and easy for every method."""
    setting = mvcpr.Setting(N=60, K=3, I=6, B=2, M=150, q=0.2, theta=0.3)
    return mvcpr.simulate(setting, rng=seed, **changes)


def unexplained(block, y, views):
    return (np.abs((np.atleast_2d(views) @ block.T) ** 2 - y) > 1e-9).sum(axis=1)


@cache
def every_pattern(K):
    return np.array(list(product([-1, 0, 1], repeat=K)))


def all_minimisers(block, y, amplitudes):
    """Problem (10) by enumeration."""
    patterns = every_pattern(len(amplitudes))
    cost = unexplained(block, y, patterns * amplitudes)
    return patterns[cost == cost.min()]


def same_up_to_sign(a, b):
    return np.allclose(a, b) or np.allclose(a, -np.asarray(b))


def same_network(a, b):
    return (
        all((x != z).nnz == 0 for x, z in zip(a.matrices, b.matrices, strict=True))
        and all(map(np.array_equal, a.measurements, b.measurements))
        and np.array_equal(a.groups, b.groups)
    )


IMPORTS = """
import functools, os, sys, numpy as np
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass
from scipy import sparse
"""


def cell(source, **scope):
    """The function `gain` that some source defines, as if it were a cell of a notebook."""
    exec(IMPORTS + source, scope := {"__name__": "__main__"} | scope)
    return scope["gain"]
