"""Choose the complex factor per bin that no recording can determine, and describe gains in plain units."""

import numpy as np

from .arrays import OUTLIER, Array, ratio, robust_variance, wrap
from .limits import BROADBAND

#: Deviations in nepers or radians below which no channel counts as an outlier.
_ORDINARY = 0.25
#: Without a band, phases follow a line only if they scatter about it by less than so many radians.
_STRAIGHT = 0.3
#: A channel is inverted if its phase at 0 Hz is beyond 120°.
_INVERTED = -0.5


def unwrapped_logs(gains: Array) -> Array:
    """Return the logarithm of the (F, Q) gains, with phases that are continuous relative to a typical channel."""
    unit = gains / np.abs(gains)
    typical = np.argmax((unit.conj() * unit.sum(axis=1, keepdims=True)).real.sum(axis=0))
    phases = np.unwrap(np.angle(unit * unit[:, [typical]].conj()), axis=0)
    centre = np.angle(np.exp(1j * phases[0]).sum())
    return np.log(np.abs(gains)) + 1j * (phases - phases[0] + wrap(phases[0] - centre))


def ordinary_channels(values: Array, tolerated: float = 0.0) -> Array:
    """Mark the columns of the real (F, Q) values that are no outliers. One choice serves all bins."""
    deviation = np.sqrt(np.mean((values - np.median(values, axis=1, keepdims=True)) ** 2, axis=0))
    return deviation <= max(OUTLIER * np.sqrt(robust_variance(deviation)), _ORDINARY, tolerated)


def set_reference(logs: Array, references: tuple[int, ...]) -> Array:
    """Shift log gains so that the references, or else the channels that are no outliers, average to zero."""
    if references:
        chosen = list(references)
        first = logs[:, chosen[:1]]
        offsets = logs[:, chosen] - first
        shifted = logs - first - (offsets.real + 1j * wrap(offsets.imag)).mean(axis=1, keepdims=True)
        shifted[:, chosen] = 0
        return shifted
    level = logs.real[:, ordinary_channels(logs.real)].mean(axis=1, keepdims=True)
    phase = logs.imag[:, ordinary_channels(logs.imag)].mean(axis=1, keepdims=True)
    return logs - level - 1j * phase


def fit_lines(frequencies: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the value at 0 Hz and the slope of each column's weighted straight line."""
    weights = weights / weights.sum(axis=0)
    centre, mean = frequencies @ weights, (values * weights).sum(axis=0)
    offsets = frequencies[:, None] - centre
    spread = (weights * offsets**2).sum(axis=0) * (len(frequencies) > 1)
    slope = ratio((weights * offsets * (values - mean)).sum(axis=0), spread)
    return mean - slope * centre, slope


def delays_and_polarity(frequencies: Array, phases: Array, relative: bool) -> tuple[Array, Array]:
    """Return how late each channel is in seconds, if asked `relative` to the median, and -1 for the inverted ones."""
    intercept, slope = fit_lines(frequencies, phases, np.ones_like(phases))
    # Far-apart bins can hide whole turns, and then the phases follow no line.
    straight = (phases - intercept - np.outer(frequencies, slope)).std(axis=0) < (
        _STRAIGHT if len(frequencies) < BROADBAND else np.inf
    )
    late = -slope * straight / (2 * np.pi)
    return late - relative * np.median(late), np.where(straight & (np.cos(intercept) < _INVERTED), -1, 1)
