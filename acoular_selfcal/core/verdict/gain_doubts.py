"""What a correction must show before it is applied."""

import numpy as np
from scipy.special import fdtri

from ..arrays import DB_PER_NEPER
from ..findings import Finding
from ..fit.alignment import ANOTHER_UNIT, sample_time
from ..fit.correction import Correction
from ..fit.state import FLAWED, Fit
from ..fit.trend import without_tilt
from ..likelihood.lines import fitted_lines, line_powers
from ..model.bound import THIN, span
from ..model.priors import WORST_PATTERN
from .body import body_among
from .pickup import fitted_pickup
from .rivals import LEAST_SCALE, scaled
from .tones import unconfirmed_tones

#: In wavelengths at the middle of the band, RMS: the worst of many paths is then half a wavelength off at its top.
_FAR_OFF = 0.1
#: A tilt of the delays that is this many times all else in them, and as large as this flow's, is not the sensors'.
_ALL_TILT, _LEAST_MACH = 3.0, 0.02
#: In samples: a multiplexer tilts the delays by one at most, and this leaves room for the sensors' own.
_MULTIPLEXED = 1.5
#: The share of the sound arrays whose delays may look like that.
_FALSE_FLOW = 1e-3
#: In nepers and radians at mid-band, 1.4 dB or 9°: rooms and directivity leave the sources a smaller dispute.
_DISPUTED = 0.16
#: In seconds RMS: delays are unusual from 2 mm of path on for matched sensors, and from twice that for any. They are
#: confirmed at so many standard errors.
_UNUSUAL, _CONFIRMED = 6e-6, 3.0
#: In nepers and radians RMS, 1 dB or 7°: sensors that are closer in level and phase have no such delays.
_MATCHED = 0.12
#: Near a scattering body, a correction must be this many times its standard error.
_BEYOND_A_BODY = 1.5
#: An array of up to so many channels resolves no sources if it is no more wavelengths wide than this.
_UNRESOLVING_CHANNELS, _UNRESOLVING_WIDTH = 8, 0.75
#: In nepers, 1.5 dB, and in standard errors: by so much the sensors along one axis do not differ from all the others.
_ANOTHER_SCALE, _NO_CHANCE = 0.17, 4


def on_the_gains(fit: Fit, correction: Correction, notes: tuple[Finding, ...]) -> Finding | None:
    """Return why the correction that follows from the fit is in doubt, if so."""
    dispute = _disagreement(correction)
    doubt = (
        unconfirmed_tones(fit, correction, is_disputed=bool(dispute))
        or _within_a_body(correction, notes)
        or fitted_pickup(correction.fit)
        or _too_small(fit)
    )
    if doubt:
        return doubt
    doubt = (
        _beside_the_stated_source(correction)
        or _flow(correction.fit)
        or _misplacement(correction.fit)
        or dispute
        or _another_scale(correction)
        or _unreal_patterns(correction)
        or _axes_along_the_array(correction)
        or _unconfirmed_delays(correction)
    )
    # A body that was measured is the likelier cause of all these.
    return doubt and (body_among(notes) or doubt)


def has_repairs(notes: tuple[Finding, ...]) -> bool:
    """Whether the correction holds delays of the converters."""
    return any(note.code == 'converter_delays' for note in notes)


def _within_a_body(correction: Correction, notes: tuple[Finding, ...]) -> Finding | None:
    """A body shades all takes alike in part, so a correction that is hardly beyond its errors may be all of that."""
    is_clear = correction.logs.var(axis=2).mean() > _BEYOND_A_BODY**2 * correction.variance.mean()
    is_clear |= has_repairs(notes)
    # Correlated sources that stand in for the shading bend the gains to do so.
    is_mimicked = any(scene.correlated for scene in correction.fit.scenes)
    return None if is_clear and not is_mimicked else body_among(notes)


def _too_small(fit: Fit) -> Finding | None:
    """Return a doubt if a few microphones within less than a wavelength must find their sources themselves."""
    problem = fit.bands[0].problem
    sensors = problem.manifold.sensors
    wavelengths = sensors.aperture * problem.frequencies[-1] / problem.manifold.speed_of_sound
    all_known = all(scene.count == scene.num_known for scene in fit.scenes)
    resolves = wavelengths > _UNRESOLVING_WIDTH or sensors.count > _UNRESOLVING_CHANNELS or sensors.has_velocity
    if resolves or all_known or problem.num_sources:
        return None
    return Finding(
        'array_too_small',
        f'The array is only {wavelengths:.2f} wavelengths wide at the top of the band, so a source that it cannot '
        'resolve would pass for gain errors. Include higher frequencies, or state the sources or their number.',
    )


def _beside_the_stated_source(correction: Correction) -> Finding | None:
    """Return a doubt if the delays are a tilt beyond a multiplexer's, unless sources elsewhere confirm them."""
    fit, problem = correction.fit, correction.fit.bands[0].problem
    if not (correction.is_from_one_place and any(scene.num_known for scene in fit.scenes)):
        return None
    mach, rise = _pure_tilt(fit)
    if rise <= _MULTIPLEXED * sample_time(problem):
        return None
    return Finding(
        'stated_directions',
        f'The delays rise evenly by {1e6 * rise:.0f} µs across the array. Either the strongest signal comes from '
        f'{np.degrees(2 * np.arcsin(min(mach / 2, 1))):.0f}° or more beside the stated source, or a flow is missing '
        'from the environment. Check known_sources, or leave them out.',
    )


def _flow(fit: Fit) -> Finding | None:
    """Return a doubt if free sources in several directions agree on a tilt of the delays."""
    if fit.is_anchored or sum(scene.count for scene in fit.scenes) < 2 or not (mach := _pure_tilt(fit)[0]):
        return None
    return Finding(
        'flow',
        f'The delays rise evenly across the array, as in a flow of Mach {mach:.2f}. Either that flow is missing from '
        'the environment, or a multiplexer samples the channels in this order. A take in still air would decide.',
    )


def _pure_tilt(fit: Fit) -> tuple[float, float]:
    """If the delays are large and nothing but a tilt, return it as a Mach number, and its rise in seconds. Else 0."""
    if not fit.is_broadband:
        return 0.0, 0.0
    problem = fit.bands[0].problem
    sensors, top = problem.manifold.sensors, 2 * np.pi * problem.frequencies[-1]
    flaws = np.concatenate([scene.flaws[3] for scene in fit.scenes if scene.flaws is not None], axis=1)
    phases = fitted_lines(fit.logs, fit.ramp)[3][:, None] + flaws
    tilts = phases - phases.mean(axis=0) - without_tilt(phases, sensors)
    common = tilts.mean(axis=1)
    rest = np.sqrt(without_tilt(phases.mean(axis=1), sensors).var() + (tilts - common[:, None]).var())
    gradient = np.linalg.lstsq((sensors.positions - fit.bands[0].space.centre).T, common, THIN)[0]
    mach = np.linalg.norm(gradient) * problem.manifold.speed_of_sound / top
    # In a few channels, chance makes ordinary delays mostly a tilt: the ratio of the two parts is Fisher's F.
    axes = span(sensors.positions, THIN).shape[1]
    spare = max(sensors.count - 1 - axes, 1)
    by_chance = np.sqrt(fdtri(axes, spare, 1 - _FALSE_FLOW) * axes / spare)
    if common.std() < max(_ALL_TILT, by_chance) * rest or mach < _LEAST_MACH:
        return 0.0, 0.0
    return float(mach), float(np.ptp(common) / top)


def _misplacement(fit: Fit) -> Finding | None:
    """Return a doubt if the microphones are so far from their stated places that a whole wavelength may be missed."""
    band, moved = fit.bands[0], fit.bands[0].space.displacements
    displacement = 0.0 if moved is None else float(np.sqrt(np.mean(moved**2)))
    if displacement < _FAR_OFF * band.problem.manifold.speed_of_sound / np.median(band.frequencies):
        return None
    return Finding(
        'wrong_geometry',
        f'The microphones seem to be about {1e3 * displacement:.1f} mm from their stated places along each axis, '
        'which is too much to refine at these wavelengths. Check the geometry and the channel order, or keep to lower '
        'frequencies.',
    )


def _another_scale(correction: Correction) -> Finding | None:
    """Return a doubt if the speed of sound has moved by more than a temperature and two standard errors."""
    fit = correction.fit
    if abs(np.log(fit.slowness)) < LEAST_SCALE + 2 * correction.slowness_std:
        return None
    rival = scaled(fit.bands[0].problem, fit.slowness, 1)
    return Finding(
        rival.code,
        f'Either {rival.claim}; or the fit makes up in this way for a fault of some channels. A take with the source '
        f'at a stated place would decide. {rival.remedy}',
    )


def _disagreement(correction: Correction) -> Finding | None:
    """Return a doubt if the sources ask for such different gains that the model of small flaws no longer holds."""
    level, phase = correction.disagreement
    if max(level, phase) < _DISPUTED or sum(scene.count for scene in correction.fit.scenes) < 2:
        return None
    return Finding(
        'sources_disagree',
        f'The sources disagree on the channels by {DB_PER_NEPER * level:.1f} dB and {np.degrees(phase):.0f}° RMS. '
        'Either the geometry is wrong, or a part of the signal is no sound, or the delays changed during the '
        'recording. A few takes of one loudspeaker, playing loud and steady noise, would decide.',
    )


def _unreal_patterns(correction: Correction) -> Finding | None:
    """With vector sensors, what the sources disagree on is put down to the patterns, as far as real ones go."""
    if correction.departure < WORST_PATTERN:
        return None
    return Finding(
        'sources_disagree',
        f'The sound fits only if the patterns are {100 * correction.departure:.0f} % from ideal, which is too much for '
        'vector sensors. Either a part of the signal is no sound, or the geometry is wrong, or the band reaches beyond '
        "the sensors' range. A few takes of one loudspeaker, in a lower band, would decide.",
    )


def _axes_along_the_array(correction: Correction) -> Finding | None:
    """On a line or a plane, a wrong scale only turns the sources, and the velocity along it makes up for that.

    The channels across the array show whether all velocity is off alike, if the sources lie where those hear them.
    """
    fit, levels = correction.fit, correction.lines[0]
    space, sensors = fit.bands[0].space, fit.bands[0].space.manifold.sensors
    extent, is_velocity = span(sensors.positions, THIN), sensors.pressure == 0
    is_along = np.linalg.norm(extent.T @ sensors.axes, axis=0) > np.sqrt(0.5)
    along, pressure, across = (levels[group] for group in (is_along, ~is_velocity, is_velocity & ~is_along))
    if fit.is_anchored or not fit.is_broadband or extent.shape[1] == 3 or min(len(along), len(pressure)) < 2:
        return None
    error = np.sqrt(along.var(ddof=1) / len(along) + pressure.var(ddof=1) / len(pressure))
    offset, limit = along.mean() - pressure.mean(), max(_ANOTHER_SCALE, _NO_CHANCE * error)
    towards = space.bearings(np.hstack([scene.positions for scene in fit.scenes]))[0].mean(axis=2)
    heard = np.median(np.linalg.norm(span(sensors.axes, THIN).T @ towards, axis=0))
    is_alike = heard > np.exp(-limit / 2) and (not len(across) or abs(along.mean() - across.mean()) < limit)
    if is_alike or not limit < abs(offset) < ANOTHER_UNIT:
        return None
    return Finding(
        'wrong_scale',
        f'The velocity channels along the array are {DB_PER_NEPER * offset:+.1f} dB off against the pressure. Either '
        'that is so, or the sample rate, the speed of sound or the size of the array is wrong. A take with the source '
        'at a stated place would decide.',
    )


def _unconfirmed_delays(correction: Correction) -> Finding | None:
    """Return a doubt if the delays are unusual, and the sources do not vouch for them."""
    fit, problem = correction.fit, correction.fit.bands[0].problem
    sizes = line_powers(correction.lines.var(axis=1), fit.ramp)
    top = 2 * np.pi * problem.frequencies[-1]
    size, error = min(correction.delay_sizes), correction.line_std[-1] / top
    is_alone = correction.is_from_one_place and not fit.is_anchored
    is_unsure, is_matched = size < _CONFIRMED * error, sizes[:-1].sum() < min(sizes[-1], _MATCHED**2)
    # The many points of an extended source can be placed to suit any delays, so only a good fit vouches for those.
    is_extended = all(map(fit.is_extended, range(len(fit.scenes)))) and not fit.is_anchored
    is_unsure |= is_extended and np.median(correction.readings.misfit) > FLAWED
    limit = _UNUSUAL if is_matched and (is_unsure or is_alone) else 2 * _UNUSUAL if is_unsure else np.inf
    if size < limit or not fit.is_broadband:
        return None
    return Finding(
        'unconfirmed_delays',
        f'The channels seem delayed by {1e6 * size:.0f} µs or {1e3 * size * problem.manifold.speed_of_sound:.1f} mm '
        'RMS, which is unusual for such sensors. Either that is so, or a position, the sample rate or the speed of '
        'sound is wrong. Further takes, with the source in quite other directions, would decide.',
    )
