"""Name the channels whose correction stands out, and holds for only a part of a take.

The screening misses a gain step or a slip among changing sources, since it must not suspect every channel. A channel
whose correction stands out is suspect already, so less evidence is enough.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import DB_PER_NEPER, Array, power, ratio, robust_variance
from ..findings import Finding
from ..fit.alignment import sample_time, samples_late
from ..fit.state import Fit
from ..model.phasors import phasors
from ..problem import Problem, Take
from ..screening.arrivals import CLEAR
from ..screening.changes import SLIP_REMEDY, STEP_REMEDY
from ..screening.steps import FOR_A_LEVEL, best_split, column_medians, median_steps
from ..screening.welch import block_spectra, count_blocks
from .audit import FEWEST, STANDS_OUT, stand_out

#: A take is cut into so many stretches. In a usual one, each holds a syllable.
_STRETCHES = 16
#: In seconds: a block, in which neighbours stay coherent. A stretch needs so many blocks to show that.
_BLOCK, _FEWEST_BLOCKS = 0.032, 8
#: A stretch holds sound if its squared coherence is so many times that of chance.
_HEARD = 3
#: The least step of a level in nepers, 1.5 dB, and of a lag in samples. Spread over a take, it leaves a third of that.
_LEAST_LEVEL, _LEAST_LAG, _LEFT = 0.17, 0.6, 1 / 3
#: The step between trial lags in samples, and the longest one in seconds: a floor's echo comes later.
_LAG_STEP, _LONGEST_LAG = 0.25, 3e-3


@dataclass(frozen=True, eq=False)
class _Stretches:
    """The spectra of a take's stretches within the band: each channel's own, and its coherence with a partner."""

    frequencies: Array
    #: (S, Q, F), and the blocks in each stretch.
    powers: Array
    coherence: Array
    blocks: float

    def levels(self, kinds: Array) -> Array:
        """Return the log level (2, S, Q) of all sound and of its coherent part, against the channels of each kind."""
        shared = power(self.coherence)
        weights = shared.mean(axis=1, keepdims=True) ** 2 / (self.powers.mean(axis=1, keepdims=True) + 1e-300)
        levels = np.log((np.array([self.powers, self.powers * shared]) * weights).sum(axis=3) + 1e-300) / 2
        for alike in np.unique(kinds)[:, None] == kinds:
            levels[..., alike] -= np.median(levels[..., alike], axis=2, keepdims=True)
        return np.where(shared.mean(axis=(1, 2))[:, None] * self.blocks > _HEARD, levels, np.nan)

    def lags(self, channels: Array, interval: float) -> Array:
        """Return the lags (S, M) of M channels behind their partners, in samples. NaN where none is clear."""
        if not len(channels):
            return np.zeros((_STRETCHES, 0))
        longest, coherence = round(_LONGEST_LAG / interval), self.coherence[:, channels]
        trials = np.arange(-longest, longest, _LAG_STEP)
        peaks = np.abs((coherence @ phasors(self.frequencies, trials * interval).conj()).real)
        is_clear = peaks.max(axis=2) > CLEAR * np.sqrt(power(coherence).sum(axis=2) / 2)
        return np.where(is_clear, trials[peaks.argmax(axis=2)], np.nan)


def unsteady_channels(fit: Fit) -> dict[int, Finding]:
    """Return the channels whose level or delay stands out in the fit, and which step during one of the takes."""
    problem, named = fit.bands[0].problem, {}
    sensors = problem.manifold.sensors
    if not fit.is_broadband or sensors.count < FEWEST:
        return {}
    # A slip lowers the level too, since the fit follows the larger part of the take and loses the rest.
    is_odd = stand_out(fit.lines[0], _LEFT * _LEAST_LEVEL)
    # Only within a vector sensor is a lag the same for all sources.
    is_odd |= stand_out(samples_late(fit), _LEFT * _LEAST_LAG) & sensors.in_vector_sensor
    velocity, pressure = sensors.with_microphones
    for index, take in enumerate(problem.takes if is_odd.any() else ()):
        if (stretches := _measured(problem, take)) is None:
            continue
        where = f'during take {{take:{index}}}' if len(problem.takes) > 1 else 'during the recording'
        levels, lags = stretches.levels(sensors.kinds), stretches.lags(velocity, sample_time(problem))
        for channel in np.flatnonzero(is_odd).tolist():
            # Noise changes only the level of all sound, and another direction mostly that of the coherent part.
            total, coherent = (_step(each, np.arange(sensors.count) == channel, _LEAST_LEVEL) for each in levels)
            if slip := _step(lags, (velocity == channel) | (pressure == channel), _LEAST_LAG):
                named[channel] = Finding('disturbance', f'it slips by {abs(slip):.1f} samples {where}. {SLIP_REMEDY}')
            elif total * coherent > 0:
                text = f'its gain steps by about {DB_PER_NEPER * total:+.1f} dB {where}. {STEP_REMEDY}'
                named[channel] = Finding('disturbance', text)
    return named


def _step(values: Array, chosen: Array, least: float) -> float:
    """Return by how much the `chosen` (Q) columns of (S, Q) values step, if that stands out of the others. Or 0."""
    if not chosen.any():
        return 0.0
    valid = ~np.isnan(values)
    own = column_medians(values[:, chosen].T, valid[:, chosen].T)
    known = np.flatnonzero(~np.isnan(own))
    if (split := best_split(own[known], FOR_A_LEVEL)) is None:
        return 0.0
    others = median_steps(values, valid, np.arange(len(values)) >= known[split.first])[0, ~chosen]
    others = others[~np.isnan(others)]
    # Across the sound, a channel's values jump about by themselves.
    scatter = max(split.deviations.mean(), float(np.sqrt(robust_variance(others))) if len(others) else np.inf)
    return split.size if abs(split.size) > max(least, STANDS_OUT * scatter) else 0.0


def _measured(problem: Problem, take: Take) -> _Stretches | None:
    """Read the take once more. Each channel's partner is the nearest other microphone. None without enough samples."""
    sensors, rate = problem.manifold.sensors, problem.sample_freq or 0.0
    hop = max(round(_BLOCK * rate / 2), 1)
    total = count_blocks(take.num_samples, 2 * hop, hop)
    if take.samples is None or not rate or total < _STRETCHES * _FEWEST_BLOCKS:
        return None
    frequencies = np.fft.rfftfreq(2 * hop, 1 / rate)
    band = (frequencies >= problem.frequencies[0]) & (frequencies <= problem.frequencies[-1])
    partners = np.lexsort([sensors.distances, np.eye(sensors.count) + (sensors.pressure == 0)])[:, 0]
    powers, first = np.zeros((_STRETCHES, sensors.count, band.sum())), 0
    crossed = powers.astype(complex)
    for spectra in block_spectra(take.samples(np.arange(sensors.count)), np.hanning(2 * hop), hop):
        numbers, spectra = (first + np.arange(len(spectra))) * _STRETCHES // total, spectra[..., band]
        for number in np.unique(numbers[numbers < _STRETCHES]):
            own = spectra[numbers == number]
            powers[number] += power(own).sum(axis=0)
            crossed[number] += (own * own[:, partners].conj()).sum(axis=0)
        first += len(spectra)
    coherence = ratio(crossed, np.sqrt(powers * powers[:, partners]))
    return _Stretches(frequencies[band], powers, coherence, total / _STRETCHES) if band.any() else None
