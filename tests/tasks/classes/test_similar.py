import numpy as np

from keras_selfish.tasks.classes.similar import most_similar


def test_the_nearest_directions_come_first_and_never_the_row_itself():
    angles = np.radians([0, 10, 25, 90, 180, 190, 205, 270])
    x = (np.c_[np.cos(angles), np.sin(angles)] + 50).astype(np.float32)
    assert [rows.tolist() for rows in most_similar(x, np.array([0, 6]), np.arange(8), 2)] == [[1, 2], [5, 4]]
    assert [rows.tolist() for rows in most_similar(x, np.array([0, 6]), np.array([0]), 2)] == [[], [0]]
