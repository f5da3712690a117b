"""Turn a correction into the estimate that every estimator returns."""

import numpy as np

from ..arrays import diagonals
from ..problem import Estimate
from .correction import Correction
from .misfit import misfit_of


def estimate_of(correction: Correction) -> Estimate:
    """Return the gains, with any converter delays put back, and the scene and the geometry that go with them."""
    fit, readings, (level, phase) = correction.fit, correction.readings, correction.logs
    space = fit.bands[0].space
    points, inverse_ranges = space.located(np.hstack([scene.positions for scene in fit.scenes]))
    # The powers were fitted with another common factor in the gains.
    rescale = np.exp(2 * np.median(readings.logs.real - level, axis=1, keepdims=True))
    if (delays := fit.bands[0].problem.removed_delays) is not None:
        phase = phase - 2 * np.pi * np.outer(fit.bands[0].problem.frequencies, delays)
    misfit, speed = misfit_of(fit, fit.fields), space.manifold.speed_of_sound / fit.slowness
    with np.errstate(divide='ignore'):
        ranges = 1 / np.abs(inverse_ranges.clip(0))
    return Estimate(
        gains=np.exp(level + 1j * phase),
        phases=phase,
        solved=readings.precision.max(axis=1) > 0,
        source_positions=points,
        source_powers=np.hstack([diagonals(field.powers) for field in fit.fields]) * rescale,
        source_takes=np.repeat(np.arange(len(fit.scenes)), [scene.count for scene in fit.scenes]),
        source_ranges=ranges if space.manifold.far_field else None,
        std_level=np.sqrt(correction.variance[0]),
        std_phase=np.sqrt(correction.variance[1]),
        noise_powers=fit.fields[0].noise * np.exp(-2 * level),
        displacements=space.displacements,
        displacement_std=correction.displacement_std,
        axes=None if space.turns is None else space.turned_axes,
        axis_std=correction.axis_std,
        speed_of_sound=speed,
        speed_of_sound_std=speed * correction.slowness_std,
        misfits=(misfit.per_bin, misfit.per_channel),
        diagnostics={
            'diffuse_power': fit.fields[0].diffuse * rescale[:, 0],
            'excess_misfit': readings.misfit.max(axis=0),
        },
    )
