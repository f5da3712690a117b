"""The maps that show what a correction does."""

import numpy as np

from ..arrays import Array, ratio, remove_gains
from ..batches import batches
from ..model.manifold import Manifold
from .spatial_spectra import delay_and_sum_without_diagonal, squared_norms


def maps_before_and_after(csm: Array, frequency: float, manifold: Manifold, gains: Array) -> Array:
    """Return the maps (2, D) of one bin before and after the correction, with the diagonal removed."""
    both, parts = (csm, remove_gains(csm, gains)), []
    for points in batches(np.arange(manifold.grid.shape[1]), len(csm)):
        steering = manifold.finite_steering(np.array([frequency]), manifold.grid[:, points])[0]
        weights = ratio(steering, squared_norms(steering)[:, None])
        parts.append([delay_and_sum_without_diagonal(matrix, weights, steering) for matrix in both])
    return np.concatenate(parts, axis=1)
