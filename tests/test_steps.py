"""The shared steps, each against a slow and obvious version of itself."""

import doctest
import importlib
import pkgutil
import tracemalloc
from itertools import permutations, product

import numpy as np
import pytest
from scipy import sparse

import mvcpr
from mvcpr import paper
from mvcpr.network import check_matrix
from mvcpr.steps import columns, rows
from mvcpr.steps.agreement import largest_clusters
from mvcpr.steps.signs import propagate


@pytest.mark.parametrize("layout", [sparse.csc_array, sparse.csr_array, sparse.csc_matrix])
def test_columns_are_read_as_from_a_dense_matrix(layout):
    dense = mvcpr.bernoulli_matrix(30, 300, 0.1, rng=0).toarray()
    matrix, flagged = layout(dense), np.arange(30) % 3 == 0
    chosen = np.array([255, 3, 40], dtype=np.uint8)
    assert np.array_equal(columns.block(matrix, chosen), dense[:, chosen])
    assert np.array_equal(columns.count_rows(matrix, flagged), (dense[flagged] != 0).sum(axis=0))
    assert np.array_equal(matrix.toarray(), dense)


def test_the_largest_cluster_of_each_key():
    rng = np.random.default_rng(0)
    keys, values = rng.integers(0, 20, 300), rng.uniform(1, 2, 300)
    for key, median, size in zip(*largest_clusters(keys, values, 0.1), strict=True):
        own = np.sort(values[keys == key])
        largest = max((own[(own >= v) & (own <= 1.1 * v)] for v in own), key=len)
        assert (size, median) == (len(largest), largest[len(largest) // 2])


@pytest.mark.parametrize("batch", [1, 10**6])
def test_every_fit_of_every_row_is_found(batch, monkeypatch):
    monkeypatch.setattr(rows, "BATCH", batch)
    rng = np.random.default_rng(0)
    block, amplitudes = rng.integers(-1, 2, (40, 5)).astype(float), np.array([1.0, 2, 1, 3, 2])
    y = rng.integers(0, 5, 40) ** 2.0
    expected = {
        (m, x)
        for m, x in product(range(40), product([-1, 0, 1], repeat=5))
        if 1 <= np.count_nonzero(block[m]) <= 4
        and not np.any(np.array(x)[block[m] == 0])
        and (block[m] @ (amplitudes * x)) ** 2 == y[m]
    }
    fits = rows.fit_rows(block, y, amplitudes, widest=4)
    pairs = list(zip(fits.row, fits.pattern, strict=True))
    assert {(m, tuple(sign * x)) for m, x in pairs for sign in (1, -1)} == expected
    assert fits.wide.tolist() == np.flatnonzero(block.all(axis=1)).tolist()


def test_the_weakest_vote_of_a_cycle_is_overruled():
    signs, component = propagate(np.array([[0, 5, 1], [0, 0, -3], [0, 0, 0]]))
    assert signs.tolist() == [1, 1, -1]
    assert component.tolist() == [0, 0, 0]


def test_each_sign_follows_the_strongest_votes_wherever_they_stand():
    """Two strong votes call the three signs equal, and a weak one disagrees."""
    for sizes in permutations([-1, 4, 5]):
        votes = np.zeros((3, 3))
        votes[np.triu_indices(3, 1)] = sizes
        assert propagate(votes)[0].tolist() == [1, 1, 1]


def test_examples_run_as_pasted():
    """Pytest's own doctests see the module's names, and a reader's prompt does not."""
    runner = doctest.DocTestRunner()
    for found in pkgutil.walk_packages(mvcpr.__path__, "mvcpr."):
        module = importlib.import_module(found.name)
        for example in doctest.DocTestFinder().find(module, globs={}):
            runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("M", [255, 256, 65536])
def test_a_count_of_every_row_does_not_overflow(M):
    matrix = check_matrix(np.ones((M, 1)))
    assert columns.count_rows(matrix, np.ones(M, dtype=bool)).tolist() == [M]


def test_rows_are_decoded_a_batch_at_a_time(monkeypatch):
    monkeypatch.setattr(rows, "BATCH", 10_000)
    block = np.random.default_rng(0).normal(size=(400, 7))
    tracemalloc.start()
    rows.fit_rows(block, block.sum(axis=1) ** 2, np.ones(7), widest=7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 400 * 3**7 / 2 / 4  # a quarter of all the predictions


def test_rows_too_wide_to_decode_still_decide_the_signs(monkeypatch):
    monkeypatch.setattr(paper.local, "WIDEST", 1)
    block, amplitudes = np.vstack([np.eye(6), np.ones(6)]), 2.0 ** np.arange(6)
    signs = np.array([1, -1, -1, 1, 1, -1])
    found = paper.solve_exact(block, (block @ (signs * amplitudes)) ** 2, amplitudes)
    assert found.determined
    assert abs(found.x @ signs) == 6


def test_every_key_gets_a_cluster_however_few_values_it_has():
    keys, values = np.array([1, 2, 5, 9, 9]), np.array([3.0, 3, 1, 4, 2])
    found = [part.tolist() for part in largest_clusters(keys, values)]
    assert found == [[1, 2, 5, 9], [3, 3, 1, 2], [1, 1, 1, 1]]
