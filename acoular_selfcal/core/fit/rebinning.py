"""Carry a fit from one set of bins to another."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, robust_variance
from ..interpolation import interpolated_rows
from ..likelihood.scene import COMPACT
from ..model.covariance import Field
from ..model.information import as_complex, as_real
from .refinement import BRIEFLY, EXACTLY, refine
from .state import FREE, SEARCH_ENTRIES, Fit, on_lines, with_tapers

#: The guide bins: enough to smooth a curve over, and to show a misfit between the anchors.
_GUIDES = 32
#: In standard deviations: a larger departure from the lines is taken for its bin's own, and is not carried to others.
_CARRIED = 3
#: Scoring steps that carried-over powers need. The sources' cross-spectra turn too fast to be carried over, and until
#: they are found the noise stands in for them.
_STEPS, STEPS_IF_CORRELATED = 2, 4
#: The least scatter that is allowed to gains in a few bins, and in the guide bins of a band.
_IN_FEW_BINS, _IN_A_BAND = FREE / 10, FREE / 4
#: The guides lie at this power of evenly spread numbers, since the upper bins tell most about the positions.
_UPWARDS = 0.75


def in_bins(fit: Fit, bins: Array) -> Fit:
    """Return the same scenes in other bins, with gains and powers carried over as a start."""
    problem = fit.bands[0].problem
    old, new = problem.frequencies[fit.bands[0].bins], problem.frequencies[bins]
    bands = tuple(replace(band, bins=bins) for band in fit.bands)
    if np.array_equal(old, new):
        return fit.changed(
            bands=bands, fields=tuple(assessment.field[np.arange(len(bins))] for assessment in fit.assessments)
        )
    fields = []
    for before, band, assessment in zip(fit.bands, bands, fit.assessments, strict=True):
        field, scale = assessment.field, np.median(before.levels, axis=1)
        rescale = np.median(band.levels, axis=1)
        powers = interpolated_rows(old, new, field.powers * np.eye(field.powers.shape[1]) / scale[:, None, None])
        noise = interpolated_rows(old, new, field.noise / before.levels) * band.levels
        fields.append(
            Field(powers * rescale[:, None, None], interpolated_rows(old, new, field.diffuse / scale) * rescale, noise)
        )
    steps = STEPS_IF_CORRELATED if any(scene.correlated for scene in fit.scenes) else _STEPS
    moved = replace(fit, bands=bands, fields=tuple(fields), unsettled=steps)
    deviation = as_real(fit.logs - on_lines(fit.lines, fit.ramp))
    limit = _CARRIED * np.sqrt(robust_variance(deviation.ravel())) * fit.measures_curves()
    deviation = deviation.clip(-limit, limit)
    return replace(moved, logs=on_lines(fit.lines, moved.ramp) + as_complex(interpolated_rows(old, new, deviation)))


def in_guide_bins(fit: Fit) -> Fit:
    """Return the fit with free gains, refined in enough bins to check the channels and to settle the geometry."""
    size, count = fit.logs.shape[1], len(fit.bands[0].problem.frequencies)
    deviation = as_real(fit.logs - on_lines(fit.lines, fit.ramp))
    scatter = 2 * float(np.sqrt(robust_variance(deviation.ravel())))
    if not fit.is_broadband:
        if count > 2:
            fit = fit.changed(scatter=np.clip(scatter, _IN_FEW_BINS, FREE))
        return refine(with_tapers(fit), *EXACTLY)
    if max(scene.count for scene in fit.scenes) > COMPACT:
        return fit
    guides = min(count, max(SEARCH_ENTRIES // size**2, len(fit.ramp)), _GUIDES)
    bins = np.unique(
        (np.linspace(0, 1, guides + 1)[1:] ** (_UPWARDS if guides < count / 2 else 1) * count - 0.5).astype(int)
    )
    scatter = float(np.clip(scatter, _IN_A_BAND, FREE))
    return refine(with_tapers(replace(in_bins(fit, bins), scatter=scatter)), *BRIEFLY)
