"""Spatial spectra of one bin. Steering vectors are the rows of an (N, Q) array."""

import numpy as np

from ..arrays import Array, diagonals, power, ratio

# Relative to the largest eigenvalue. It keeps Capon's level exact on a noise-free CSM.
_EIGENVALUE_FLOOR = 1e-10
_LEAST_PROJECTION = 1e-24


def squared_norms(vectors: Array) -> Array:
    """Return the squared length of each row."""
    return power(vectors).sum(axis=-1)


def delay_and_sum(csm: Array, weights: Array) -> Array:
    """Return ``hᴴ C h`` for each row h of the weights."""
    return ((weights.conj() @ csm) * weights).sum(axis=1).real.clip(min=0)


def delay_and_sum_without_diagonal(csm: Array, weights: Array, steering: Array, loss: float | None = None) -> Array:
    """Return the output without the autopowers, raised by `loss` or else by what a source at each point loses."""
    output = delay_and_sum(csm - np.diag(diagonals(csm)), weights)
    if loss is not None:
        return output * loss
    terms = weights.conj() * steering
    whole = np.abs(terms.sum(axis=1)) ** 2
    kept = whole - squared_norms(terms)
    return output * ratio(whole, np.where(kept > 1e-9 * whole, kept, 0))


def whitener(csm: Array, loading: float) -> Array:
    """Return W with ``W Wᴴ = C⁻¹``, after adding `loading` times the mean eigenvalue. Zero for a silent bin."""
    values, vectors = np.linalg.eigh(csm)
    loaded = np.maximum(values + loading * values.mean(), _EIGENVALUE_FLOOR * values[-1])
    return vectors * ratio(1.0, np.sqrt(loaded.clip(min=0)))


def capon(whitening: Array, steering: Array) -> Array:
    """Return ``1 / (aᴴ C⁻¹ a)``: the power of a source at each point."""
    return ratio(1.0, squared_norms(steering.conj() @ whitening))


def noise_subspace(csm: Array, num_sources: int) -> Array:
    """Return the eigenvectors of all but the strongest eigenvalues, by magnitude as spatial smoothing has them."""
    values, vectors = np.linalg.eigh(csm)
    return vectors[:, np.argsort(np.abs(values))[: len(values) - num_sources]]


def music(noise: Array, steering: Array) -> Array:
    """Return ``|a|² / |Eᴴ a|²``, which is 1 for a point that lies wholly in the noise subspace E."""
    norms = squared_norms(steering)
    return ratio(norms, np.maximum(squared_norms(steering.conj() @ noise), _LEAST_PROJECTION * norms))
