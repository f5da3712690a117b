"""Which part of the joint model's answer to apply, and how far the truth may be from that."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit, stdtrit

from ..arrays import Array, power, ratio
from ..likelihood.lines import COEFFICIENTS, line_powers, line_shapes
from ..likelihood.scene import FLAT, RANGE
from ..likelihood.variance_components import Posterior, joint_reach, most_probable, raised
from ..model import priors
from ..model.powers import square_roots
from .joint import JointModel
from .layout import LINE, PLACE
from .unknowns import (
    FLAW,
    HELD,
    PATTERN,
    SENSOR,
    Component,
)

#: For the error bars, the log spreads of the sensors and the flaws rise by at most this many standard deviations.
_SENSOR_RISE, _FLAW_RISE = 2.2, 1.0
#: But the sensors' spread is raised beyond this many times the usual one, that of worn capsules, by half at most.
_WORN, _BEYOND_WORN = 3.5, 1.5
#: The chance that a stated elevation is given up though it is true.
_FALSE_ALARM = 0.005
#: From so many standard errors on, the takes surely refute sensors without that error.
_BEYOND_DOUBT = 10
#: A plane across the array, with its offset, takes up so many of the delays' degrees of freedom.
_OF_A_PLANE = 4
#: In standard errors: curves have so many values that this much is as sure.
_SURE_CURVE = 5


def line_covariance(model: JointModel, posterior: Posterior, widened: bool = False) -> Array:
    """Return the covariance (Q, 4, 4) of the lines, against the references or else against the channels' mean.

    It is `widened` where so few patterns make up the error that all channels may leave their bars at once.
    """
    scaled = posterior.loadings * posterior.deviations[:, None]
    shared = model.local(scaled)[:, LINE] + model.of_groups(scaled)
    own = posterior.own.swapaxes(1, 2).reshape(model.size, model.width, -1)[:, LINE]
    own = own * model.local(posterior.deviations)[:, LINE, None]
    if model.others.all() and model.blocks == 1:
        shared, own = shared - shared.mean(axis=0), own - own.mean(axis=0)
    elif model.others.all():
        # Against their mean, independent channels have the variance v (1 - 2 / Q) + Σ v / Q².
        of_mean = square_roots((own @ own.swapaxes(1, 2)).sum(axis=0)[None]) / model.size
        shared = np.concatenate([shared - shared.mean(axis=0), of_mean.repeat(model.size, axis=0)], axis=2)
        own = own * np.sqrt(1 - 2 / model.size)
    if widened:
        middle = line_shapes(model.evidence.fit.ramp).mean(axis=0)
        parts, known_from = (middle.real, middle.imag), COEFFICIENTS * (model.size - 1)
        reaches = [joint_reach(part @ shared, power(part @ own).sum(axis=1), known_from) for part in parts]
        shared = shared * np.repeat(reaches, 2)[:, None]
    return own @ own.swapaxes(1, 2) + shared @ shared.swapaxes(1, 2)


def restrained(model: JointModel, posterior: Posterior) -> Posterior:
    """Return the posterior to apply. Correcting too much harms, where correcting too little does not.

    If the larger part of a correction is false, the array ends worse than it began. So that part must refute
    sensors without it: without any errors, without errors of phase, or without delays.
    """
    ramp = model.evidence.fit.ramp
    sizes = line_powers(model.lines(posterior).var(axis=1), ramp)
    chance = line_powers(np.einsum('qkk->k', line_covariance(model, posterior)) / model.size, ramp)
    # One source cannot tell any error from a flaw of its own, so there only the geometry and the patterns compete.
    parts = (SENSOR, SENSOR[2:], SENSOR[3:])[2 * (model.coordinates.holds_speed and not model.patterns) :]
    for part in parts if model.evidence.fit.is_broadband else ():
        if sizes.sum() / 2 < sizes[part].sum() < _BEYOND_DOUBT**2 * chance[part].sum():
            scales = posterior.prior.scales * ~np.isin(posterior.prior.components, part)
            logs = posterior.logs + np.isin(
                np.arange(len(posterior.logs)), [*FLAW[part], *PATTERN[part], Component.POSITION]
            )
            without = most_probable(model.likelihood, replace(posterior.prior, scales=scales), logs)
            if model.allows(without, posterior) or (len(part) == 1 and _are_within_bars(model, posterior, sizes[-1])):
                return without
    return posterior


def _are_within_bars(model: JointModel, posterior: Posterior, size: float) -> bool:
    """Whether delays of this mean square, which sources in several places ask for, are less than their error bars."""
    if model.coordinates.holds_speed:
        return False
    variances = np.einsum('qkk->k', errors(model, posterior, posterior)[0]) / model.size
    return bool(size < line_powers(variances, model.evidence.fit.ramp)[-1])


def share_of_curves(curves: Array, variance: Array, line_power: float) -> Array:
    """Return the share (Q) to apply of (2, F, Q) curves, beside lines with this mean square over channels and bins.

    Sensors that are well matched in their lines are so in their curves. A larger curve is a flaw of the scene, unless
    it is far beyond its errors, as a resonance is.
    """
    powers, chance = (part.sum(axis=0).mean(axis=0) for part in (curves**2, variance))
    return np.where(powers > _SURE_CURVE**2 * chance, 1, ratio(line_power, powers).clip(0, 1))


def on_the_grid(model: JointModel, posterior: Posterior) -> Posterior:
    """Return the posterior with the sources at the elevation of a grid of azimuths, unless the data refute that.

    Sources at one elevation cannot tell it from a tilt of the delays.
    """
    common = posterior.prior.components == Component.COMMON_ELEVATION
    # Its standard error comes from the delays' scatter around a plane.
    limit = stdtrit(max(model.size - _OF_A_PLANE, 1), 1 - _FALSE_ALARM / 2)
    plausible = posterior.standardised[common] ** 2 < limit**2 * (1 - posterior.determined[common])
    if not (plausible & (np.abs(posterior.mean[common]) < priors.ON_THE_GRID)).any():
        return posterior
    prior = replace(posterior.prior, scales=posterior.prior.scales * ~common)
    return most_probable(model.likelihood, prior, posterior.logs)


def as_plane_waves(model: JointModel, posterior: Posterior) -> Posterior:
    """Return the posterior with the sources on a grid of directions at infinity, as far as that is probable.

    A free range takes up the delays' own curvature. But near sources would give the curvature of plane waves only by a
    rare chance. The odds are the posterior's density there over the prior's (Savage and Dickey; Dickey 1971).
    """
    ranged = model.coordinates.kinds == RANGE
    if not (model.space.frees_range and ranged.any()):
        return posterior
    # The mean curvature in units of the usual one, less 1: plane waves have -1.
    weights = np.zeros(len(posterior.mean))
    weights[model.move_columns] = model.coordinates.mixing[ranged].mean(axis=0)
    weights *= posterior.deviations
    covariances = posterior.loadings @ (weights @ posterior.loadings)
    gap, variance, before = -1 - weights @ posterior.standardised, weights @ covariances, weights @ weights
    odds = (1 / before - gap**2 / variance + np.log(before / variance)) / 2 + logit(priors.DISTANT)
    return posterior.shifted(expit(odds) * gap / variance * covariances)


def errors(model: JointModel, posterior: Posterior, applied: Posterior) -> tuple[Array, Array, float]:
    """Return the covariance (Q, 4, 4) of the lines, and the errors of displacements (3, Q) and log slowness.

    A few channels leave the spreads uncertain, and an error such as a tilt then leaves its bars in all channels
    at once. So the errors are those of the widest spreads that the data allow.
    """
    logs = posterior.logs.copy()
    ceiling = np.maximum(logs + np.log(_BEYOND_WORN), model.prior.centres + np.log(_WORN))
    logs[SENSOR] = np.minimum(raised(posterior, _SENSOR_RISE), ceiling)[SENSOR]
    flaws = [*FLAW, *PATTERN, Component.POSITION]
    logs[flaws] = raised(posterior, _FLAW_RISE)[flaws]
    if (moved := model.space.displacements) is not None:
        logs[FLAW] = np.log(np.hypot(np.exp(logs[FLAW]), model.coordinates.ripple * np.sqrt(np.mean(moved**2))))
    if model.coordinates.holds_speed and model.space.manifold.far_field:
        logs[Component.CURVATURE] = np.log(priors.CURVATURE.rms)
    logs[Component.SPEED] -= np.log(HELD) * model.coordinates.holds_speed
    wide = posterior.with_spreads(logs)
    # Whichever the truth is, it must lie within two standard errors: another elevation than the grid's, delays that
    # were left alone, and a trend that all sources share and that is yet the sensors'.
    shifts = (model.lines(wide) - model.lines(posterior)).T, (model.lines(posterior) - model.lines(applied)).T / 2
    trend = (model.trends.effects @ posterior.mean[model.trend_columns]).mean(axis=2) / 2
    shifts = tuple(shift - shift.mean(axis=0) * model.others.all() for shift in shifts)
    unseen = np.einsum('qkc,qc->qk', model.effects[:, :, 0, PLACE], model.local(applied.mean)[:, PLACE]) / 2
    doubts = np.stack([*shifts, unseen * model.doubts_positions, trend, *_if_raised(model)], axis=2)
    covariance = line_covariance(model, wide, widened=True) + doubts @ doubts.swapaxes(1, 2)
    if model.patterns is not None:
        # What a room or a pattern does to the level along one axis, it does to all sensors alike.
        alike = np.unique(model.sensors.kinds[model.sensors.axes.any(axis=0)])[:, None] == model.sensors.kinds
        alike = alike - alike.mean(axis=1, keepdims=True) * model.others.all()
        covariance[:, 0, 0] += (alike**2).sum(axis=0) * (priors.PATTERN.usual * model.evidence.flawed) ** 2
    if model.blocks > 1 and all(model.evidence.fit.scenes[index].correlated for index in model.paths):
        # Channels that are taken one by one do not show that another mix of the sources would mimic a trend.
        covariance += np.diag([1, 0, 1, 0]) * priors.MIMICKED_BY_POWERS**2
    # The search gives an extended source the place that needs least correction, and so misses the sensors' own trend.
    covariance[:, -1, -1] += (model.open_modes**2).sum(axis=1) * model.lines(applied)[-1].var() / model.size

    unit = model.coordinates.mixing[0, 0]
    logs[Component.SPEED] = max(logs[Component.SPEED], np.log(priors.SPEED_TOLERANCE / (unit or 1)))
    slowness = _errors(posterior.with_spreads(logs), applied)[model.move_columns][0] * unit
    return covariance, model.displacements(_errors(wide, applied)), slowness


def _if_raised(model: JointModel) -> list[Array]:
    """Return the lines (Q, 4) that sources leave in the gains if they are a little off the plane of the velocity axes.

    An elevation ε acts by its cosine, which no linear model has at 0°, so no tolerance on the directions can hold it.
    It lowers the velocity, and shortens a stated source's delays by ``ε² / 2``. Those of several add up by chance.
    """
    fit, axes = model.evidence.fit, model.sensors.axes
    if model.patterns is None or np.linalg.matrix_rank(axes, FLAT) == 3:
        return []
    times = model.space.straight_times(np.hstack([scene.positions[:, : scene.num_known] for scene in fit.scenes]))
    top = 2 * np.pi * fit.bands[0].problem.frequencies[-1]
    phases = top / 2 * np.linalg.norm(times - times.mean(axis=0), axis=1) / max(times.shape[1], 1)
    level, *_, delay = priors.ON_THE_GRID**2 * np.eye(COEFFICIENTS)
    return [np.outer(axes.any(axis=0), level), np.outer(phases, delay)]


def axis_errors(model: JointModel, posterior: Posterior) -> Array:
    """Return the standard error (Q) of the angle by which each velocity axis is turned, 0 for a microphone."""
    axes = model.sensors.axes.T
    pivots = np.cross(np.cross(axes, posterior.mean[model.turn_columns]), axes)
    loadings = posterior.loadings[model.turn_columns] * posterior.deviations[model.turn_columns, None]
    return ratio(np.linalg.norm(pivots[:, None] @ loadings, axis=(1, 2)), np.linalg.norm(pivots, axis=1))


def _errors(wide: Posterior, applied: Posterior) -> Array:
    """Return the RMS error of each applied value, if the `wide` posterior is the true one."""
    return np.sqrt(wide.variances + (wide.mean - applied.mean) ** 2)
