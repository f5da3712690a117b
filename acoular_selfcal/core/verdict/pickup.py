"""Recognise electrical pick-up: a signal that reaches all channels at the same instant, past the sensors.

Over many bins, sound from any other direction than the array's axis averages out of the cross-spectra. What is left
is ``a aᵀ``, with the strength a of the pick-up in each channel.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import DB_PER_NEPER, Array, applied_to, diagonals, power, ratio
from ..findings import Finding
from ..fit.alignment import spread_bins
from ..fit.state import Fit
from ..likelihood.scene import Space
from ..limits import BROADBAND
from ..model.bound import span
from ..model.manifold import Sensors
from ..problem import Problem, Take
from .arrivals import Arrivals

#: With less than this share of the power, a common signal hardly moves the gains.
_LEAST_SHARE = 0.1
#: It must keep its phase in this many stretches of the band, to within so many radians.
_STRETCHES, _IN_PHASE = 4, 0.25
#: In nepers, about 0.3 dB: with more alike levels, the common signal can do little harm.
_ALIKE = 0.035
#: In radians RMS, 2°: other sound leaves less phase on pick-up. A loudspeaker gives more, unless it is within about 1°
#: of the axis and the sensors are matched.
_NO_PHASE = 0.035
#: In radians RMS: smaller phases are those of the averages' chance.
_BY_CHANCE = 0.004
#: Below this share of the power, a common signal is not the only one in its take.
_ALONE = 0.8
#: A source is at all channels at once within this share of the sound's way across the array.
_AT_ONCE = 0.15
#: In nepers, about 0.9 dB: real sources agree on the channels' levels better than this.
_DISPUTED = 0.1
#: The array must be this many wavelengths wide. It is no flat one if it is this share of its width thick.
_LEAST_WAVELENGTHS, _THICK = 0.7, 0.3
_REMEDY = 'Check the supply, the grounding and the cables, or play the sound louder.'
#: In this lowest share of the bins, sound from any direction is in phase too.
_IN_PHASE_ANYWAY = 0.25
#: A common signal has at least this share of its largest strength in every channel, and this in every stretch.
_IN_EVERY_CHANNEL, _IN_EVERY_STRETCH = 0.05, 0.2
#: Iterations for the strengths, and power iterations from those.
_ITERATIONS, _TOWARDS_THE_WAVE = 20, 3


class _Common(NamedTuple):
    #: Its share of the power, the scatter of its log levels between the channels, and whether it lacks any phase.
    share: float
    scatter: float
    is_exact: bool
    #: What phases it has, as parts of a vector whose length is their RMS in radians.
    phases: Array


def pickup(problem: Problem, is_flawed: bool = False) -> Finding | None:
    """Return a doubt if a take holds a common signal that is no sound; with even levels, if the fit `is_flawed`."""
    found = [common for take in problem.takes if (common := _common_signal(take))] if _resolves(problem) else []
    if not found:
        return None
    # Sound can reach all channels at once only from the axis of a flat array, and a moved source does not stay there.
    is_certain = _is_solid(problem.manifold.sensors) or _outlasts_other_sound(found)
    stated = np.hstack([take.known_sources for take in problem.takes])
    is_stated = _arrive_at_once(Space(problem.manifold), stated).any()
    for common in found:
        if (is_certain or (common.is_exact and not is_stated)) and (common.scatter > _ALIKE or is_flawed):
            other = '' if is_certain else ', or a source exactly on the axis: a take with it elsewhere would decide'
            return Finding(
                'electrical_pickup',
                f'{100 * common.share:.0f} % of the signal reaches all channels at the same instant, with levels that '
                f'differ by {DB_PER_NEPER * common.scatter:.1f} dB RMS. That is electrical pick-up{other}. {_REMEDY}',
            )
    return None


def _outlasts_other_sound(found: list[_Common]) -> bool:
    """Whether several takes hold the common signal beside other sound: as power, or as phases of their own."""
    if len(found) < 2:
        return False
    phases = np.array([one.phases for one in found])
    is_moving = phases.var(axis=0, ddof=1).sum() > max(np.sum(phases.mean(axis=0) ** 2), _BY_CHANCE**2)
    return sum(one.share < _ALONE for one in found) > 1 or bool(is_moving and len(found) > 2)


def simultaneous(problem: Problem, arrivals: Arrivals) -> Finding | None:
    """Return a doubt if a take's strongest signal is at all channels at once, which sound is only on a flat array."""
    sensors = problem.manifold.sensors
    if not (_is_solid(sensors) and _resolves(problem)):
        return None
    crossing, spread = sensors.aperture / problem.manifold.speed_of_sound, np.ptp(arrivals.times, axis=1).min()
    if spread > _AT_ONCE * crossing:
        return None
    return Finding(
        'electrical_pickup',
        f'The strongest signal reaches all channels within {1e6 * spread:.0f} µs, while sound takes '
        f'{1e6 * crossing:.0f} µs to cross the array. That is electrical pick-up. {_REMEDY}',
    )


def fitted_pickup(fit: Fit) -> Finding | None:
    """Return a doubt if a fitted source reaches all channels at once, and disagrees with the others on the levels.

    On a small array, sound of the same strength hides pick-up from the mean over the bins.
    """
    space = fit.bands[0].space
    scatters = np.zeros(len(fit.scenes))
    for index, scene in enumerate(fit.scenes if fit.is_broadband and not space.manifold.sensors.has_velocity else ()):
        at_once = _arrive_at_once(space, scene.positions)
        if scene.flaws is not None and at_once.any() and not at_once.all():
            scatters[index] = (scene.flaws[0][:, at_once].mean(axis=1) - scene.flaws[0][:, ~at_once].mean(axis=1)).std()
    # Unlike a reflection, pick-up does not come and go with the loudspeaker's place.
    scatter = float(np.quantile(scatters, 0.5, method='higher'))
    if scatter < _DISPUTED:
        return None
    return Finding(
        'electrical_pickup',
        'One signal reaches all channels at the same instant, with levels that differ from those of the other sound by '
        f'{DB_PER_NEPER * scatter:.1f} dB RMS. That is electrical pick-up, or a reflection along the axis: a take with '
        f'the loudspeaker off would decide. {_REMEDY}',
    )


def _arrive_at_once(space: Space, points: Array) -> Array:
    """Mark the (3, N) sources whose sound reaches all channels at the same instant."""
    crossing = space.manifold.sensors.aperture / space.manifold.speed_of_sound
    return np.ptp(space.travel_times(points), axis=0) < _AT_ONCE * crossing


def _resolves(problem: Problem) -> bool:
    """Whether there is a band in which microphones can tell a wave from a signal without any delay."""
    sensors, frequencies = problem.manifold.sensors, problem.frequencies
    wavelengths = frequencies[-1] * sensors.aperture / problem.manifold.speed_of_sound
    return len(frequencies) >= BROADBAND and not sensors.has_velocity and wavelengths >= _LEAST_WAVELENGTHS


def _is_solid(sensors: Sensors) -> bool:
    return span(sensors.positions, _THICK).shape[1] == 3


def _common_signal(take: Take) -> _Common | None:
    """Fit ``s sᵀ`` with positive s to the band's mean cross-spectra. Sound's phases turn, and average out of those."""
    count, size = take.csm.shape[:2]
    first = int(_IN_PHASE_ANYWAY * count)
    csm = take.csm[first + spread_bins(count - first, size)]
    csm *= ratio(1.0, diagonals(csm).mean(axis=1))[:, None, None] * (1 - np.eye(size))
    means = np.array([part.mean(axis=0) for part in np.array_split(csm, _STRETCHES)])
    strengths = _strengths(means.real.mean(axis=0))
    common = np.outer(strengths, strengths) * (1 - np.eye(size))
    share, norm = float(np.mean(strengths**2)), np.sum(common**2)
    if share < _LEAST_SHARE or strengths.min() < _IN_EVERY_CHANNEL * strengths.max():
        return None
    scales = np.tensordot(means.real, common, 2) / norm
    departure = power(means - scales[:, None, None] * common).sum() / np.sum(scales**2) / norm
    if scales.min() < _IN_EVERY_STRETCH or departure > _IN_PHASE**2 / min(share, 0.5):
        return None
    phases = means.imag.mean(axis=0).ravel() / np.sqrt(norm)
    return _Common(share, float(np.log(strengths).std()), _own_phase(csm, strengths) < _NO_PHASE, phases)


def _own_phase(csm: Array, strengths: Array) -> float:
    """Return the RMS phase of the (F, Q, Q) matrices' wave nearest to these strengths, with other sound weighed down.

    That sound turns the wave differently in each bin, so each counts by the inverse variance of its phases.
    """
    waves = np.tile(strengths, (len(csm), 1))
    for _ in range(_TOWARDS_THE_WAVE):
        waves = applied_to(csm, waves)
    phases = np.angle(waves * waves.sum(axis=1, keepdims=True).conj())
    return float(np.average(phases, axis=0, weights=1 / (phases.var(axis=1) + _BY_CHANCE**2)).std())


def _strengths(hollow: Array) -> Array:
    """Return the a ≥ 0 for which ``a aᵀ`` is nearest to a symmetric matrix, its diagonal aside."""
    strengths = np.sqrt(hollow.mean(axis=1).clip(0))
    for _ in range(_ITERATIONS):
        better = ratio(hollow @ strengths, np.sum(strengths**2) - strengths**2).clip(0)
        strengths = np.sqrt(strengths * better)
    return strengths
