"""What the sources of any estimator leave of the cross-spectra, before the correction and after it."""

from collections.abc import Callable

import numpy as np

from .arrays import Array, adjoint, applied_to, diagonals, power, ratio, row_products
from .batches import map_bins
from .likelihood.band import SMALL_ARRAY
from .problem import Take

#: Rounds that fill in the missing diagonal. Each shrinks the error by about sources over channels, so fewer do for
#: a large array.
_ROUNDS, _ROUNDS_IF_LARGE = 12, 3


def unexplained(take: Take, frequencies: Array, waves: Callable[[Array], Array], gains: Array) -> Array:
    """Return the squared cross-spectra per bin and channel (4, F, Q): residual and total before, then after.

    `waves` gives the sources' transfer functions (F, N, Q) at some frequencies.
    The sources' powers and correlations are fitted anew each time, by least squares without the diagonal.
    """

    def measure(bins: Array) -> tuple[Array, ...]:
        csm = take.csm[bins]
        csm = csm * ratio(1.0, diagonals(csm).mean(axis=1))[:, None, None]
        steering = waves(frequencies[bins]).swapaxes(1, 2)
        basis = _span(steering)
        csm[:, np.arange(csm.shape[1]), np.arange(csm.shape[1])] = 0
        squared = power(csm)
        return (
            *_residual(csm, squared, basis, np.ones_like(gains[bins])),
            *_residual(csm, squared, basis, gains[bins]),
        )

    return np.array(map_bins(measure, np.arange(len(frequencies)), take.csm.shape[1] ** 2))


def _span(steering: Array) -> Array:
    """Return orthonormal columns that span the (F, Q, N) steering vectors, or zeros for directions that they lack."""
    gram, (size, count) = adjoint(steering) @ steering, steering.shape[1:]
    if count <= size // 2:
        ridge = 1e-7 * diagonals(gram).sum(axis=1) + np.finfo(float).tiny
        return steering @ adjoint(np.linalg.inv(np.linalg.cholesky(gram + ridge[:, None, None] * np.eye(count))))
    # With as many sources as channels their span would explain anything, so only its stronger half counts.
    values, vectors = np.linalg.eigh(gram)
    keep = (values > 1e-6 * values[:, -1:]) & (np.arange(count)[::-1] < max(size // 2, 1))
    return steering @ (vectors * np.sqrt(ratio(keep, values))[:, None, :])


def _residual(hollow: Array, squared: Array, basis: Array, gains: Array) -> tuple[Array, Array]:
    """Return the squares (F, Q) that the best ``B S Bᴴ`` leaves of the corrected cross-spectra, and those of all."""
    weight = 1 / power(gains)
    total = weight * applied_to(squared, weight)
    seen = hollow @ (basis / gains.conj()[..., None]) / gains[..., None]
    measured = adjoint(basis) @ seen
    model = basis @ measured
    for _ in range(_ROUNDS_IF_LARGE if basis.shape[1] > SMALL_ARRAY else _ROUNDS):
        # The missing diagonal is filled in from the model.
        model = basis @ (measured + adjoint(basis) @ (row_products(model, basis).real[..., None] * basis))
    explained = 2 * row_products(seen, model).real - power(model).sum(axis=2) + row_products(model, basis).real ** 2
    return np.clip(total - explained, 0, total), total


def left_by(measured: Array, crossed: Array, modelled: Array) -> Array:
    """Return the squares (F, Q) that the best multiple of a model M leaves of the measured R, in each row.

    The arguments are the rows' sums of ``|R|²``, ``Re(R* M)`` and ``|M|²``. In a poor fit, the likeliest power can be
    far from that multiple.
    """
    multiple = ratio(crossed.sum(axis=1).clip(0), modelled.sum(axis=1))[:, None]
    return measured - 2 * multiple * crossed + multiple**2 * modelled
