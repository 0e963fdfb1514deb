"""The shortcuts of a sweep change its time, and not its scores."""

import numpy as np
import pytest
from helpers import small

import mvcpr
from mvcpr._memory import Memory, remembered
from mvcpr.experiments import sweep
from mvcpr.experiments.methods import METHODS

SETTING = mvcpr.Setting(N=40, K=4, I=4, B=2, M=50, q=0.25, outlier_rate=0.15)
OVER = {"theta": [0.0, 0.5, 1.0], "nsr_db": [-20, 20]}

#: Each method of the figures, by the public call that it stands for.
PLAIN = {
    "exact": lambda *data: mvcpr.recover(*data, groups=2),
    "phaselift": lambda *data: mvcpr.recover(*data, groups=2, local="phaselift"),
    "sparta": lambda *data: mvcpr.baselines.non_collaborative(*data, sparsity=4),
    "average": lambda *data: mvcpr.baselines.baseline_average(*data, sparsity=4),
    "alone": mvcpr.recover_alone,
    "joint": mvcpr.recover_jointly,
}


@pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")
def test_a_sweep_scores_what_the_plain_calls_do():
    methods = {name: METHODS[name] for name in PLAIN}
    results = sweep(methods, OVER, setting=SETTING, trials=3, workers=1)
    for p, point in enumerate(results.design.points):
        for trial in range(3):
            network, truth = mvcpr.simulate(SETTING, **point, rng=[0, trial])
            for m, method in enumerate(PLAIN.values()):
                result = method(network.matrices, network.measurements)
                expected = mvcpr.successes(result, truth).sum(), result.determined.sum()
                assert tuple(results.scores[p, trial, m, :2]) == expected
    assert results.success("phaselift").mean.mean() < results.success("exact").mean.mean()


def test_a_step_runs_again_unless_it_has_just_seen_the_same_arguments():
    matrix, other = small()[0].matrices[:2]
    memory, calls = Memory([matrix]), []
    step = remembered(lambda *values, **options: calls.append(1) or np.zeros(1))

    def runs(*values, **options):
        before = len(calls)
        step(*values, **options)
        return len(calls) > before

    y = np.zeros(4)
    with memory.in_use():
        assert runs(matrix, y, 1)
        assert not runs(matrix, y.copy(), 1)
        for changed in (y + 1, y.reshape(2, 2), y.astype(int)):
            assert runs(matrix, changed, 1)
        assert runs(matrix, y, 2)
        assert [runs(a=1), runs(b=1), runs(b=2), runs(b=2)] == [True, True, True, False]
        assert [runs(other), runs(other)] == [True, True]  # It is not frozen, so it may change.
        memory.next_point()
        assert not runs(matrix, y, 1)
        memory.next_point()
        assert [runs(matrix, y, 1), runs(matrix, y, 2)] == [False, True]
        with pytest.raises(ValueError, match="read-only"):
            step(matrix, y, 1)[0] = 1
    assert runs(matrix, y, 1)
    with pytest.raises(ValueError, match="read-only"):
        matrix.data[0] = 1
