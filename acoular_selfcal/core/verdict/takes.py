"""Name the channels whose level changes from one take to the next. No single gain is right for those."""

import numpy as np

from ..arrays import DB_PER_NEPER, Array, diagonals, power, ratio
from ..batches import batches
from ..findings import Finding
from ..fit.state import Fit

#: In nepers, 1 dB: a smaller change stays within the error bars, which it widens.
_LEAST_CHANGE = 0.115
#: A change stands out at so many times the median one. Between two takes, that is 5.4 standard deviations.
_STANDS_OUT = 8
#: A velocity channel's level counts in the takes in which it hears this share of the loudest channel's sound.
_AUDIBLE = 0.3
_QUARTILES = (0.25, 0.5, 0.75)


def changed_channels(fit: Fit) -> dict[int, Finding]:
    """Return the channels on whose level the takes disagree far more than on that of the others."""
    takes = [index for index, scene in enumerate(fit.scenes) if scene.count and fit.bands[index].averages.any()]
    if len(takes) < 2 or not fit.is_broadband:
        return {}
    low, middle, high, heard = np.array([_levels(fit, index) for index in takes]).swapaxes(0, 1)
    in_both = np.minimum(heard[:, None], heard)
    weights = in_both * (in_both > _AUDIBLE)
    typical = np.median(((middle[:, None] - middle) * weights).max(axis=(0, 1)))
    # A reflection can favour one channel too, but not alike in nearly all bins.
    changes, named = ((low[:, None] - high) * weights).reshape(-1, heard.shape[1]), {}
    for channel in np.flatnonzero(changes.max(axis=0) > max(_LEAST_CHANGE, _STANDS_OUT * typical)):
        louder, quieter = divmod(int(changes[:, channel].argmax()), len(takes))
        size = DB_PER_NEPER * (low[louder, channel] - high[quieter, channel])
        named[int(channel)] = Finding(
            'disturbance',
            f'against the other channels, it is at least {size:.1f} dB louder in take {{take:{takes[louder]}}} than in '
            f'take {{take:{takes[quieter]}}}. Keep all gains as they are between takes, and each sensor uncovered.',
        )
    return named


def _levels(fit: Fit, index: int) -> Array:
    """Return the quartiles over the bins of what a take adds to the log levels, and the share that each hears, (4, Q).

    The level is ``log(|mᴴ r| / mᴴ m)`` for a channel's rows of the modelled and the measured coherences.
    """
    band, levels, heard = fit.bands[index], [], []
    for rows in batches(np.arange(len(fit.logs)), fit.logs.shape[1] ** 2):
        model = fit.model(index, rows, fit.assessments[index].field)
        scale, used = band.levels[rows] ** -0.5, band.averages[rows] > 0
        scale = scale[:, None] * (1 - np.eye(model.size))
        modelled, measured = model.matrix * scale, model.csm * scale
        levels.append(ratio(np.abs(np.vecdot(modelled, measured)), power(modelled).sum(axis=2))[used])
        sound = (diagonals(model.matrix) - model.field.noise) / power(np.exp(fit.logs[rows]))
        heard.append(sound[used] / band.problem.manifold.sensors.sensitivity**2)
    logs, sound = np.log(np.quantile(np.vstack(levels), _QUARTILES, axis=0) + np.finfo(float).tiny), np.vstack(heard)
    shares = np.median(ratio(sound, sound.max(axis=1, keepdims=True)), axis=0)
    return np.vstack([logs - np.median(logs[1]), np.sqrt(shares.clip(0))])
