"""Carry a fit from one set of bins to another."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, robust_variance
from ..model.covariance import Field
from ..model.information import as_complex, as_real
from .state import Fit, on_lines


def interpolated(frequencies: Array, wanted: Array, values: Array) -> Array:
    """Return the rows of `values` at other frequencies, linear between them and constant beyond."""
    position = np.interp(wanted, frequencies, np.arange(len(frequencies)))
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    share = (position - below).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - share) * values[below] + share * values[above]


def in_bins(fit: Fit, bins: Array, thorough: bool = False) -> Fit:
    """Return the same scenes in other bins, with gains and powers carried over as a start."""
    problem = fit.bands[0].problem
    old, new = problem.frequencies[fit.bands[0].bins], problem.frequencies[bins]
    bands = tuple(replace(band, bins=bins, thorough=thorough) for band in fit.bands)
    if np.array_equal(old, new):
        return fit.changed(
            bands=bands, fields=tuple(assessment.field[np.arange(len(bins))] for assessment in fit.assessments)
        )
    fields = []
    for before, band, assessment in zip(fit.bands, bands, fit.assessments, strict=True):
        field, scale = assessment.field, np.median(before.levels, axis=1)
        rescale = np.median(band.levels, axis=1)
        powers = interpolated(old, new, field.powers * np.eye(field.powers.shape[1]) / scale[:, None, None])
        noise = interpolated(old, new, field.noise / before.levels) * band.levels
        fields.append(
            Field(powers * rescale[:, None, None], interpolated(old, new, field.diffuse / scale) * rescale, noise)
        )
    moved = replace(fit, bands=bands, fields=tuple(fields), unsettled=2)
    deviation = as_real(fit.logs - on_lines(fit.lines, fit.ramp))
    # What one bin shows need not hold between it and the next, least of all in a room.
    limit = 3 * np.sqrt(robust_variance(deviation.ravel())) * (not fit.is_flawed())
    deviation = deviation.clip(-limit, limit)
    return replace(moved, logs=on_lines(fit.lines, moved.ramp) + as_complex(interpolated(old, new, deviation)))
