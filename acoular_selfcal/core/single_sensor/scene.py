"""What the fit says of the sources, and how much it leaves unexplained."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, diagonals, power, ratio, remove_gains
from ..model.powers import nonnegative_step
from ..problem import Estimate, Problem
from ..residuals import left_by
from .dominant import bearings, dominant
from .fit import Fit, transfer
from .grouping import MIXED
from .looks import Look

#: In metres: a source without a near field is put this far away.
_FARTHEST = 100.0
#: As a share of the Gram matrix's diagonal: shares the power out evenly where sources cannot be told apart.
_RIDGE = 1e-6


def with_scene(estimate: Estimate, problem: Problem, fit: Fit, groups: list[list[Look]]) -> Estimate:
    """Return the estimate with its sources and their powers. `groups` are the looks that each of the fit's joins."""
    sources = _sources(problem, fit, groups)
    takes, points, nearness = (np.array(part) for part in zip(*sources, strict=True))
    ranges = 1 / np.maximum(nearness, 1 / _FARTHEST) if problem.manifold.far_field else None
    estimate = replace(estimate, source_positions=points.T, source_takes=takes, source_ranges=ranges)
    powers = [_fitted_powers(estimate, problem, number) for number in range(len(problem.takes))]
    return replace(
        estimate,
        source_powers=np.hstack([own[:, :-2] for own in powers]),
        noise_powers=np.outer(powers[0][:, -1], np.ones(fit.model.sensor.count)),
        diagnostics={'diffuse_power': powers[0][:, -2], 'excess_misfit': _excess(fit)},
    )


def _sources(problem: Problem, fit: Fit, groups: list[list[Look]]) -> list[tuple[int, Array, float]]:
    """Return each source's take, place and nearness: in each take the stated ones, and then those that were found."""
    sensor, bands = fit.model.sensor, fit.model.bands
    found, of_stated = [], {}
    for number, (group, gains) in enumerate(zip(groups, transfer(fit.model, fit.gross, fit.state), strict=True)):
        heard, nearness = bearings(dominant(group, sensor, bands, gains), bands, sensor), fit.state.nearness[number]
        directions = sensor.directions(heard.vectors) if len(group) > 1 else fit.state.directions[[number]]
        for look, direction, mixture in zip(group, directions, heard.mixture, strict=True):
            take = look.takes[0]
            if look.stated is not None:
                of_stated[take, *look.stated] = nearness
            elif mixture < MIXED or not problem.takes[take].known_sources.size:
                place = sensor.manifold.sensors.positions[:, 0] + direction / max(nearness, 1 / _FARTHEST)
                found.append((take, direction if sensor.manifold.far_field else place, nearness))
    stated = [
        (number, point, of_stated.get((number, *point), sensor.usual_nearness))
        for number, take in enumerate(problem.takes)
        for point in take.known_sources.T
    ]
    return sorted(stated + found, key=lambda source: source[0])


def _fitted_powers(estimate: Estimate, problem: Problem, take: int) -> Array:
    """Return the powers (F, N + 2) of a take's sources, a diffuse field and noise, by non-negative least squares.

    Unlike in an array the diagonal must count: at one point a diffuse field has no cross-spectra, and nor has a source
    on an axis with the other axes.
    """
    csm = remove_gains(problem.takes[take].csm, estimate.gains)
    waves, coherence = estimate.steering(problem.manifold, problem.frequencies, take), problem.manifold.coherence
    others = np.stack([coherence(problem.frequencies), np.broadcast_to(np.eye(csm.shape[1]), csm.shape)], axis=1)
    atoms = np.concatenate([waves[..., None] * waves.conj()[:, :, None], others], axis=1)
    atoms = atoms.reshape(*atoms.shape[:2], -1)
    gram = (atoms.conj() @ atoms.swapaxes(1, 2)).real * (1 + _RIDGE * np.eye(atoms.shape[1]))
    return nonnegative_step(gram, np.vecdot(atoms, csm.reshape(len(csm), 1, -1)).real, np.zeros(gram.shape[:2]))


def _excess(fit: Fit) -> Array:
    """Return in each bin the mean squared error with which the other bands predict its own, over the expected one."""
    regression, count = fit.regression, fit.model.sensor.count - 1
    squares = ratio(regression.alpha**2, np.einsum('prkk->prk', regression.blocks)).sum(axis=(0, 1))
    return ratio(squares, 2 * count * (fit.found.averages > 0).sum(axis=0))[fit.model.bands.labels]


def misfits_of(fit: Fit, gains: Array) -> tuple[Array, Array]:
    """Return the share of the looks' squared cross-spectra that neither their sources nor sampling explain.

    As in `fit.misfit`, it is without the (F, Q) gains and with them, per bin (2, F) and per channel (2, Q). All
    channels share one scale, since a coherence would magnify the flaws of a channel that lies across the sound.
    """
    sensor, frequencies = fit.model.sensor, fit.model.bands.frequencies
    waves = sensor.pattern(fit.state.directions)[:, None] * sensor.near_field(frequencies, fit.state.nearness)
    left, total = np.zeros((2, *gains.shape)), np.zeros(gains.shape)
    for look, plain in zip(fit.looks, waves, strict=True):
        levels = diagonals(look.csm) / power(gains)
        levels = ratio(levels, levels.sum(axis=1, keepdims=True)) * (look.averages > 0)[:, None]
        scale = np.sqrt(ratio(levels, diagonals(look.csm)))
        scale = scale[:, :, None] * scale[:, None] * (1 - np.eye(sensor.count))
        measured = look.csm * scale
        squares = power(measured)
        chance = ratio(levels[:, :, None] * levels[:, None] * (scale > 0) - squares, look.averages[:, None, None])
        lengths = squares.sum(axis=2)
        for own, wave in zip(left, (plain, plain * gains), strict=True):
            model = wave[:, :, None] * wave.conj()[:, None] * scale
            sums = (np.vecdot(*pair).real for pair in ((measured, model), (model, model)))
            own += left_by(lengths, *sums) - chance.sum(axis=2)
        total += lengths
    per_bin = np.where(total.any(axis=1), ratio(left.sum(axis=2), total.sum(axis=1)), 1)
    return per_bin.clip(0, 1), ratio(left.sum(axis=1), total.sum(axis=0)).clip(0, 1)
