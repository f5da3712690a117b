"""What is in doubt is not applied."""

from dataclasses import replace

import numpy as np

from .arrays import DB_PER_NEPER, Array
from .findings import Finding
from .problem import Estimate, Problem, no_estimate

#: Errors in nepers and radians: of a channel about which nothing is known, and of a calibration that is of no use.
NO_IDEA = (10 / DB_PER_NEPER, np.pi / np.sqrt(3))
_USELESS = (1.5 / DB_PER_NEPER, np.radians(12))
#: A recording has taught nothing if it corrects nothing, and its errors are still those of ordinary sensors.
_ORDINARY = (0.3 / DB_PER_NEPER, np.radians(2))
#: A correction counts as nothing if its errors are this many times as large, and as gross if it is so many times them.
_WITHIN = 1.5
#: The error of a delay grows with frequency, so a calibration is judged by this share of its bins, the best ones.
_BEST_BINS = 0.25
#: The doubts that concern the phases alone.
_OF_PHASES = ('too_uncertain', 'flow', 'wrong_geometry', 'array_too_small')
#: In metres: the distance of a source that is near a small array.
_NEAR = 1.0
#: Levels are kept if they are this many times their errors.
_SOUND = 3.0


def too_uncertain(logs: Array, errors: Array) -> Finding | None:
    """Return a doubt if the (2, F, Q) errors are large, also against the complex (F, Q) log gains themselves."""
    if not logs.size:
        return None
    typical = np.minimum(np.quantile(np.median(errors, axis=2), _BEST_BINS, axis=1), NO_IDEA)
    sizes = np.array([part.std(axis=1).mean() for part in (logs.real, logs.imag)])
    bars = f'{DB_PER_NEPER * typical[0]:.1f} dB and {np.degrees(typical[1]):.0f}°'
    remedy = 'Record for longer, with a louder source, or with sources in more places.'
    if (typical > np.maximum(_ORDINARY, _WITHIN * sizes)).all():
        return Finding('nothing_learned', f'Nothing was learned: the gains stay uncertain by {bars}. {remedy}')
    # Where neither levels nor phases are of use, only a gross error is worth correcting.
    margin = _WITHIN if (typical > _USELESS).all() else 1
    if (typical > _USELESS).any() and margin * np.hypot(*typical) > np.hypot(*sizes):
        return Finding('too_uncertain', f'The gains are uncertain by {bars}, too much for this correction. {remedy}')
    return None


def untouched(problem: Problem, doubt: Finding, misfits: tuple[Array, Array] | None = None) -> Estimate:
    """Return the answer that corrects nothing, and says so."""
    return replace(no_estimate(problem, replace(doubt, text=f'{doubt.text} Nothing is corrected.')), misfits=misfits)


def withheld(problem: Problem, estimate: Estimate, doubt: Finding) -> Estimate:
    """Return the levels alone, if the doubt leaves them sound and they stand far out of their errors, or nothing."""
    levels, positions = np.log(np.abs(estimate.gains)), problem.manifold.sensors.positions
    # With the phases in doubt, so are the sources' places, and with them the fall of level across the array.
    radius = np.sqrt(positions.var(axis=1).sum())
    errors = np.hypot(np.asarray(estimate.std_level), radius / np.hypot(_NEAR, 3 * radius))
    if doubt.code not in _OF_PHASES or np.median(levels.std(axis=1)) < _SOUND * np.median(errors):
        return untouched(problem, doubt, estimate.misfits)
    return replace(
        estimate,
        gains=np.exp(levels).astype(complex),
        phases=np.zeros(levels.shape),
        std_level=errors,
        std_phase=np.full(levels.shape, NO_IDEA[1]),
        displacements=None,
        axes=None,
        speed_of_sound=None,
        speed_of_sound_std=0.0,
        doubts=(replace(doubt, text=f'{doubt.text} Only the levels are corrected.'),),
        notes=(),
    )
