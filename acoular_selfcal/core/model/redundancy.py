"""The difference co-array: which pairs of channels read the same cross-spectrum from distant sources."""

import numpy as np
from scipy import sparse

from ..arrays import Array
from .manifold import Sensors

# Separations count as equal within this share of the smallest spacing: under 1° at half a wavelength.
_TOLERANCE = 1 / 200


def smallest_spacing(sensors: Sensors) -> float:
    """Return the least distance between two sensors, or 0 if all channels share one place."""
    apart = sensors.distances[sensors.distances > 1e-6 * sensors.aperture]
    return float(apart.min()) if apart.size else 0.0


def _label_rows(rows: Array) -> Array:
    labels = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        values, index = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + index, return_inverse=True)[1]
    return labels


def _in_cells(sensors: Sensors, vectors: Array) -> Array:
    return np.rint(vectors / (_TOLERANCE * smallest_spacing(sensors) or 1.0))


def _separations(positions: Array) -> Array:
    return (positions.T[:, None] - positions.T[None]).reshape(-1, 3)


def difference_coarray(sensors: Sensors) -> tuple[Array, Array]:
    """Return the distinct separations (3, U) of the sensors, and the weight function: how often each occurs (U)."""
    sites = np.unique(_label_rows(_in_cells(sensors, sensors.positions.T)), return_index=True)[1]
    lags = _separations(sensors.positions[:, sites])
    _, first, weights = np.unique(_label_rows(_in_cells(sensors, lags)), return_index=True, return_counts=True)
    return lags[first].T, weights


def channel_kinds(sensors: Sensors) -> Array:
    """Return labels (Q), from 0 up, that are equal for channels with the same directivity."""
    return _label_rows(np.round(np.vstack([sensors.pressure, sensors.axes]).T, 4))


def redundant_groups(sensors: Sensors) -> Array:
    """Return labels (Q, Q) that are equal where two pairs of perfect channels have the same cross-spectrum."""
    kinds = channel_kinds(sensors)
    # Directivities are real, so swapping the kinds of a pair's two channels changes nothing.
    pairs = np.stack([np.minimum.outer(kinds, kinds).ravel(), np.maximum.outer(kinds, kinds).ravel()], axis=1)
    lags = _in_cells(sensors, _separations(sensors.positions))
    return _label_rows(np.hstack([lags, pairs])).reshape(sensors.count, -1)


def redundancy_normal_matrix(groups: Array, weights: Array, sign: int) -> Array:
    """Return the normal matrix (Q, Q) of the fit of ``x[i] + sign * x[j]`` plus one unknown per group to all pairs.

    `weights` (Q, Q) are symmetric. The sign is +1 for log levels and -1 for phases.
    """
    count = len(groups)
    rows, columns = np.indices(groups.shape).reshape(2, -1)
    labels, flat = groups.ravel(), weights.ravel()
    sums = sparse.csr_array((np.r_[flat, sign * flat], (np.r_[labels, labels], np.r_[rows, columns])))
    means = sparse.diags_array(1 / np.maximum(np.bincount(labels, flat), 1e-300)) @ sums
    return 2 * (np.diag(weights.sum(axis=1)) + sign * weights) - (sums.T @ means).toarray()[:count, :count]


def redundancy_rank(sensors: Sensors) -> int:
    """Return how many combinations of the channels' phases follow from redundancy alone: at most Q - 2."""
    normal = redundancy_normal_matrix(redundant_groups(sensors), 1 - np.eye(sensors.count), -1)
    return int(np.sum(np.linalg.eigvalsh(normal) > 1e-7))
