"""First gains, good enough to tell directions by, from what holds in any sound field.

Velocity is in phase with the pressure or opposed to it. So the square of their cross-spectrum has twice the phase of
the gains, whichever side the sound comes from, and reflections average out of it. The velocity's power, summed over
three axes, is that of the pressure.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, diagonals, power, ratio
from ..interpolation import interpolated_rows
from ..limits import ORDINARY_DELAY
from ..problem import Estimate, Problem, Take
from ..velocity_unit import unit_of
from .bands import Bands
from .frames import Blocks, has_samples
from .sensor import Sensor
from .timing import is_clear, lags_of

#: A delay is taken out beforehand if it raises the peak by this factor, for which it must turn the band's ends by 45°.
#: The fit finds smaller ones.
_WORTH_A_DELAY = 1.5
#: What a channel hears below this share of all velocity may be the flaws of its pattern alone.
_LEAST_SHARE = 0.035
#: A peak is clear of the one at no delay from so many periods of the band's width, and both count from this ratio.
_APART, _BOTH = 0.9, 0.3
#: Trial delays per period of the highest frequency, and by how much they reach beyond the longest, to enclose it.
_STEPS, _BEYOND = 32, 1.05
#: In seconds: a stretch holds a syllable, and about one sample of a fast drift. A take has at most so many.
_STRETCH, _MOST_STRETCHES = 0.25, 128


@dataclass(frozen=True, eq=False)
class Alignment:
    """Log gains (F, Q) in which no channel is inverted."""

    logs: Array
    #: The part of them that is beyond any sensor's tolerance: delays in seconds (Q), in whole samples where the rate
    #: is known, and the factor by which the unit of velocity is off.
    delays: Array
    unit: float
    #: The channels that hear too little to show a delay, (Q).
    is_faint: Array
    #: The channels that are late in one part of the sound and on time in another, (Q).
    is_split: Array
    #: Each channel's lag in seconds in all stretches of the takes, (S, Q). NaN where it shows none.
    lags: Array

    def levels(self, sensor: Sensor) -> Array:
        """Return the log levels (Q) that the gains hold in most of the band, beyond the unit."""
        return np.median(self.logs.real, axis=0) - np.log(self.unit) * sensor.is_velocity

    def unseen_delays(self, frequencies: Array) -> Array:
        """Return the phases (F, Q) by which the faint channels may be off, where other converters are out of step."""
        return 2 * np.pi * np.ptp(self.delays) * np.outer(frequencies, self.is_faint - self.is_faint.mean())

    def gross(self, sensor: Sensor, frequencies: Array) -> Array:
        """Return that part as log gains (F, Q)."""
        return np.log(self.unit) * sensor.is_velocity - 2j * np.pi * np.outer(frequencies, self.delays)


def align(problem: Problem, sensor: Sensor, start: Estimate | None = None) -> Alignment:
    """Return first gains from the takes, or from another estimator's, if it solved any bin."""
    frequencies, bands = problem.frequencies, Bands(problem.frequencies)
    balance = bands.medians(_balance(problem, sensor))
    levels = np.outer(balance[bands.labels], sensor.is_velocity)
    unit = unit_of(float(np.median(balance)))
    parts = [_squares(problem, take, sensor, np.exp(levels)) for take in problem.takes]
    own, squares, lags = (np.concatenate(part) for part in zip(*parts, strict=True))
    if start is None or not start.solved.any():
        own, places = np.unique(own, return_inverse=True)
        squares = np.array([np.bincount(places, c.real) + 1j * np.bincount(places, c.imag) for c in squares.T]).T
        squares /= np.bincount(places)[:, None]
    else:
        own, relative = frequencies[start.solved], (start.gains / start.gains[:, [sensor.pivot]])[start.solved]
        squares = np.exp(2j * np.angle(relative))
        levels = bands.medians(interpolated_rows(own, frequencies, np.log(np.abs(relative))))[bands.labels]
    rate = problem.sample_freq or 2 * frequencies[-1]
    delays, phases, is_heard = _lines(own, squares, ORDINARY_DELAY / rate, sensor.is_velocity)
    late, on_time = (np.abs((np.exp(4j * np.pi * np.outer(own, each)) * squares).sum(axis=0)) for each in (delays, 0.0))
    is_split = (np.abs(delays) * np.ptp(own) > _APART) & (on_time > _BOTH * late)
    whole = np.rint(delays * rate) / rate if problem.sample_freq else delays
    logs = levels + 1j * (phases - 2 * np.pi * np.outer(frequencies, delays))
    return Alignment(logs, whole, unit, ~is_heard, is_split, lags)


def _balance(problem: Problem, sensor: Sensor) -> Array:
    """Return the log amplitude of the velocity over that of the pressure, (F)."""
    if sensor.is_velocity.all():
        return np.zeros(len(problem.frequencies))
    powers = np.array([diagonals(take.csm) for take in problem.takes])
    powers = ratio(powers, powers.sum(axis=2, keepdims=True)).sum(axis=0) + np.finfo(float).tiny
    near = power(sensor.near_field(problem.frequencies, np.array([sensor.usual_nearness]))[0])
    velocity = (powers / near)[:, sensor.is_velocity].mean(axis=1) * sensor.rank
    return np.log(velocity / powers[:, ~sensor.is_velocity].mean(axis=1)) / 2


def _squares(problem: Problem, take: Take, sensor: Sensor, levels: Array) -> tuple[Array, Array, Array]:
    """Return frequencies, the mean of ``(2 y_q y_p* / |y|²)²``, which is u_q² in a plane wave, and the stretches' lags.

    It is taken block by block where samples are at hand, since talkers on opposite sides cancel in the CSM.
    """
    if has_samples(problem, take) and (blocks := Blocks(problem, take)).is_heard.any():
        stretches = int(np.clip(take.num_samples / blocks.rate / _STRETCH, 1, _MOST_STRETCHES))
        scale, sums, count = levels[blocks.nearest].T, np.zeros((stretches, sensor.count, len(blocks.rows)), complex), 0
        for spectra in blocks.recorded():
            own = spectra / scale
            crossed = ratio(2 * own * own[:, [sensor.pivot]].conj(), power(own).sum(axis=1, keepdims=True))
            numbers = (count + np.arange(len(own))) * blocks.hop * stretches // take.num_samples
            for number in np.unique(numbers):
                sums[number] += (crossed[numbers == number] ** 2).sum(axis=0)
            count += len(own)
        sums = (sums * blocks.is_heard).transpose(2, 0, 1)
        mean = sums[blocks.is_heard].sum(axis=1) / count
        return blocks.frequencies[blocks.is_heard], mean, lags_of(blocks, sensor, sums)
    crossed = take.csm[:, :, sensor.pivot] / levels / levels[:, [sensor.pivot]]
    squares = ratio(2 * crossed, (diagonals(take.csm) / levels**2).sum(axis=1, keepdims=True)) ** 2
    return problem.frequencies, squares, np.zeros((0, sensor.count))


def _lines(frequencies: Array, squares: Array, longest: float, is_velocity: Array) -> tuple[Array, Array, Array]:
    """Return the delays τ and the phases φ within ±90° that maximise ``Re Σ squares exp(4πjfτ - 2jφ)``.

    Also return whether each channel hears enough for that, all (Q).
    """
    # Beyond this the bins' spacing makes delays ambiguous.
    longest = min(longest, 1 / (4 * np.median(np.diff(frequencies)))) if len(frequencies) > 1 else 0.0
    steps = int(longest * frequencies[-1] * _STEPS * _BEYOND)
    trials = np.arange(-steps, steps + 1) / (frequencies[-1] * _STEPS)
    peaks = np.exp(4j * np.pi * np.outer(trials, frequencies)) @ squares
    heights = np.abs(peaks).max(axis=0)
    is_heard = heights > _LEAST_SHARE * heights[is_velocity].sum()
    is_late = is_heard & is_clear(heights, squares) & (heights > _WORTH_A_DELAY * np.abs(peaks[steps]))
    best = np.where(is_late, np.abs(peaks).argmax(axis=0), steps)
    return trials[best], is_heard * np.angle(peaks[best, np.arange(len(best))]) / 2, is_heard
