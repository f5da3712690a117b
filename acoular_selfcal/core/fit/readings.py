"""Measure the gains in every bin, with the scenes held."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, ratio
from ..model.covariance import Field
from ..model.information import Information, as_complex, as_real, summed
from .anchors import BROADBAND
from .assessment import assess
from .band import in_bins
from .scene import COMPACT
from .state import Fit, on_lines, without_channels

#: How far, in nepers and radians, a bin's gains may stray from those of the band: if the model holds, and if not.
_LOOSE_TIE, _TIGHT_TIE = 0.3, 0.1


@dataclass(frozen=True, eq=False)
class Readings:
    """What each bin says of the gains, by itself."""

    #: Log gains, complex (F, Q); and the precision of their levels and phases, real (F, 2Q), 0 where there is none.
    logs: Array
    precision: Array
    #: Each take's powers, and its misfit (T, F).
    fields: tuple[Field, ...]
    misfit: Array
    #: The log gains that the bins started from.
    start: Array


def takes_single_steps(fit: Fit) -> bool:
    """Whether a bin's own optimum could be anywhere: the model is flawed, or so rich that it leaves the gains loose."""
    loose = any(
        scene.correlated or scene.diffuse or scene.count > min(COMPACT, fit.logs.shape[1] / 3) for scene in fit.scenes
    )
    return len(fit.bands[0].problem.frequencies) >= BROADBAND and (loose or fit.is_flawed())


def read_gains(fit: Fit, centre: Array | None = None) -> Readings:
    """Measure the gains in every bin, with the scenes held, starting from the (F, Q) log gains or the fit's own.

    A bin that `takes_single_steps` goes no further than one from the start.
    """
    problem = fit.bands[0].problem
    cautious, flawed = takes_single_steps(fit), fit.is_flawed()
    tie = (_TIGHT_TIE if cautious else _LOOSE_TIE) ** -2
    fit = in_bins(fit, np.arange(len(problem.frequencies)))
    if centre is None:
        centre = on_lines(fit.lines, fit.ramp) if cautious and flawed else fit.logs
    logs, readings, precision = centre.copy(), centre.copy(), np.zeros((len(centre), 2 * centre.shape[1]))
    misfit = np.ones((len(fit.bands), len(logs)))
    open_bins = np.arange(len(logs))
    for sweep in problem.progress(range(1 if cautious else 6), 'Fitting the gains'):
        if not len(open_bins):
            continue
        parts = []
        for index, (whole, scene, field) in enumerate(zip(fit.bands, fit.scenes, fit.fields, strict=True)):
            band = replace(whole, bins=open_bins)
            found = assess(band, scene, logs[open_bins], field[open_bins], slowness=fit.slowness, steps=1 + (not sweep))
            field[open_bins], misfit[index, open_bins] = found.field, found.misfit
            parts.append(found.information.weighted(band.weights(found.misfit)))
        total = without_channels(summed(parts), fit.held)
        step, own = _gain_step(total, as_real(logs - centre)[open_bins], tie, bool(fit.held))
        # Undo the tie's pull, or a bin that knows nothing would seem to confirm the band.
        release = 1 + tie / np.maximum(own, 0.3 * _LOOSE_TIE**-2)
        if cautious:
            readings[open_bins] = centre + _as_log_step(step * release)
        else:
            logs[open_bins] += _as_log_step(step)
            pulled = as_real(logs - centre)[open_bins] * (release - 1)
            readings[open_bins] = logs[open_bins] + as_complex(pulled.clip(-_LOOSE_TIE, _LOOSE_TIE))
        precision[open_bins] = own
        # What a step leaves undone is of the order of its square, times how far the powers were off.
        unfinished = np.abs(step) * (np.abs(step) + 0.05) * np.sqrt(own)
        open_bins = open_bins[(np.sqrt(np.mean(unfinished**2, axis=1)) > 0.15) | (unfinished.max(axis=1) > 0.6)]
    if not cautious and len(open_bins) < len(logs) / 4:
        precision[open_bins] = 0  # Still on the move: these bins have found no optimum.
    return Readings(readings, precision, fit.fields, misfit, centre)


def _gain_step(information: Information, deviation: Array, tie: float, has_references: bool) -> tuple[Array, Array]:
    """Return the step (F, 2Q) of the loosely tied gains, and the precision that each has from the data alone."""
    curvature = information.gains
    pull = information.gain_score - tie * deviation
    if curvature.ndim == 2:
        step, precision = pull / (curvature + tie), curvature
    else:
        size = curvature.shape[1] // 2
        if not has_references:
            # Fix the free common factor such that each variance is that of the channel alone.
            own = np.einsum('fii->fi', curvature).clip(0) * size / (size - 1)
            curvature = curvature.copy()
            for part in (slice(0, size), slice(size, None)):
                share = ratio(own[:, part], own[:, part].sum(axis=1, keepdims=True))
                curvature[:, part, part] += own[:, part, None] * share[:, None]
        covariance = np.linalg.inv(curvature + tie * np.eye(2 * size))
        step, precision = (covariance @ pull[..., None])[..., 0], 1 / np.einsum('fii->fi', covariance) - tie
    return step, np.where(precision > 1e-2, precision, 0)


def _as_log_step(step: Array) -> Array:
    """Scoring gives the relative change of the gain itself, which its logarithm follows only while it is small."""
    factor = 1 + as_complex(step)
    return np.log(np.abs(factor).clip(0.4, 2.5)) + 1j * np.angle(factor)
