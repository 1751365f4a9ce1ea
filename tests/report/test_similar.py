import numpy as np

from keras_selfish.report.similar import Neighbours


def test_similar_rows_come_from_the_pool_and_never_include_the_row():
    angles = np.radians([0, 10, 25, 80, 180, 190, 205, 260])
    x = np.c_[np.cos(angles), np.sin(angles)]
    found = Neighbours(x, np.array([0, 2, 3, 4, 6, 7])).of(np.array([0, 5]), 2)
    assert [rows.tolist() for rows in found] == [[2, 3], [4, 6]]


def test_rows_that_are_all_alike_have_no_similar_ones():
    assert Neighbours(np.ones((4, 1)), np.arange(4)).of(np.array([0]), 2)[0].tolist() == []
