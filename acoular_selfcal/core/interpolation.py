"""Gains between and beyond the frequencies at which they are known."""

import numpy as np

from .arrays import Array


def interpolate_gains(frequencies: Array, gains: Array, delays: Array, wanted: Array) -> Array:
    """Return the (F, Q) gains at the wanted frequencies, linear in level and in unwrapped phase.

    Each channel's delay (Q) is taken out first, so that widely spaced bins unwrap correctly. Beyond the ends, the delay
    goes on and the rest is held.
    """
    if np.array_equal(frequencies, wanted):
        return gains
    known, order = np.unique(frequencies, return_index=True)
    rest = gains[order] * np.exp(2j * np.pi * np.outer(known, delays))
    logarithm = np.log(np.abs(rest)) + 1j * np.unwrap(np.angle(rest), axis=0)
    return np.exp(interpolated_rows(known, wanted, logarithm) - 2j * np.pi * np.outer(wanted, delays))


def nearest_rows(frequencies: Array, wanted: Array) -> Array:
    """Return which of the rising frequencies is nearest to each wanted one."""
    return np.rint(np.interp(wanted, frequencies, np.arange(len(frequencies)))).astype(int)


def interpolated_rows(frequencies: Array, wanted: Array, values: Array) -> Array:
    """Return the rows of `values` at other frequencies, linear between them and constant beyond."""
    position = np.interp(wanted, frequencies, np.arange(len(frequencies)))
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    share = (position - below).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - share) * values[below] + share * values[above]
