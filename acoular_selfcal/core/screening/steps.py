"""Steps in values that are measured in S stretches of a take, by medians, since single stretches go astray."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, ratio

#: The fewest stretches that show a level.
FOR_A_LEVEL = 2
#: For normal values: the standard deviation over the median deviation, and a median's variance over a mean's.
_OF_DEVIATION, _OF_A_MEDIAN = 1.5, 1.5


class Split(NamedTuple):
    """The first value after a step, the step's size, and how far each value lies from the median of its side."""

    first: int
    size: float
    deviations: Array


def best_split(values: Array, fewest: int) -> Split | None:
    """Return the one step that leaves the least absolute deviations, with at least so many values on either side."""
    splits = []
    for first in range(fewest, len(values) - fewest + 1):
        before, after = np.median(values[:first]), np.median(values[first:])
        deviations = np.abs(values - np.where(np.arange(len(values)) < first, before, after))
        splits.append(Split(first, float(after - before), deviations))
    return min(splits, key=lambda split: split.deviations.sum(), default=None)


def median_steps(values: Array, valid: Array, inside: Array) -> Array:
    """Return the median inside less that outside, its error, and the scatter, (3, Q). NaN without enough excerpts."""
    sides = [valid & rows[:, None] for rows in (inside, ~inside)]
    counts = np.array([side.sum(axis=0) for side in sides])
    one, other = (column_medians(values, side) for side in sides)
    scatter = _OF_DEVIATION * column_medians(np.abs(values - np.where(inside[:, None], one, other)), valid)
    error = scatter * np.sqrt(ratio(_OF_A_MEDIAN, counts).sum(axis=0))
    return np.where(counts.min(axis=0) >= FOR_A_LEVEL, [one - other, error, scatter], np.nan)


def column_medians(values: Array, valid: Array) -> Array:
    """Return the median of each column's valid values, or NaN."""
    ordered, counts = np.sort(np.where(valid, values, np.nan), axis=0), valid.sum(axis=0)
    return np.take_along_axis(ordered, np.array([(counts - 1) // 2, counts // 2]), axis=0).mean(axis=0)
