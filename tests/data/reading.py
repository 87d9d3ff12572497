"""A small problem whose numbers are exact in every dtype."""

import numpy as np

X = np.array([[1, 0, 2, 0], [0, 0, 0, 0], [3, 4, 0, 1], [0, 5, 0, 0], [6, 0, 7, 2], [0, 0, 0, 0.0]])
Y = np.array([[1, 0], [2, 5], [0, 3], [4, 0], [1, 1], [0, 2.0]])


def with_entry(array, index, value):
    array = array.copy()
    array[index] = value
    return array
