"""Whether two geometries describe one array."""

import numpy as np
from scipy.spatial.distance import pdist

from ..core.arrays import Array

# Of the aperture. A geometry that was measured anew stays within this, and another layout does not.
_TOLERANCE = 0.03


def check_same_array(positions: Array, axes: Array, other_positions: Array, other_axes: Array) -> None:
    """Refuse two arrays, given as (3, Q) positions and velocity axes, that differ by more than a move or a turn.

    An array of microphones that all lie at the origin stands for an unknown one, and fits any other.
    """
    if not (positions.any() or axes.any()) or not (other_positions.any() or other_axes.any()):
        return
    if (axes.any(axis=0) != other_axes.any(axis=0)).any():
        raise ValueError('The calibration is for another array: its pressure and velocity channels are other ones.')
    distances = pdist(positions.T)
    difference = np.abs(distances - pdist(other_positions.T)).max(initial=0)
    if difference > _TOLERANCE * distances.max(initial=0) + 1e-6:
        raise ValueError(
            f'The calibration is for another array: distances between its channels differ by up to {difference:.3g} m. '
            'Check the geometry, its unit and the masked channels.'
        )
