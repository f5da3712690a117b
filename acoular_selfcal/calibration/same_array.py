"""Whether two geometries describe one array."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import pdist

from ..core.arrays import Array
from .table import Calibration

# Of the aperture. A geometry that was measured anew stays within this, and another layout does not.
_TOLERANCE = 0.03


def geometries_of(calibration: Calibration, channels: Array) -> tuple[list[Array], Array]:
    """Return the stated and the refined positions of some channels, and their velocity axes."""
    layouts = [calibration.mic_positions[:, channels], calibration.refined_positions[:, channels]]
    return layouts, calibration.mic_axes[:, channels]


def check_same_array(layouts: Sequence[Array], axes: Array, other_layouts: Sequence[Array], other_axes: Array) -> None:
    """Refuse two arrays that differ by more than a move or a turn.

    Each is given as one or more layouts of (3, Q) positions, any of which may match, and its (3, Q) velocity axes. An
    array of microphones that all lie at the origin stands for an unknown one, and fits any other.
    """
    if not (np.any(layouts) or axes.any()) or not (np.any(other_layouts) or other_axes.any()):
        return
    if (axes.any(axis=0) != other_axes.any(axis=0)).any():
        raise ValueError('The calibration is for another array: its pressure and velocity channels are other ones.')
    ours, theirs = ([pdist(positions.T) for positions in each] for each in (layouts, other_layouts))
    difference = min(np.abs(one - other).max(initial=0) for one in ours for other in theirs)
    if difference > _TOLERANCE * ours[0].max(initial=0) + 1e-6:
        raise ValueError(
            f'The calibration is for another array: distances between its channels differ by up to {difference:.3g} m. '
            'Check the geometry, its unit and the masked channels.'
        )
