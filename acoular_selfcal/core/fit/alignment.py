"""A coarse level, phase and delay for each channel, found without linearising any phase."""

import numpy as np

from ..arrays import Array, adjoint, applied_to, diagonals, golden_steps, power, ratio, wrap
from ..batches import map_bins
from ..likelihood.band import Band
from ..limits import BROADBAND, ORDINARY_DELAY
from ..model.phasors import phasors
from ..problem import Problem
from .selection import HEARD
from .state import Fit
from .trend import Trend

#: The bins in which delays are sought, and the entries of all their matrices that may be held at once.
_FEWEST_BINS, _MOST_BINS, _MOST_ENTRIES = 24, 96, 2**22
#: A trend is taken out of the alignment if more than this share of it is beyond chance.
_FOREIGN = 0.5
#: In nepers, 22 dB: no sensor is this far off, and m/s against Pa is 52 dB.
ANOTHER_UNIT = 2.5
#: In radians at the top of the band: the step between trial delays, far within a peak's width, and the longest one.
_STEP, _LONGEST = 0.5, 4000
#: A match counts by this share at a delay that no converter has, and loses up to this share on the way there.
_UNUSUAL_DELAY, _LARGER_DELAY = 0.6, 0.1
#: The channels take turns in so many groups.
_GROUPS = 5
#: A peak is clear at this many times the power of chance, exp(-9) for each delay, or at this share of a perfect one.
_BEYOND_CHANCE, _OF_PERFECT = 9, 0.4
#: A velocity channel starts out late if that matches this many times as well, which a delay of one sample just does.
_OVER_ON_TIME = 2


def sample_time(problem: Problem) -> float:
    """Return the sampling interval, or for imported spectra the one that their band suggests."""
    return 1 / (problem.sample_freq or 2 * problem.frequencies[-1])


def samples_late(fit: Fit) -> Array:
    """Return by how many samples each channel (Q) is behind the median one, with any delays that were taken out."""
    problem = fit.bands[0].problem
    delays = problem.whole_delays(fit.delays)
    return (delays - np.median(delays)) / sample_time(problem)


def first_levels(problem: Problem) -> Array:
    """Return log levels (Q) from the auto-spectra, which are about equal for channels of one kind and axis."""
    sensors = problem.manifold.sensors
    spectra = sum(ratio(diagonals(take.csm), diagonals(take.csm).mean(axis=1, keepdims=True)) for take in problem.takes)
    levels = np.median(np.log(np.maximum(spectra, 1e-12)), axis=0) / 2
    typical = np.array([np.median(levels[sensors.kinds == kind]) for kind in np.unique(sensors.kinds)])[sensors.kinds]
    velocity, offset = sensors.pressure == 0, 0.0
    if velocity.any() and not velocity.all():
        # The strongest axis hears about as much as a microphone. If it does not, the velocity is in another unit.
        offset = typical[velocity].max() - typical[~velocity].max()
    return levels - typical + velocity * offset * (abs(offset) > ANOTHER_UNIT)


def first_delays(problem: Problem) -> Array:
    """Return the phase (Q) that a converter's delay adds to each velocity channel at the top of the band, or 0.

    Against its own microphone, the channel hears every source at once, though with either sign.
    """
    sensors, frequencies = problem.manifold.sensors, problem.frequencies
    (velocity, pressure), slopes = sensors.with_microphones, np.zeros(sensors.count)
    if not len(velocity) or len(frequencies) < BROADBAND:
        return slopes
    top = 2 * np.pi * frequencies[-1]
    trials = _trial_slopes(problem, top * ORDINARY_DELAY * sample_time(problem))
    probes, matches = phasors(trials / top, frequencies), np.zeros((len(trials), len(velocity)))
    chance, perfect, is_heard = 0.0, 0.0, np.zeros(len(velocity), bool)
    for take in problem.takes:
        levels = diagonals(take.csm)
        coherence = ratio(take.csm[:, velocity, pressure], np.sqrt(levels[:, velocity] * levels[:, pressure]))
        matches += power(probes @ coherence)
        chance += power(coherence).sum(axis=0)
        perfect += np.abs(coherence).sum(axis=0) ** 2
        # Across the sound, a channel follows an echo.
        shared = np.median(power(coherence) * levels[:, velocity], axis=0)
        is_heard |= shared > HEARD * (shared @ (pressure[:, None] == pressure))
    on_time = matches[np.abs(trials) < _STEP].max(axis=0)
    # Sources on both sides cancel, and then some echo is the best match, but a poor one.
    least = np.max([_BEYOND_CHANCE * chance, _OF_PERFECT * perfect, _OVER_ON_TIME * on_time], axis=0)
    is_late = is_heard & (matches.max(axis=0) > least)
    slopes[velocity] = trials[matches.argmax(axis=0)] * is_late
    return slopes


def _trial_slopes(problem: Problem, longest: float) -> Array:
    """Return the delays to try up to the `longest`, in radians at the top of the band, as far as none aliases."""
    longest = min(longest, np.pi / np.diff(problem.frequencies).min() * problem.frequencies[-1], _LONGEST)
    return np.arange(-np.ceil(longest), np.ceil(longest) + _STEP / 2, _STEP)


def spread_bins(available: int, size: int) -> Array:
    """Return as many of the bins as so many channels can afford, in uneven steps, so that no delay aliases."""
    count = min(available, int(np.clip(_MOST_ENTRIES // size**2, _FEWEST_BINS, _MOST_BINS)))
    jitter = golden_steps(np.arange(count))
    return np.unique(((np.arange(count) + jitter) / count * available).astype(int))


def align(fit: Fit) -> Array:
    """Return the lines (3, Q) whose phases best match the cross-spectra to those of the sources found so far.

    Each channel q in turn takes the delay τ that maximises ``|Σ_f exp(-jωτ) Σ_p C[q, p] exp(jφ[p])|``, where C is the
    measured coherence times the conjugate of the modelled one. The sum's angle is its constant phase.
    """
    problem, size = fit.bands[0].problem, fit.logs.shape[1]
    bins = spread_bins(len(problem.frequencies), size)
    ramp = problem.frequencies[bins] / problem.frequencies[-1]
    products = _products(fit, 0, bins)
    for index in range(1, len(fit.bands)):
        products += _products(fit, index, bins)

    top = 2 * np.pi * problem.frequencies[-1]
    ordinary = top * ORDINARY_DELAY * sample_time(problem)
    crossing = top * problem.manifold.sensors.aperture / problem.manifold.speed_of_sound
    slopes = _trial_slopes(problem, max(ordinary, crossing))
    probes = phasors(slopes, ramp / (2 * np.pi)).astype(np.complex64)
    handicap = np.where(np.abs(slopes) > ordinary, _UNUSUAL_DELAY, 1 - _LARGER_DELAY * np.abs(slopes) / ordinary)[
        :, None
    ]

    lines = fit.lines.copy()
    # Channels take turns. All at once, two groups with different delays would just trade places.
    for channels in [np.arange(first, size, _GROUPS) for first in range(min(size, _GROUPS))] * 2:
        turned = (phasors(-ramp / (2 * np.pi), lines[2]) * np.exp(1j * lines[1])).astype(np.complex64)
        beams = applied_to(products[:, channels], turned)
        matches = probes @ beams
        best = np.argmax(np.abs(matches) * handicap, axis=0)
        peaks = matches[best, np.arange(len(channels))]
        # Noise alone has a best delay too.
        clear = power(peaks) > min(_BEYOND_CHANCE, _OF_PERFECT * len(bins)) * power(beams).sum(axis=0)
        lines[1:, channels[clear]] = np.angle(peaks[clear]), slopes[best[clear]]
    lines[2] -= np.median(lines[2])
    lines[1] = wrap(lines[1] - np.angle(np.exp(1j * lines[1]).sum()))
    # Sensors have no smooth trend in their constant phases. It turns one source into another that plays in other bins.
    if Trend(lines[1:2], problem.manifold.sensors).foreign > _FOREIGN:
        lines[1:] -= Trend(lines[1:] - fit.lines[1:], problem.manifold.sensors).values
    return lines


def _products(fit: Fit, index: int, bins: Array) -> Array:
    """Return the measured coherences times the conjugate of the modelled ones, (F, Q, Q), without the diagonal."""
    anchors, scene = fit.bands[index], fit.scenes[index]
    band = Band(anchors.problem, anchors.space, index, bins)
    shares = diagonals(fit.assessments[index].field.powers) / np.median(anchors.levels, axis=1, keepdims=True)
    shares = shares[np.abs(band.frequencies[:, None] - anchors.frequencies).argmin(axis=1)] + shares.mean(axis=0)

    def work(rows: Array) -> tuple[Array]:
        steering = band.space.steering(band.frequencies[rows], scene.positions) / np.sqrt(band.levels[rows])[..., None]
        steering *= np.sqrt(shares[rows] * np.median(band.levels[rows], axis=1, keepdims=True))[:, None]
        steering *= np.exp(fit.lines[0])[:, None] * (band.averages[rows] > 0)[:, None, None]
        scaled = steering / np.sqrt(band.levels[rows])[..., None]
        products = band.csm(rows) * (scaled @ adjoint(scaled)).conj()
        products[:, np.arange(products.shape[1]), np.arange(products.shape[1])] = 0
        return (products.astype(np.complex64),)

    return map_bins(work, np.arange(len(bins)), fit.logs.shape[1] ** 2)[0]
