"""Array types and unit conversions.

Shapes in docstrings count F bins, Q channels, N sources, D grid points and L averages.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

DB_PER_NEPER = 20 / np.log(10)
#: The median square of a normal value, over its variance.
MEDIAN_OF_NORMAL_SQUARE = 0.455
#: In standard deviations: one normal value in 2,000 lies further out.
OUTLIER = 3.5


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def diagonals(matrices: Array) -> Array:
    """Return the real diagonal of each matrix in a stack."""
    return np.einsum('...ii->...i', matrices).real


def remove_gains(csm: Array, gains: Array) -> Array:
    """Return ``csm[..., i, j] / (gains[..., i] * conj(gains[..., j]))`` as a new C-ordered array."""
    inverse = 1 / gains
    corrected = np.multiply(csm, inverse[..., :, None], order='C')
    corrected *= inverse.conj()[..., None, :]
    return corrected


def scaled_to_unit_diagonal(csm: Array) -> Array:
    """Return the complex coherences of a stack of cross-spectral matrices, and 0 for a channel without power."""
    scale = np.sqrt(ratio(1.0, diagonals(csm)))
    return csm * (scale[..., :, None] * scale[..., None, :])


def power(values: Array) -> Array:
    """Return the squared magnitude."""
    squares = np.abs(values) if np.iscomplexobj(values) else np.array(values)
    squares *= squares
    return squares


def applied_to(matrices: Array, vectors: Array) -> Array:
    """Return each matrix of a stack times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def row_products(left: Array, right: Array) -> Array:
    """Return the diagonal of ``left @ adjoint(right)`` without forming it."""
    return np.vecdot(right, left)


def ratio(numerator: Array | float, denominator: Array | float) -> Array:
    """Divide by a non-negative denominator, giving 0 where it is 0."""
    return numerator / np.where(np.asarray(denominator) > 0, denominator, np.inf)


def wrap(phases: Array) -> Array:
    """Return the equivalent phases from -π to π."""
    return (phases + np.pi) % (2 * np.pi) - np.pi


def robust_variance(values: Array, axis: int = -1) -> Array:
    """Return the mean square about zero, leaving out values beyond `OUTLIER` standard deviations."""
    squares = values**2
    variance = np.median(squares, axis=axis, keepdims=True) / MEDIAN_OF_NORMAL_SQUARE
    for _ in range(3):
        kept = squares <= OUTLIER**2 * variance
        variance = (squares * kept).sum(axis, keepdims=True) / kept.sum(axis, keepdims=True)
    return variance.squeeze(axis)


def golden_steps(numbers: Array) -> Array:
    """Return the fractions of multiples of the golden ratio, which fill [0, 1) evenly without ever repeating."""
    return numbers * 0.6180339887498949 % 1
