"""Spatial smoothing on the difference co-array of a line of microphones or vector sensors.

Channel i reads ``b_i · (1, u)`` of a plane wave from u. Two channels l spacings apart therefore have the cross-spectrum
``b_iᵀ M_l b_j``, with one small matrix M_l for each lag. The M_l of consecutive lags form the block Toeplitz CSM of a
longer, filled array. Its square is the spatially smoothed matrix, which has the same eigenvectors.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, adjoint
from ..model.manifold import Sensors

# Of the spacing, which is about 4° of phase where the spacing is half a wavelength.
_TOLERANCE = 0.02
# It adds up over at most so many steps, or a long distance would pass for any number of them.
_MOST_STEPS = 5
# Patterns that differ by less than this would only amplify the noise when they are told apart.
_DISTINCT = 1e-2


@dataclass(frozen=True, eq=False)
class VirtualArray:
    """The filled, uniform line that the consecutive lags of a sparse one amount to."""

    sensors: Sensors
    #: For each lag: the rows and the columns of its entries in the CSM, and the matrix that turns them into M_l.
    lags: list[tuple[Array, Array, Array]]

    def csm(self, csm: Array) -> Array:
        """Return the virtual array's CSM, given the real array's with every channel in pressure units."""
        count = len(self.lags)
        size = self.sensors.count // count
        blocks = np.array([(solver @ csm[rows, columns]).reshape(size, size) for rows, columns, solver in self.lags])
        by_lag = np.concatenate([adjoint(blocks[:0:-1]), blocks])
        lag = np.subtract.outer(np.arange(count), np.arange(count))
        return by_lag[lag + count - 1].swapaxes(1, 2).reshape(count * size, count * size)


def virtual_array(sensors: Sensors) -> VirtualArray:
    """Return the largest virtual array of a line: from all channels, or from its microphones alone."""
    offsets, step = _positions_in_steps(sensors)
    choices = [np.arange(sensors.count), np.flatnonzero(sensors.pressure)]
    candidates = [_from_channels(sensors, channels, offsets, step) for channels in choices if channels.size]
    usable = [candidate for candidate in candidates if len(candidate.lags) > 1]
    if not usable:
        raise ValueError('The co-array has no consecutive lags: neighbouring sensors need the same kinds of channel.')
    return max(usable, key=lambda candidate: candidate.sensors.count)


def _positions_in_steps(sensors: Sensors) -> tuple[Array, Array]:
    """Return each channel's place on the line in units of the least spacing, and that spacing as a vector."""
    if sensors.aperture > 0:
        centred = sensors.positions - sensors.positions.mean(axis=1, keepdims=True)
        axis = np.linalg.svd(centred, full_matrices=False)[0][:, 0]
        along = axis @ centred
        spacing = sensors.distances[sensors.distances > 1e-6 * sensors.aperture].min()
        if np.linalg.norm(centred - np.outer(axis, along), axis=0).max() <= _TOLERANCE * spacing:
            # Positions are often rounded, and the longer distances tell the spacing better than the shortest.
            for distance in np.unique(sensors.distances)[1:]:
                steps = round(distance / spacing)
                if steps and abs(distance / spacing - steps) <= _TOLERANCE * min(steps, _MOST_STEPS):
                    spacing = distance / steps
            return along / spacing, axis * spacing
    raise ValueError('Spatial smoothing needs sensors on a line. For any other geometry, use BeamformerAVSMusic.')


def _from_channels(sensors: Sensors, channels: Array, offsets: Array, step: Array) -> VirtualArray:
    """Return the virtual array of all lags 0, 1, 2, … at which these channels measure every pair of patterns."""
    patterns = np.vstack([sensors.pressure, sensors.axes])[:, channels] / sensors.sensitivity[channels]
    vectors, strengths, _ = np.linalg.svd(patterns, full_matrices=False)
    basis = vectors[:, strengths > 1e-6 * strengths[0]]
    coordinates, size = patterns.T @ basis, basis.shape[1]
    differences = np.subtract.outer(offsets[channels], offsets[channels])
    lags: list[tuple[Array, Array, Array]] = []
    while True:
        rows, columns = np.nonzero(np.abs(differences - len(lags)) <= _TOLERANCE)
        design = (coordinates[rows, :, None] * coordinates[columns, None, :]).reshape(-1, size**2)
        if len(design) < size**2 or np.linalg.matrix_rank(design, tol=_DISTINCT) < size**2:
            break
        lags.append((channels[rows], channels[columns], np.linalg.pinv(design)))
    kinds = np.tile(basis, len(lags))
    return VirtualArray(Sensors(np.outer(step, np.arange(len(lags)).repeat(size)), kinds[0], kinds[1:]), lags)
