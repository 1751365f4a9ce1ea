import numpy as np

from keras_selfish.report.similar import Neighbours


def test_the_nearest_directions_come_first_and_never_the_row_itself():
    angles = np.radians([0, 10, 25, 90, 180, 190, 205, 270])
    x = (np.c_[np.cos(angles), np.sin(angles)] + 50).astype(np.float32)
    assert [rows.tolist() for rows in Neighbours(x, np.arange(8)).of(np.array([0, 6]), 2)] == [[1, 2], [5, 4]]
    assert [rows.tolist() for rows in Neighbours(x, np.array([0, 4])).of(np.array([0, 6]), 2)] == [[4], [4, 0]]


def test_rows_that_are_all_alike_have_no_similar_ones():
    assert Neighbours(np.ones((4, 1)), np.arange(4)).of(np.array([0]), 2)[0].tolist() == []
