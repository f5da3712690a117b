"""A line in level and a line in phase over frequency: the part of a transfer function that geometry can mimic."""

import numpy as np

from ..arrays import Array, applied_to, power

#: The coefficients of a line: level, its slope, phase, and the phase that a delay adds at the top of the band.
COEFFICIENTS = 4


def line_shapes(ramp: Array) -> Array:
    """Return the log gain (F, 4) that a unit of each coefficient gives, for the `Band.ramp` of some bins."""
    return np.column_stack([np.ones(len(ramp)), (ramp - 0.5) * ramp.any(), np.full(len(ramp), 1j), 1j * ramp])


def fitted_lines(logs: Array, ramp: Array, weights: Array | None = None) -> Array:
    """Return the lines (4, ...) nearest to complex logarithms (F, ...), by least squares.

    Any `weights` have as many axes as the logarithms, and broadcast against them.
    """
    shapes = line_shapes(ramp).conj()
    weights = np.ones((len(logs), *[1] * (logs.ndim - 1))) if weights is None else weights
    normal = np.tensordot(weights, (shapes[:, :, None] * shapes.conj()[:, None]).real, (0, 0))
    pulls = np.tensordot(weights * logs, shapes, (0, 0)).real
    return np.moveaxis(applied_to(np.linalg.pinv(normal, hermitian=True), pulls), -1, 0)


def line_powers(variances: Array, ramp: Array) -> Array:
    """Return what each coefficient adds to the mean square of the log gains over the band, given its variance (4)."""
    return variances * power(line_shapes(ramp)).mean(axis=0)
