"""Recognise recorders whose clocks drift apart: their channels lose coherence with each other, but not within."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, adjoint, diagonals, power, ratio
from ..batches import batches
from ..fit.anchors import BROADBAND
from ..fit.state import Fit
from ..problem import Take
from ..screening.clocks import clock_drift

#: A drift of this many samples over a take costs at most 5 % of the squared coherence, at half the sample rate.
_HARMLESS = 0.25


def unsynchronised_groups(fit: Fit) -> list[Array]:
    """Return the blocks of channels that seem to come from different recorders, if there are any."""
    sensors = fit.bands[0].problem.manifold.sensors
    if len(fit.bands[0].problem.frequencies) < BROADBAND or sensors.count < 6:
        return []
    size = sensors.count
    # Near neighbours are more coherent in any real sound field.
    nearness = [
        _without_channel_effects(np.exp(-sensors.distances / (share * sensors.aperture + 1e-9)))
        for share in (0.05, 0.2, 0.8)
    ]
    nearness_basis = np.linalg.qr(np.reshape(nearness, (3, -1)).T)[0]

    def structure(values: Array) -> Array:
        flat = _without_channel_effects(values).ravel()
        return flat - nearness_basis @ (flat @ nearness_basis)

    for index in range(len(fit.bands)):
        plain, modelled = (
            structure(_logarithm(values)) for values in (_coherence(fit, index), _against_model(fit, index))
        )
        best, chosen = 0.3, None
        for labels in _layouts(plain.reshape(size, size)) + _layouts(modelled.reshape(size, size)):
            same = structure((labels[:, None] == labels).astype(float))
            losses = ratio(np.array([plain @ same, modelled @ same]), same @ same)
            explained = float(
                np.max(losses**2 * (same @ same) * ratio(1.0, np.array([plain @ plain, modelled @ modelled])))
            )
            beyond_chance = explained * (size * (size - 3) / 2 - 3) > 60 * (1 - explained)
            if losses.min() > 0.03 and explained > best and beyond_chance:
                best, chosen = explained, labels
        groups = [] if chosen is None else [np.flatnonzero(chosen == label) for label in np.unique(chosen)]
        if groups and _may_drift(fit.bands[0].problem.takes[index], groups):
            return groups
    return []


def _may_drift(take: Take, groups: list[Array]) -> bool:
    """An echo lowers the coherence between groups too. Where there are samples, they must show the drift."""
    if take.samples is None:
        return True
    return bool(np.abs(clock_drift(take.samples, take.num_samples, np.array([g[0] for g in groups]))).max() > _HARMLESS)


def _layouts(structure: Array) -> list[Array]:
    """Return ways to share the channels among recorders: equal blocks, in turns, or the likeliest single cut."""
    size = len(structure)
    numbers, cuts = np.arange(size), np.arange(2, size - 1)
    within = np.diag(structure.cumsum(axis=0).cumsum(axis=1))[cuts - 1]
    cut = cuts[np.argmax(within / (cuts * (size - cuts)))]
    return [numbers >= cut, numbers % 2, *(numbers // block for block in (2, 4, 8, 16, 32, 64) if 2 * block < size)]


def _coherence(fit: Fit, index: int) -> Array:
    """Sum the squared coherence over the upper half of the band, where the sources' interference averages out."""
    size, count = fit.logs.shape[1], len(fit.bands[0].problem.frequencies)
    bins = np.unique(np.linspace(count // 2, count - 1, int(np.clip(2**21 // size**2, 16, 256))).astype(int))
    upper, total = replace(fit.bands[index], bins=bins), np.zeros((size, size))
    for rows in batches(np.arange(len(bins)), size**2):
        squared = power(upper.csm(rows)) / (upper.levels[rows, :, None] * upper.levels[rows, None])
        total += (squared - ratio(1.0, upper.averages[rows, None, None])).sum(axis=0)
    return total


def _against_model(fit: Fit, index: int) -> Array:
    """Return the squared coherence over that which the sources alone would give."""
    band, scene, size = fit.bands[index], fit.scenes[index], fit.logs.shape[1]
    measured, expected = np.zeros((2, size, size))
    heard = np.flatnonzero(band.averages > 0)
    for rows in batches(heard[len(heard) // 3 :], size**2) if len(heard) else []:
        steering = band.space.steering(band.frequencies[rows] * fit.slowness, scene.positions)
        sound = steering @ fit.assessments[index].field.powers[rows] @ adjoint(steering)
        expected += ratio(power(sound), diagonals(sound)[:, :, None] * diagonals(sound)[:, None]).sum(axis=0)
        squared = power(band.csm(rows)) / (band.levels[rows, :, None] * band.levels[rows, None])
        measured += (squared - 1 / band.averages[rows, None, None]).sum(axis=0)
    return ratio(measured, expected)


def _logarithm(values: Array) -> Array:
    return np.log(np.maximum(values, 0.05 * np.quantile(values, 0.9)).clip(1e-300))


def _without_channel_effects(values: Array) -> Array:
    """Remove from a symmetric matrix what is a sum of one number per channel; the diagonal does not count."""
    size = len(values)
    hollow = values * (1 - np.eye(size))
    effects = (hollow.sum(axis=1) - hollow.sum() / (2 * (size - 1))) / (size - 2)
    return (hollow - effects[:, None] - effects) * (1 - np.eye(size))
