"""The benchmarks' judge and score, on which every published figure rests."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from benchmarks.judge import Quality, measure
from benchmarks.score import OUT_OF_TIME, Run, score

# min x[0] + x[1] on the disc of radius √2, with x[1] >= -5. The answer is (-1, -1), with y = 1/2.
DISC = SimpleNamespace(
    n=2,
    m=1,
    f=lambda x: [x.sum()],
    grad=lambda x: np.ones(2),
    rows=lambda x: np.array([x @ x]),
    jacobian=lambda x: sparse.csr_array([2 * x]),
    xl=np.array([-np.inf, -5]),
    xu=np.full(2, np.inf),
    cl=np.array([-np.inf]),
    cu=np.array([2.0]),
)


@pytest.mark.parametrize(
    ("x", "y", "is_solution"),
    [
        ([-1, -1], [0.5], True),
        ([-1, -1], None, True),
        ([-1, -1], [0.4], False),
        ([1, 1], [-0.5], False),
        ([1, 1], None, False),
        ([-0.5, -0.5], [1], False),
        ([-2, -2], [0.25], False),
        ([np.nan, 0], [0], False),
    ],
)
def test_judge(x, y, is_solution):
    quality = measure(DISC, np.array(x, dtype=float), y and np.array(y, dtype=float))
    assert quality.is_solution(best=None) == is_solution


def test_score():
    good, local, wrong = Quality(1, 0, 1e-9), Quality(2, 0, 1e-7), Quality(2, 0, 1)
    runs = [Run(name, "peer", True, good, 1.0, 10, 10) for name in "abcde"] + [
        Run("a", "ours", True, good, 0.5, 10, 20),
        Run("b", "ours", True, local, 0.125, 10, 20),
        Run("c", "ours", True, wrong, 9.0, 99, 99),
        Run("d", "ours", error="crashed"),
        Run("e", "ours", error=OUT_OF_TIME),
    ]
    result = score("ours", "peer", runs, dict.fromkeys("abcde", 1.0))
    assert result[:8] == pytest.approx((5, 2, 1, 1, 1, 0.25, 1, 2))
    assert result.missed == ["c", "d", "e"]
