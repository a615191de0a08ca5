"""Names and small helpers for NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]


def padded(rows: Sequence[Sequence[int]]) -> Ints:
    """Return ragged rows as a matrix at least one column wide, padded with -1."""
    width = max([1, *map(len, rows)])
    filled = [[*row, *[-1] * (width - len(row))] for row in rows]
    return np.array(filled, np.int64).reshape(len(rows), width)


def sorted_descending(matrix: Ints) -> Ints:
    """Return each row sorted from largest to smallest."""
    return np.sort(matrix, axis=1)[:, ::-1]


def group_equal_rows(matrix: NDArray[np.number]) -> tuple[Ints, Ints]:
    """Return the first row of each set of equal rows, and the set of each row."""
    seen: dict[bytes, int] = {}
    data, size = matrix.tobytes(), matrix.itemsize * matrix.shape[1]
    rows = (data[row * size : (row + 1) * size] for row in range(len(matrix)))
    labels = np.array([seen.setdefault(row, len(seen)) for row in rows], int)
    return np.unique(labels, return_index=True)[1], labels


def occurrence_index(labels: Ints) -> Ints:
    """Return, for each entry, how many equal ones come before it."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    result = np.empty(len(labels), int)
    result[order] = np.arange(len(labels)) - np.searchsorted(ordered, ordered)
    return result


def earlier_sums(labels: Ints, values: Ints) -> Ints:
    """Return, for each entry, the sum of the values before it that have its label."""
    order = np.argsort(labels, kind="stable")
    ordered, sums = labels[order], values[order].cumsum() - values[order]
    result = np.empty(len(labels), int)
    result[order] = sums - sums[np.searchsorted(ordered, ordered)]
    return result


def hash_weights(width: int) -> Ints:
    """Return fixed random weights: the dot product with a row hashes that row."""
    return np.random.default_rng(0).integers(0, 2**63, size=width)
