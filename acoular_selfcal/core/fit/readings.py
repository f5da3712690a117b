"""Measure the gains in every bin, with the scenes held."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, adjoint, applied_to, diagonals, ratio
from ..likelihood.assessment import assess
from ..model.covariance import Field
from ..model.information import Information, as_complex, as_real, summed
from .refinement import LONGEST_GAIN_STEP
from .state import Fit, without_channels

#: How far, in nepers and radians, a bin's gains may stray from those of the band.
_TIE = 0.3
_MOST_STEPS = 6
#: The tie is undone as if a bin had at least this share of its precision, which keeps that step within 4.3 times.
_LEAST_RELEASE = 0.3
#: Sources whose powers add up to this many times what the array hears of them cancel by more than a notch does.
_CANCELLING = 2.0
#: A bin says nothing of a gain that it leaves uncertain by over 10 nepers or radians.
_LEAST_PRECISION = 1e-2


@dataclass(frozen=True, eq=False)
class Readings:
    """What each bin says of the gains, by itself."""

    #: Log gains, complex (F, Q); and the precision of their levels and phases, real (F, 2Q), 0 where there is none.
    logs: Array
    precision: Array
    #: Each take's powers, and its misfit (T, F).
    fields: tuple[Field, ...]
    misfit: Array
    #: The score that each take has left at the readings, and its variance, (T, F, 2Q).
    pulls: Array
    curvatures: Array

    @property
    def has_witnesses(self) -> bool:
        """Whether several takes hold sound in most bins, so that they check each other."""
        return bool(np.median(self.curvatures.any(axis=2).sum(axis=0)) > 1)


def read_gains(fit: Fit) -> Readings:
    """Measure the gains in every bin of the fit, with the scenes held.

    Over a band, each bin takes one scoring step from the fit's gains. That is linear in the data, so the ripple of a
    reflection averages out, whereas a bin's own optimum could be anywhere.
    """
    logs, fields, tie = fit.logs, list(fit.fields), _TIE**-2
    misfit = np.ones((len(fit.bands), len(logs)))
    for _ in range(1 if fit.is_broadband else _MOST_STEPS):
        parts = []
        for index, (band, scene) in enumerate(zip(fit.bands, fit.scenes, strict=True)):
            found = assess(
                band, scene, logs, fields[index], slowness=fit.slowness, steps=fit.unsettled, stiff=fit.is_broadband
            )
            fields[index], misfit[index] = found.field, found.misfit
            parts.append(found.information.weighted(band.weights(found.misfit) * linear_share(fit, index, found.field)))
        total = without_channels(summed(parts), fit.held)
        step, precision = _gain_step(total, as_real(logs - fit.logs), tie, bool(fit.held))
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_GAIN_STEP, 1)
        logs = logs + as_complex(step)
        if (step**2 * precision).max() < 1:
            break
    # Undo the tie's pull, or a bin that knows nothing would seem to confirm the band.
    released = as_real(logs - fit.logs) * (1 + tie / np.maximum(precision, _LEAST_RELEASE * tie))
    if total.gains.ndim == 3:
        curvatures = np.array([np.einsum('fii->fi', part.gains).clip(0) for part in parts])
        pulls = np.array([part.gain_score - applied_to(part.gains, step) for part in parts])
    else:
        curvatures = np.array([part.gains for part in parts])
        pulls = np.array([part.gain_score for part in parts])
    return Readings(fit.logs + as_complex(released), precision, tuple(fields), misfit, pulls, curvatures)


def linear_share(fit: Fit, index: int, field: Field) -> Array:
    """Return the share (F) of a take's information that holds beyond the smallest step.

    Correlated sources that the array cannot resolve mimic errors of the gains by growing huge and cancelling.
    Then any flaw of their paths counts by the sum of their powers, and not by what is heard of them.
    """
    band, scene = fit.bands[index], fit.scenes[index]
    if not (scene.correlated and fit.is_broadband):
        return np.ones(len(band.bins))
    steering = band.space.steering(band.frequencies * fit.slowness, scene.positions)
    gram = adjoint(steering) @ steering
    apart, together = np.vecdot(diagonals(gram), diagonals(field.powers)), diagonals(gram @ field.powers).sum(axis=1)
    return np.where(apart > _CANCELLING * together, ratio(_CANCELLING * together, apart), 1)


def _gain_step(information: Information, deviation: Array, tie: float, has_references: bool) -> tuple[Array, Array]:
    """Return the step (F, 2Q) of the loosely tied gains, and the precision that each has from the data alone.

    The step is ``(H + t I)⁻¹ (s - t d)`` for the tie t and the deviation d, and the precision is
    ``1 / diag(H + t I)⁻¹ - t``.
    """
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
        step, precision = applied_to(covariance, pull), 1 / np.einsum('fii->fi', covariance) - tie
    return step, np.where(precision > _LEAST_PRECISION, precision, 0)
