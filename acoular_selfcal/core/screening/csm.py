"""Checking and correcting cross-spectral matrices, a few bins at a time."""

import numpy as np

from ..._support.compiled import compiled
from ..arrays import Array, diagonals, remove_gains
from ..batches import in_threads, slices

# Relative to a bin's largest entry. It lets matrices pass that were computed in single precision or stored as text.
_ROUNDING = 1e-4


def check_hermitian(csm: Array, frequencies: Array) -> None:
    """Refuse (F, Q, Q) matrices that are not finite or not Hermitian."""
    parts = slices(len(csm), csm.shape[1] ** 2)
    sizes = in_threads(lambda bins: _largest_and_skew(np.ascontiguousarray(csm[bins], dtype=complex)), parts)
    largest, skew = np.hstack(sizes)
    if not np.isfinite(largest).all():
        first = int(np.argmin(np.isfinite(largest)))
        channels = np.flatnonzero(~np.isfinite(csm[first].diagonal())).tolist()
        raise ValueError(
            f'The CSM is not finite at {frequencies[first]:g} Hz'
            + (f', in the channels at positions {channels}. Mask them, or repair' if channels else '. Repair')
            + ' the NaN or infinite values in the recording.'
        )
    if (skewed := skew > _ROUNDING * largest).any():
        raise ValueError(
            f'The CSM is not Hermitian at {frequencies[skewed][0]:g} Hz. It needs the shape '
            '(bins, channels, channels) and both triangles, with csm[f, j, i] = conj(csm[f, i, j]).'
        )


@compiled
def _largest_and_skew(csm: Array) -> Array:
    """Return the largest real or imaginary part of each C and of each ``C - Cᴴ``, (2, F). NaN if C is not finite."""
    sizes = np.empty((2, len(csm)))
    for f, matrix in enumerate(csm):
        largest = skew = zero = 0.0
        for i in range(len(matrix)):
            for j in range(i + 1):
                entry, change = matrix[i, j], matrix[i, j] - matrix[j, i].conjugate()
                largest = max(largest, max(abs(entry.real), abs(entry.imag)))
                skew = max(skew, max(abs(change.real), abs(change.imag)))
                zero += 0 * change.real + 0 * change.imag
        sizes[0, f], sizes[1, f] = largest + zero, skew
    return sizes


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

    def correct(bins: slice) -> None:
        corrected = remove_gains(csm[bins], gains[bins])
        _hermitian_part(corrected.astype(complex, copy=False), result[bins])

    in_threads(correct, slices(len(csm), csm.shape[1] ** 2))
    return result


@compiled
def _hermitian_part(matrices: Array, result: Array) -> None:
    for f, matrix in enumerate(matrices):
        for i in range(len(matrix)):
            for j in range(len(matrix)):
                result[f, i, j] = 0.5 * (matrix[i, j] + matrix[j, i].conjugate())
