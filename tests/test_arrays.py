"""The index arithmetic that the engine rests on, against plain loops."""

import numpy as np

from lmmcli.arrays import pairs_within_blocks, rank_within


def test_pairs_within_blocks():
    ends = np.array([3, 3, 3, 4, 6, 6])
    counts, partners = pairs_within_blocks(ends)
    found = list(zip(np.repeat(np.arange(6), counts), partners))
    assert found == [(i, j) for i in range(6) for j in range(i, ends[i])]


def test_rank_within():
    codes = [2, 0, 2, 2, 0, 4]
    assert rank_within(np.array(codes), 5).tolist() == [codes[:i].count(code) for i, code in enumerate(codes)]
