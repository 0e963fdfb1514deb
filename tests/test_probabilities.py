"""The closed forms, against a sum over every pattern of a tiny matrix."""

from collections import defaultdict
from functools import cache
from itertools import product
from math import comb

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import mvcpr
from mvcpr import theory


@cache
def count_pieces(links):
    return connected_components(np.array(links))[0]


@pytest.mark.parametrize(("K", "M", "theta"), [(1, 3, 0.5), (2, 3, 1.0), (3, 3, 0.4), (4, 2, 0.9)])
def test_connectivity_and_the_limit(K, M, theta):
    q, p = 0.35, 0.2
    masks = {
        mask: (theta / (K - 1) / comb(K, sum(mask)) if sum(mask) < K else 1 - theta * (K > 1))
        for mask in product([False, True], repeat=K)
        if any(mask)
    }
    fixed = success = limit = 0
    for bits in product([0, 1], repeat=M * K):
        rows = np.reshape(bits, (M, K))  # the clean rows; an outlier counts as an empty row
        d = rows.sum(axis=1)
        chance = np.prod((1 - p) * q**d * (1 - q) ** (K - d) + p * (d == 0))
        met, best = rows.any(axis=0), defaultdict(float)
        for mask, weight in masks.items():
            seen = np.array(mask)
            pieces = count_pieces(tuple(map(tuple, rows[:, seen].T @ rows[:, seen] > 0)))
            fixed += chance * weight * (met.all() and pieces == 1)
            success += chance * weight * met[~seen].all() * 2.0 ** (1 - pieces)
            best[tuple(seen[met])] = max(best[tuple(seen[met])], weight)
        limit += chance * sum(best.values())

    setting = mvcpr.Setting(K=K, M=M, q=q, theta=theta, outlier_rate=p)
    assert theory.connectivity(setting) == pytest.approx((fixed, success))
    assert theory.mask_limit(setting) == pytest.approx(limit)


def test_the_least_squares_oracle_attains_the_cramer_rao_bound():
    ratios = []
    for seed in range(100):
        network, truth = mvcpr.simulate(
            N=3, K=3, I=2, B=1, M=80, q=0.5, theta=0, noise=1e-5, rng=seed
        )
        found = theory.least_squares_oracle(network.matrices, network.measurements, truth=truth)
        A = np.vstack([Phi.toarray() for Phi in network.matrices])[
            np.concatenate(truth.outliers) == 0
        ]
        whitened = 2 * (A @ truth.signal) * (A @ (found.global_signal - truth.signal)) / 1e-5
        ratios.append(whitened @ whitened / 3)
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


def test_the_alternating_sum_keeps_its_digits_where_the_answer_is_tiny():
    """One row connects all the columns only if it meets them all."""
    setting = mvcpr.Setting(K=14, M=1, q=0.01, theta=0, outlier_rate=0)
    assert theory.connectivity(setting).determinable == pytest.approx(1e-28, rel=1e-9, abs=0)
