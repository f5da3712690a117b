"""What the scene must show before any gains are read from it, whichever set-up won."""

import numpy as np

from ..arrays import diagonals, power, ratio
from ..findings import Finding
from ..fit.misfit import Misfit
from ..fit.selection import HEARD, bin_shares, heard_sources
from ..fit.state import Fit
from ..likelihood.scene import Scene
from ..screening.tones import is_tonal
from .body import body_among
from .microphones import Microphones
from .tones import tone_doubt

#: The share of the cross-spectra that may stay unexplained: in a room whose reflections are in them, and elsewhere.
_POOR_FIT_IN_A_ROOM, _POOR_FIT = 0.5, 0.3
#: Fewer sources than this are an ordinary scene on any array that has more channels.
_FEWEST_IN_A_CROWD = 4
#: In radians. A free source this near to a stated one is that source, as well as it can be aimed by eye.
_AIMED = np.radians(10)
#: Up to so many channels, sources can mimic a mean squared coherence this low: that of 30 averages of noise. Only a
#: misfit below the third value, as exact data give, rules that out.
_MIMICS_NOISE, _OF_NOISE, _EXACT = 12, 0.03, 0.01
#: The circular variance of phases that scatter by 40° RMS.
_LARGE_PHASES = 0.22
#: With fewer averages, even one source is mostly chance.
_FEWEST_AVERAGES = 5
#: A source stands out of a diffuse field with this share of its power, about -8 dB.
_LEAST_DIRECT = 0.15


def before_the_gains(fit: Fit, misfit: Misfit, notes: tuple[Finding, ...]) -> Finding | None:
    """Return why the scene that was found is no basis for a correction, if so."""
    problem = fit.bands[0].problem
    poor = poor_fit(fit, misfit)
    if poor and is_tonal(problem):
        return tone_doubt(problem, f'{100 * misfit.typical:.0f} % of its cross-spectra stay unexplained')
    return (
        (Microphones(problem).pickup(is_flawed=True) if fit.is_flawed() else None)
        or _too_few_averages(fit)
        or _mostly_diffuse(fit)
        or (poor and (body_among(notes) or poor))
        or _unheard_stated_source(fit)
        or _crowded(fit)
        or _unconfirmed_phases(fit)
        or _too_correlated(fit)
    )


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


def _too_few_averages(fit: Fit) -> Finding | None:
    """Return a doubt if the matrices have too low a rank to show how many sources there are."""
    most = max(band.averages.max() for band in fit.bands)
    if most >= max(_FEWEST_AVERAGES, *(scene.count + 2 for scene in fit.scenes)):
        return None
    text = f'With {most:.0f} averages the sources cannot be told apart. Record for longer, or use a smaller block size.'
    return Finding('too_few_averages', text)


def _mostly_diffuse(fit: Fit) -> Finding | None:
    """Return a doubt if no take has a source that stands out of the diffuse field."""
    for band, assessment in zip(fit.bands, fit.assessments, strict=True):
        scale = np.median(band.levels, axis=1)
        direct = np.mean(diagonals(assessment.field.powers).sum(axis=1) / scale)
        if direct >= _LEAST_DIRECT * np.mean(assessment.field.diffuse / scale):
            return None
    text = 'Nearly all of the sound is diffuse, which says little of the phases. Bring a source closer to the array.'
    return Finding('diffuse_sound', text)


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
    """So many sources leave microphones nothing to check them with, unless they fit exactly with entries to spare.

    Vector sensors separate more, and their error bars hold what a crowd leaves.
    """
    size, takes = fit.logs.shape[1], [index for index, scene in enumerate(fit.scenes) if scene.count]
    if fit.bands[0].problem.manifold.sensors.has_velocity:
        return None
    # Over a band, a faint source cannot follow the data from bin to bin. In a few bins it is as free as any other.
    counts = {
        index: heard_sources(fit, index).sum() if fit.is_broadband else fit.scenes[index].count for index in takes
    }
    count, index = min((counts[index] - fit.scenes[index].num_known, index) for index in takes)
    # A matrix has (Q - 1)(Q - 2) numbers beside its gains and noise. With a power for each, anything fits exactly.
    if not fit.is_flawed() and count < (size - 1) * (size - 2):
        return None
    if count < _too_many(fit, fit.scenes[index]):
        return None
    if is_tonal(fit.bands[0].problem):
        return tone_doubt(fit.bands[0].problem, f'it seems to come from {count} places at once')
    return _too_many_sources(count, size)


def _too_correlated(fit: Fit) -> Finding | None:
    """In a few bins, the N² cross-powers of correlated sources mimic the gains once they outnumber the channels."""
    size = fit.logs.shape[1]
    if fit.is_broadband or not fit.is_flawed() or fit.bands[0].problem.manifold.sensors.has_velocity:
        return None
    count = min(scene.correlated * scene.count - scene.num_known for scene in fit.scenes if scene.count)
    return _too_many_sources(count, size) if count >= _FEWEST_IN_A_CROWD and count**2 > size else None


def _too_many_sources(count: int, size: int) -> Finding:
    return Finding(
        'too_many_sources',
        f'{count} sources at once are more than {size} channels separate in this sound field. Record one at a time.',
    )


def _too_many(fit: Fit, scene: Scene) -> int:
    """Return the number of sources that use up all of an array's freedom.

    Over a band, their places must hold in all bins. In a few bins they need not, and a diffuse field may be the sources
    that were left out. Each source then takes two channels, for its place and for its power.
    """
    size = fit.logs.shape[1]
    taken = 1 + (scene.diffuse or not fit.is_broadband)
    return min(max(size - 1, 2), max(size // taken, _FEWEST_IN_A_CROWD))


def _unconfirmed_phases(fit: Fit) -> Finding | None:
    """Return a doubt if a few bins ask for large phase corrections, and independent sources do not explain them."""
    scatter = 1 - np.abs(np.exp(1j * fit.logs.imag).mean(axis=1)).mean()
    is_explained = not (fit.is_flawed() or any(scene.correlated for scene in fit.scenes))
    if fit.is_broadband or is_explained or scatter < _LARGE_PHASES:
        return None
    return Finding(
        'unconfirmed_phases',
        'The phase corrections are large, and no independent sources fit with them. Check the geometry and the channel '
        'order, or calibrate over a wider band.',
    )
