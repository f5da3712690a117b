"""What a recording must show before its correction is applied, whichever set-up won."""

import numpy as np
from scipy.special import fdtri

from ..arrays import DB_PER_NEPER, diagonals, power, ratio
from ..findings import Finding
from ..fit.alignment import ANOTHER_UNIT
from ..fit.correction import Correction
from ..fit.misfit import Misfit
from ..fit.selection import HEARD, bin_shares, heard_sources
from ..fit.state import FREE, Fit
from ..fit.trend import without_tilt
from ..likelihood.lines import fitted_lines, line_powers, line_shapes
from ..likelihood.scene import Scene
from ..model.bound import THIN, span
from ..problem import Problem
from ..screening.tones import count_tones, is_tonal
from .body import body_among
from .microphones import Microphones
from .pickup import fitted_pickup

#: The share of the cross-spectra that may stay unexplained: in a room whose reflections are in them, and elsewhere.
_POOR_FIT_IN_A_ROOM, _POOR_FIT = 0.5, 0.3
#: In wavelengths at the middle of the band, RMS: the worst of many paths is then half a wavelength off at its top.
_FAR_OFF = 0.1
#: A tilt of the delays that is this many times all else in them, and as large as this flow's, is not the sensors'.
_ALL_TILT, _LEAST_MACH = 3.0, 0.02
#: The share of the sound arrays whose delays may look like that.
_FALSE_FLOW = 1e-3
#: In nepers and radians, about 0.2 dB and 1.5°: a correction this small does no harm.
_HARMLESS = 0.025
#: Fewer sources than this are an ordinary scene on any array that has more channels.
_FEWEST_IN_A_CROWD = 4
#: In radians. A free source this near to a stated one is that source, as well as it can be aimed by eye.
_AIMED = np.radians(10)
#: In nepers and radians at mid-band, 1.4 dB or 9°: rooms and directivity leave the sources a smaller dispute.
_DISPUTED = 0.16
#: In seconds RMS: delays are unusual from 2 mm of path on for matched sensors, and from twice that for any. They are
#: confirmed at so many standard errors.
_UNUSUAL, _CONFIRMED = 6e-6, 3.0
#: In nepers and radians RMS, 1 dB or 7°: sensors that are closer in level and phase have no such delays.
_MATCHED = 0.12
#: Near a scattering body, a correction must be this many times its standard error.
_BEYOND_A_BODY = 1.5
#: Up to so many channels, sources can mimic a mean squared coherence this low: that of 30 averages of noise. Only a
#: misfit below the third value, as exact data give, rules that out.
_MIMICS_NOISE, _OF_NOISE, _EXACT = 12, 0.03, 0.01
#: Tones within this ratio share their reflections.
_NEIGHBOURS = 1.5
#: The circular variance of phases that scatter by 40° RMS.
_LARGE_PHASES = 0.22
#: With fewer averages, even one source is mostly chance.
_FEWEST_AVERAGES = 5
#: An array of up to so many channels resolves no sources if it is no more wavelengths wide than this.
_UNRESOLVING_CHANNELS, _UNRESOLVING_WIDTH = 8, 0.75
#: In nepers, 1.5 dB, and in standard errors: by so much the sensors along one axis do not differ from all the others.
_ANOTHER_SCALE, _NO_CHANCE = 0.17, 4
#: A source stands out of a diffuse field with this share of its power, about -8 dB.
_LEAST_DIRECT = 0.15


def before_the_gains(fit: Fit, misfit: Misfit, notes: tuple[Finding, ...]) -> Finding | None:
    """Return why the scene that was found is no basis for a correction, if so."""
    problem = fit.bands[0].problem
    poor = poor_fit(fit, misfit)
    if poor and is_tonal(problem):
        return _tone_doubt(problem, f'{100 * misfit.typical:.0f} % of its cross-spectra stay unexplained')
    return (
        (Microphones(problem).pickup(is_flawed=True) if fit.is_flawed() else None)
        or _too_few_averages(fit)
        or _mostly_diffuse(fit)
        or (poor and (body_among(notes) or poor))
        or _unheard_stated_source(fit)
        or _crowded(fit)
        or _unconfirmed_phases(fit)
    )


def on_the_gains(fit: Fit, correction: Correction, notes: tuple[Finding, ...]) -> Finding | None:
    """Return why the correction that follows from the fit is in doubt, if so."""
    doubt = (
        _tones(fit, correction) or _within_a_body(correction, notes) or fitted_pickup(correction.fit) or _too_small(fit)
    )
    if doubt:
        return doubt
    doubt = (
        _flow(correction.fit)
        or _misplacement(correction.fit)
        or _disagreement(correction)
        or _axes_along_the_array(correction)
        or _unconfirmed_delays(correction)
    )
    # A body that was measured is the likelier cause of all these.
    return doubt and (body_among(notes) or doubt)


def may_be_noise(fit: Fit) -> Finding | None:
    """In a few bins of a small array, enough sources mimic the chance coherence of an unknown number of averages."""
    band, size = fit.bands[0], fit.logs.shape[1]
    guessed = all(take.snapshots_estimated for take in band.problem.takes) and not fit.is_broadband
    if not guessed or size > _MIMICS_NOISE or band.problem.num_sources or np.median(fit.assessments[0].misfit) < _EXACT:
        return None
    coherence = power(band.csm(np.arange(len(band.bins)))) / (band.levels[:, :, None] * band.levels[:, None])
    if (coherence.sum(axis=(1, 2)).max() - size) / (size * (size - 1)) >= _OF_NOISE:
        return None
    return Finding(
        'no_sound',
        'The channels are so little coherent that this may be sensor noise, and the number of averages is unknown. '
        'State num_snapshots, or record a louder source.',
    )


def poor_fit(fit: Fit, misfit: Misfit) -> Finding | None:
    """Return a doubt if the model leaves much of the recording unexplained."""
    is_reverberant = any(
        scene.diffuse and not take.is_direct for scene, take in zip(fit.scenes, fit.bands[0].problem.takes, strict=True)
    )
    if misfit.typical <= (_POOR_FIT_IN_A_ROOM if is_reverberant else _POOR_FIT):
        return None
    return Finding(
        'poor_fit',
        f'The sources leave {100 * misfit.typical:.0f} % of the cross-spectra unexplained. Either the sound field is '
        'more than this array separates, with many sources or strong reflections, or the geometry or the channel order '
        'is wrong. A few takes of one loudspeaker close to the array would decide.',
    )


def _unheard_stated_source(fit: Fit) -> Finding | None:
    """Free sources must not take the place of the stated ones, on which the error bars count."""
    for index, scene in enumerate(fit.scenes):
        if not 0 < scene.num_known < scene.count or fit.is_consistent(index):
            continue
        towards = fit.bands[0].space.bearings(scene.positions)[0].mean(axis=2)
        towards /= np.linalg.norm(towards, axis=0)
        is_there, shares = (
            (towards.T @ towards[:, : scene.num_known]).max(axis=1) > np.cos(_AIMED),
            bin_shares(fit, index),
        )
        if (share := ratio(shares[:, is_there].sum(), shares.sum())) < HEARD:
            where = f' in take {{take:{index}}}' * (len(fit.scenes) > 1)
            return Finding(
                'stated_directions',
                f'Only {100 * share:.1f} % of the sound{where} comes from where a source is stated. Either it is '
                'elsewhere or too quiet, or the geometry, the sample rate or the speed of sound is wrong. Check '
                'known_sources, or leave them out.',
            )
    return None


def _crowded(fit: Fit) -> Finding | None:
    """So many sources leave an array nothing to check them with, unless they fit exactly."""
    size, takes = fit.logs.shape[1], [index for index, scene in enumerate(fit.scenes) if scene.count]
    if not fit.is_flawed():
        return None
    if fit.bands[0].problem.manifold.sensors.has_velocity:
        # Vector sensors separate more, but beside so many their patterns are not fitted.
        count = max(scene.count for scene in fit.scenes)
        is_crowd = fit.is_broadband and fit.has_extended_source
    else:
        count, index = min((heard_sources(fit, index).sum() - fit.scenes[index].num_known, index) for index in takes)
        is_crowd = count >= _too_many(fit, fit.scenes[index])
    if not is_crowd:
        return None
    if is_tonal(fit.bands[0].problem):
        return _tone_doubt(fit.bands[0].problem, f'it seems to come from {count} places at once')
    return Finding(
        'too_many_sources',
        f'{count} sources at once are more than {size} channels separate in this sound field. Record one at a time.',
    )


def _too_many(fit: Fit, scene: Scene) -> int:
    """Return the number of sources that use up all of an array's freedom.

    Over a band, their places must hold in all bins. In a few bins they need not, and a diffuse field may be the sources
    that were left out. Each source then takes two channels, for its place and for its power. In a few bins, its
    correlations with the others take a third.
    """
    size = fit.logs.shape[1]
    taken = 1 + (scene.diffuse or not fit.is_broadband) + (scene.correlated and not fit.is_broadband)
    return min(max(size - 1, 2), max(size // taken, _FEWEST_IN_A_CROWD))


def _tones(fit: Fit, correction: Correction) -> Finding | None:
    """A tone's reflections are coherent with it, so only other tones or takes can tell them from gains."""
    problem = fit.bands[0].problem
    if not is_tonal(problem):
        return None
    size = float(np.sqrt(2 * correction.logs.var(axis=2).mean()))
    # A sensor's phase may follow a line, since it may be late. Its level hardly changes from tone to tone.
    readings = correction.readings.logs
    phases = (readings - line_shapes(correction.fit.ramp) @ correction.lines).imag
    scatter = np.sqrt((readings.real - readings.real.mean(axis=0) + 1j * phases).var(axis=1).mean())
    # A line passes through any two tones, and neighbouring ones share their reflections.
    spare = (1 - 2 / count_tones(problem)) * (problem.frequencies[-1] > _NEIGHBOURS * problem.frequencies[0])
    # They agree if they leave their lines by less than half the correction, and by no more than sensors do.
    is_confirmed = (len(fit.scenes) > 1 and not fit.is_flawed()) or scatter**2 < spare * min(size / 2, FREE) ** 2
    if _disagreement(correction):
        return _tone_doubt(problem, 'its sources disagree on the channels')
    if size < _HARMLESS or is_confirmed:
        return None
    level, phase = correction.logs.std(axis=2).mean(axis=1)
    return _tone_doubt(problem, f'it misses the model by {DB_PER_NEPER * level:.1f} dB and {np.degrees(phase):.0f}°')


def _within_a_body(correction: Correction, notes: tuple[Finding, ...]) -> Finding | None:
    """A body shades all takes alike in part, so a correction that is hardly beyond its errors may be all of that."""
    is_clear = correction.logs.var(axis=2).mean() > _BEYOND_A_BODY**2 * correction.variance.mean()
    is_clear |= any(note.code == 'converter_delays' for note in notes)
    # Correlated sources that stand in for the shading bend the gains to do so.
    is_mimicked = any(scene.correlated for scene in correction.fit.scenes)
    return None if is_clear and not is_mimicked else body_among(notes)


def _tone_doubt(problem: Problem, finding: str) -> Finding:
    count = count_tones(problem)
    return Finding(
        'tones',
        f'The sound consists of {"one tone" if count == 1 else f"{count} tones"}, and {finding}. That is either the '
        'array or reflections, which tones cannot tell apart. Record broadband noise or a sweep.',
    )


def _unconfirmed_phases(fit: Fit) -> Finding | None:
    """Return a doubt if a few bins, which the model does not fit, ask for large phase corrections."""
    scatter = 1 - np.abs(np.exp(1j * fit.logs.imag).mean(axis=1)).mean()
    if fit.is_broadband or not fit.is_flawed() or scatter < _LARGE_PHASES:
        return None
    return Finding(
        'unconfirmed_phases',
        'The phase corrections are large, and the sources still do not fit. Check the geometry and the channel order, '
        'or calibrate over a wider band.',
    )


def _unconfirmed_delays(correction: Correction) -> Finding | None:
    """Return a doubt if the delays are unusual, and the sources do not vouch for them."""
    fit, problem = correction.fit, correction.fit.bands[0].problem
    sizes = line_powers(correction.lines.var(axis=1), fit.ramp)
    top = 2 * np.pi * problem.frequencies[-1]
    size, error = correction.lines[-1].std() / top, correction.line_std[-1] / top
    is_alone = sum(scene.count for scene in fit.scenes) == 1 and not fit.is_anchored
    is_unsure, is_matched = size < _CONFIRMED * error, sizes[:-1].sum() < min(sizes[-1], _MATCHED**2)
    limit = _UNUSUAL if is_matched and (is_unsure or is_alone) else 2 * _UNUSUAL if is_unsure else np.inf
    if size < limit or not fit.is_broadband:
        return None
    return Finding(
        'unconfirmed_delays',
        f'The channels seem delayed by {1e6 * size:.0f} µs or {1e3 * size * problem.manifold.speed_of_sound:.1f} mm '
        'RMS, which is unusual for such sensors. Either that is so, or a position, the sample rate or the speed of '
        'sound is wrong. Further takes, with the source in quite other directions, would decide.',
    )


def _too_few_averages(fit: Fit) -> Finding | None:
    """Return a doubt if the matrices have too low a rank to show how many sources there are."""
    most = max(band.averages.max() for band in fit.bands)
    if most >= max(_FEWEST_AVERAGES, *(scene.count + 2 for scene in fit.scenes)):
        return None
    text = f'With {most:.0f} averages the sources cannot be told apart. Record for longer, or use a smaller block size.'
    return Finding('too_few_averages', text)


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


def _mostly_diffuse(fit: Fit) -> Finding | None:
    """Return a doubt if no take has a source that stands out of the diffuse field."""
    for band, assessment in zip(fit.bands, fit.assessments, strict=True):
        scale = np.median(band.levels, axis=1)
        direct = np.mean(diagonals(assessment.field.powers).sum(axis=1) / scale)
        if direct >= _LEAST_DIRECT * np.mean(assessment.field.diffuse / scale):
            return None
    text = 'Nearly all of the sound is diffuse, which says little of the phases. Bring a source closer to the array.'
    return Finding('diffuse_sound', text)


def _flow(fit: Fit) -> Finding | None:
    """Return a doubt if several sources ask for delays that are large, and nothing but a tilt."""
    problem = fit.bands[0].problem
    sensors = problem.manifold.sensors
    # Velocity channels show a source's direction by themselves, as a second source would.
    if fit.is_anchored or not fit.is_broadband or sum(scene.count for scene in fit.scenes) + sensors.has_velocity < 2:
        return None
    flaws = np.concatenate([scene.flaws[3] for scene in fit.scenes if scene.flaws is not None], axis=1)
    phases = fitted_lines(fit.logs, fit.ramp)[3][:, None] + flaws
    tilts = phases - phases.mean(axis=0) - without_tilt(phases, sensors)
    common = tilts.mean(axis=1)
    rest = np.sqrt(without_tilt(phases.mean(axis=1), sensors).var() + (tilts - common[:, None]).var())
    wavenumber = 2 * np.pi * problem.frequencies[-1] / problem.manifold.speed_of_sound
    gradient = np.linalg.lstsq((sensors.positions - fit.bands[0].space.centre).T, common, THIN)[0]
    mach = np.linalg.norm(gradient) / wavenumber
    # In a few channels, chance makes ordinary delays mostly a tilt: the ratio of the two parts is Fisher's F.
    axes = span(sensors.positions, THIN).shape[1]
    spare = max(sensors.count - 1 - axes, 1)
    by_chance = np.sqrt(fdtri(axes, spare, 1 - _FALSE_FLOW) * axes / spare)
    if common.std() < max(_ALL_TILT, by_chance) * rest or mach < _LEAST_MACH:
        return None
    return Finding(
        'flow',
        f'The delays rise evenly across the array, as in a flow of Mach {mach:.2f}. Either that flow is missing from '
        'the environment, or a multiplexer samples the channels in this order. A take in still air would decide.',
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
