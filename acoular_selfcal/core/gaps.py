"""Carry gains from the solved bins to the others."""

import numpy as np

from .arrays import Array
from .interpolation import interpolated_rows, nearest_rows
from .reference import fit_lines

#: The error that a channel may have where nothing is known: 1 dB and 7°, or what the solved bins suggest if more.
_UNKNOWN = 0.12
#: A delay is carried on if the band spans this ratio of frequencies, and its ramp is so many times the scatter.
_SHOWS_A_DELAY, _CLEAR_DELAY = 1.5, 5


def fill_gaps(known: Array, wanted: Array, values: Array, std: Array, *, is_phase: bool) -> tuple[Array, Array]:
    """Return log levels or unwrapped phases (F, Q), and their errors, at the wanted frequencies.

    Between solved bins they are interpolated. Beyond them a channel keeps what clearly holds across the band (its
    level, phase offset or delay), and the rest fades to no correction, by half in each octave.
    """
    if not len(known):
        return np.zeros((len(wanted), values.shape[1])), np.full((len(wanted), values.shape[1]), _UNKNOWN)
    intercept, slope = _lasting_part(known, values, is_phase)
    rest = values - intercept - np.outer(known, slope)
    inside = np.clip(wanted, known[0], known[-1])
    fade = (np.minimum(wanted, inside) / np.maximum(wanted, inside)).clip(0)[:, None]
    filled = intercept + np.outer(wanted, slope) + fade * interpolated_rows(known, wanted, rest)

    nearest = known[nearest_rows(known, wanted)]
    remoteness = (1 - np.minimum(wanted, nearest) / np.maximum(wanted, nearest)).clip(0, 1)[:, None]
    spread = np.maximum(np.sqrt(np.mean(rest**2, axis=0)), _UNKNOWN)
    growth = np.maximum(wanted / inside, 1)[:, None] if is_phase else 1
    return filled, np.hypot(interpolated_rows(known, wanted, std) * growth, 2 * remoteness * spread)


def _lasting_part(frequencies: Array, values: Array, is_phase: bool) -> tuple[Array, Array]:
    """Return the constant and the slope of each channel, or zero where they do not dominate its curve."""
    mean = values.mean(axis=0)
    if len(frequencies) < 3:
        return np.zeros_like(mean), np.zeros_like(mean)
    constant = np.where(np.abs(mean) > 2 * values.std(axis=0), mean, 0)
    if not is_phase or frequencies[-1] < _SHOWS_A_DELAY * frequencies[0]:
        return constant, np.zeros_like(mean)
    intercept, slope = fit_lines(frequencies, values, np.ones_like(values))
    scatter = (values - intercept - np.outer(frequencies, slope)).std(axis=0)
    delayed = np.abs(slope) * frequencies.std() > _CLEAR_DELAY * scatter
    return np.where(delayed, intercept, constant), np.where(delayed, slope, 0)
