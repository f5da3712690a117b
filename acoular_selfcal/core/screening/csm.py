"""Checking and correcting cross-spectral matrices, a few bins at a time."""

import numpy as np

from ..arrays import Array, adjoint, diagonals, remove_gains
from ..batches import slices

#: A transpose is fast only within the nearest cache, so its batches are this many times smaller than others.
_TRANSPOSED = 16
# Relative to a bin's largest entry. It lets matrices pass that were computed in single precision or stored as text.
_ROUNDING = 1e-4


def check_hermitian(csm: Array, frequencies: Array) -> None:
    """Refuse (F, Q, Q) matrices that are not finite or not Hermitian."""
    for bins in slices(len(csm), _TRANSPOSED * csm.shape[1] ** 2):
        part = np.ascontiguousarray(csm[bins], dtype=complex)
        largest = _largest_parts(part)
        if not np.isfinite(largest).all():
            first = int(np.argmin(np.isfinite(largest)))
            channels = np.flatnonzero(~np.isfinite(part[first].diagonal())).tolist()
            raise ValueError(
                f'The CSM is not finite at {frequencies[bins][first]:g} Hz'
                + (f', in the channels at positions {channels}. Mask them, or repair' if channels else '. Repair')
                + ' the NaN or infinite values in the recording.'
            )
        skewed = _largest_parts(np.subtract(part, adjoint(part), order='C')) > _ROUNDING * largest
        if skewed.any():
            raise ValueError(
                f'The CSM is not Hermitian at {frequencies[bins][skewed][0]:g} Hz. It needs the shape '
                '(bins, channels, channels) and both triangles, with csm[f, j, i] = conj(csm[f, i, j]).'
            )


def _largest_parts(matrices: Array) -> Array:
    return np.abs(matrices.reshape(len(matrices), -1).view(float)).max(axis=1)


def check_autopowers(csm: Array, frequencies: Array) -> None:
    """Refuse matrices whose diagonal cannot be that of a recording."""
    powers = diagonals(csm)
    negative = powers.min(axis=1) < -_ROUNDING * np.abs(powers).max(axis=1)
    if negative.any():
        raise ValueError(
            f'The CSM has negative autopowers at {frequencies[negative][0]:g} Hz. '
            'Calibrate from the CSM as it was measured, before subtracting anything.'
        )
    for index in np.flatnonzero(~powers.any(axis=1)):
        if csm[index].any():
            raise ValueError(
                f'The diagonal of the CSM has been removed at {frequencies[index]:g} Hz. '
                'Calibrate from the full CSM, and let the beamformer remove the diagonal.'
            )


def corrected_csm(csm: Array, gains: Array) -> Array:
    """Return the CSM without the (F, Q) gains: a new array, C-ordered and exactly Hermitian."""
    result = np.empty(csm.shape, dtype=np.complex64 if csm.dtype == np.complex64 else complex)
    for bins in slices(len(csm), _TRANSPOSED * csm.shape[1] ** 2):
        half = remove_gains(csm[bins], np.sqrt(2) * gains[bins])
        np.add(half, adjoint(half), out=result[bins])
    return result
