"""A line in level and a line in phase over frequency: the part of a transfer function that geometry can mimic."""

import numpy as np

from ..arrays import Array

#: The coefficients of a line: level, its slope, phase, and the phase that a delay adds at the top of the band.
COEFFICIENTS = 4


def line_shapes(ramp: Array) -> Array:
    """Return the log gain (F, 4) that a unit of each coefficient gives, for the `Band.ramp` of some bins."""
    return np.column_stack([np.ones(len(ramp)), (ramp - 0.5) * ramp.any(), np.full(len(ramp), 1j), 1j * ramp])


def fitted_lines(logs: Array, ramp: Array) -> Array:
    """Return the lines (4, ...) nearest to complex logarithms (F, ...)."""
    shapes = line_shapes(ramp)
    return np.tensordot(
        np.linalg.pinv(np.vstack([shapes.real, shapes.imag])), np.concatenate([logs.real, logs.imag]), 1
    )


def weighted_lines(logs: Array, ramp: Array, weights: Array) -> Array:
    """Like `fitted_lines`, by least squares with weights that broadcast against the logarithms."""
    shapes, weights = line_shapes(ramp).conj(), np.broadcast_to(weights, logs.shape)
    normal = np.tensordot(weights, (shapes[:, :, None] * shapes.conj()[:, None]).real, (0, 0))
    pulls = np.tensordot(weights * logs, shapes, (0, 0)).real
    return np.moveaxis((np.linalg.pinv(normal, hermitian=True) @ pulls[..., None])[..., 0], -1, 0)
