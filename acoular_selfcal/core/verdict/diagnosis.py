"""Decide whether a fit deserves trust, and if not, name the likely cause."""

from dataclasses import replace

import numpy as np

from ..arrays import diagonals, power, ratio, robust_variance
from ..fit.alignment import ORDINARY_DELAY, sample_time
from ..fit.anchors import BROADBAND, empty_fit
from ..fit.lines import line_shapes
from ..fit.scan import Scanner
from ..fit.search import Search
from ..fit.state import Fit
from ..fit.trend import Trend
from .audit import has_grouped_delays, late_samples
from .clocks import unsynchronised_groups

#: The share of the cross-spectra that may stay unexplained: in a room, and elsewhere.
_POOR_FIT_IN_A_ROOM, _POOR_FIT = 0.5, 0.2
#: Delays that spread over more samples than this, RMS, are no drift of the sensors.
_LARGE_DELAYS = 1.5
#: In wavelengths at the middle of the band, RMS: the worst of many paths is then half a wavelength off at its top.
_FAR_OFF = 0.1
#: Phases that are a smooth trend to this share, and beyond this many radians RMS, are not the sensors' own.
_ALL_TREND, _LARGE_TREND = 0.9, 0.2
_UNCHANGED = ' Nothing is corrected.'


def oversized(fit: Fit, fits_badly: bool) -> str | None:
    """Return a doubt if the geometry seems to be in another unit than metres."""
    problem = fit.bands[0].problem
    aperture = problem.manifold.sensors.aperture
    # Channels that sound needs more than a block to travel between cannot be coherent.
    impossible = problem.bin_width is not None and aperture * problem.bin_width > 3 * problem.manifold.speed_of_sound
    if (impossible or fits_badly) and aperture > 20:
        return (
            f'The array is {aperture:.0f} m wide, which does not suit the recording. '
            f'The geometry is probably in millimetres or centimetres: give it in metres.{_UNCHANGED}'
        )
    return None


def setup_fault(fit: Fit, scanner: Scanner, unexplained: float) -> str | None:
    """Return why the recording does not belong to this geometry or is not synchronous, if so."""
    wild = bool(np.mean(np.abs(late_samples(fit)) > ORDINARY_DELAY) > 0.15)
    if fault := oversized(fit, wild or poor_fit(fit, unexplained) is not None):
        return fault
    if _may_be_noise(fit):
        return (
            'The channels are so little coherent that this may be sensor noise, and the number of averages is '
            f'unknown. State num_snapshots, or record a louder source.{_UNCHANGED}'
        )
    if fit.is_consistent() and _delay_spread(fit) < _LARGE_DELAYS / 2 and not wild:
        return None
    if not fit.is_consistent() and (groups := unsynchronised_groups(fit)):
        sizes = ', '.join(str(len(group)) for group in groups)
        firsts = ', '.join(f'{{channel:{group[0]}}}' for group in groups)
        return (
            f'The channels fall into groups (of {sizes}, starting at {firsts}) that lose coherence with each other. '
            f'Probably the clocks of several recorders drift apart: synchronise or resample them.{_UNCHANGED}'
        )
    if (shift := _rotation(fit, scanner)) and _fits_better_rotated(fit, shift):
        return (
            f'The recording suits the geometry far better with all channels rotated by {abs(shift)}: '
            f'the first microphone seems to be on {{channel:{shift % fit.logs.shape[1]}}}. '
            f'Check the channel order.{_UNCHANGED}'
        )
    if wild:
        return (
            f'Many channels seem delayed by more than {ORDINARY_DELAY} samples. The geometry is probably that of '
            f'another array, or the channels are in another order.{_UNCHANGED}'
        )
    return None


def _may_be_noise(fit: Fit) -> bool:
    """In a few bins of a small array, enough sources mimic the chance coherence of an unknown number of averages."""
    band, size = fit.bands[0], fit.logs.shape[1]
    guessed = all(take.snapshots_estimated for take in band.problem.takes) and len(band.problem.frequencies) < BROADBAND
    if not guessed or size > 12 or band.problem.num_sources or np.median(fit.assessments[0].misfit) < 0.01:
        return False
    coherence = power(band.csm(np.arange(len(band.bins)))) / (band.levels[:, :, None] * band.levels[:, None])
    return bool((coherence.sum(axis=(1, 2)).max() - size) / (size * (size - 1)) < 0.03)


def poor_fit(fit: Fit, unexplained: float) -> str | None:
    """Return a doubt if the model leaves most of the recording unexplained."""
    if unexplained <= (_POOR_FIT_IN_A_ROOM if _is_in_a_room(fit) else _POOR_FIT):
        return None
    return (
        f'The sources leave {unexplained:.0%} of the cross-spectra unexplained. Likely causes are a geometry from '
        'another array, channels in another order, a grid that misses the sources, or strong reflections. '
        'Check these, or record a loudspeaker close to the array.'
    )


def _is_in_a_room(fit: Fit) -> bool:
    return any(scene.diffuse for scene in fit.scenes) or any(take.is_direct for take in fit.bands[0].problem.takes)


def hopeless_fit(fit: Fit, unexplained: float) -> str | None:
    """Return a doubt if the fit is so poor that its gains would only do harm."""
    if unexplained <= 2 * _POOR_FIT or _is_in_a_room(fit):
        return None
    return f'{poor_fit(fit, unexplained)}{_UNCHANGED}'


def unconfirmed_delays(fit: Fit) -> str | None:
    """Return a doubt if large delays could just as well be a wrong geometry."""
    spread = _delay_spread(fit)
    independent = sum(1 if scene.correlated else scene.count for scene in fit.scenes)
    least = _LARGE_DELAYS if independent > 1 else max(_LARGE_DELAYS / 2, 12e-6 / sample_time(fit.bands[0].problem))
    if spread < least or (independent > 1 and not fit.is_flawed()) or has_grouped_delays(fit):
        return None
    return (
        f'The channels seem delayed by {spread:.1f} samples RMS, in no pattern that converters have, and no second '
        'source confirms it. A geometry from another array, or channels in another order, look just the same. '
        'Check both, or add a recording with the source elsewhere.'
    )


def _delay_spread(fit: Fit) -> float:
    return float(np.sqrt(robust_variance(late_samples(fit))))


def unconfirmed_phases(fit: Fit) -> str | None:
    """Return a doubt if a few bins, which the model does not fit, ask for large phase corrections."""
    scatter = 1 - np.abs(np.exp(1j * fit.logs.imag).mean(axis=1)).mean()
    if len(fit.bands[0].problem.frequencies) >= BROADBAND or not fit.is_flawed() or scatter < 0.22:
        return None
    return (
        'The phase corrections are large, and the sources still do not fit. Check the geometry, the channel order and '
        'the sign convention of imported spectra, or calibrate over a wider band.'
    )


def too_few_averages(fit: Fit) -> str | None:
    """Return a doubt if the matrices have too low a rank to show how many sources there are."""
    most = max(band.averages.max() for band in fit.bands)
    if most >= max(5, *(scene.count + 2 for scene in fit.scenes)):
        return None
    return f'With {most:.0f} averages the sources cannot be told apart. Record for longer, or use a smaller block size.'


def too_small(fit: Fit) -> str | None:
    """Return a doubt if a few microphones within less than a wavelength must find their sources themselves."""
    problem = fit.bands[0].problem
    sensors = problem.manifold.sensors
    wavelengths = sensors.aperture * problem.frequencies[-1] / problem.manifold.speed_of_sound
    all_known = all(scene.count == scene.num_known for scene in fit.scenes)
    if wavelengths > 0.75 or sensors.count > 8 or sensors.has_velocity or all_known or problem.num_sources:
        return None
    return (
        f'The array is only {wavelengths:.2f} wavelengths wide at the top of the band, so a source that it cannot '
        'resolve would pass for gain errors. Include higher frequencies, or state the sources or their number.'
    )


def mostly_diffuse(fit: Fit) -> str | None:
    """Return a doubt if no take has a source that stands out of the diffuse field."""
    for band, assessment in zip(fit.bands, fit.assessments, strict=True):
        scale = np.median(band.levels, axis=1)
        direct = np.mean(diagonals(assessment.field.powers).sum(axis=1) / scale)
        if direct >= 0.15 * np.mean(assessment.field.diffuse / scale):
            return None
    return 'Nearly all of the sound is diffuse, which says little of the phases. Bring a source closer to the array.'


def smooth_phases(fit: Fit) -> str | None:
    """Return a doubt if the phases that the sources ask for are large, and nothing but a smooth trend."""
    problem = fit.bands[0].problem
    flaws = np.concatenate([scene.flaws for scene in fit.scenes if scene.flaws is not None], axis=2).mean(axis=2)
    trend = Trend((fit.logs + line_shapes(fit.ramp) @ flaws).imag, problem.manifold.sensors)
    if trend.share < _ALL_TREND or trend.values.std() < _LARGE_TREND or fit.is_anchored or has_grouped_delays(fit):
        return None
    return (
        'The corrections are large and vary smoothly across the array, as sensor errors rarely do. The likely cause '
        'is a flow or a temperature that the environment leaves out.'
    )


def misplacement(fit: Fit) -> str | None:
    """Return a doubt if the microphones are so far from their stated places that a whole wavelength may be missed."""
    band, moved = fit.bands[0], fit.bands[0].space.displacements
    displacement = 0.0 if moved is None else float(np.sqrt(np.mean(moved**2)))
    if displacement < _FAR_OFF * band.problem.manifold.speed_of_sound / np.median(band.frequencies):
        return None
    return (
        f'The microphones seem to be about {1e3 * displacement:.1f} mm from their stated places along each axis, '
        'which is too much to refine at these wavelengths. Check the geometry and the channel order, or keep to lower '
        'frequencies.'
    )


def _rotation(fit: Fit, scanner: Scanner) -> int:
    """Return the rotation of the channels that focuses the strongest wave better than none does, or 0."""
    band, size = fit.bands[0], fit.logs.shape[1]
    rows = np.searchsorted(band.problem.frequencies, scanner.frequencies)
    shifts = np.arange(size) if size <= 64 else np.unique(np.r_[0:17, -16:0, 0:size:8] % size)
    focus = np.zeros(len(shifts))
    for row, waves in zip(rows, scanner.waves, strict=True):
        csm = band.problem.takes[0].csm[row]
        scale = np.sqrt(ratio(1.0, diagonals(csm)))
        coherence = csm * np.outer(scale, scale)
        strongest = coherence[:, np.argmax(power(coherence).sum(axis=0))]
        for _ in range(12):
            strongest = coherence @ strongest / max(np.linalg.norm(strongest), 1e-300)
        rolled = (strongest / max(np.linalg.norm(strongest), 1e-300))[(np.arange(size)[:, None] + shifts) % size]
        focus += ratio(power(waves @ rolled.conj().astype(np.complex64)), power(waves).sum(axis=1, keepdims=True)).max(
            axis=0
        )
    # Many rotations of a ring or spiral are nearly rotations in space, and focus as well. Prefer the smallest.
    signed = (shifts + size // 2) % size - size // 2
    best = int(np.argmax(focus * (1 - 0.02 * np.abs(signed) / size)))
    return int(signed[best]) if focus[best] > 1.05 * focus[0] else 0


def _fits_better_rotated(fit: Fit, shift: int) -> bool:
    """Whether a new search with the channels rotated halves the misfit, or the delays at no cost in misfit."""
    problem, size = fit.bands[0].problem, fit.logs.shape[1]
    first = empty_fit(
        replace(problem, manifold=problem.manifold.select((np.arange(size) - shift) % size), references=())
    )
    trial = Search(first).run(first)
    new, old = (np.median([assessment.misfit for assessment in one.assessments]) for one in (trial, fit))
    less_delayed = _delay_spread(fit) > _LARGE_DELAYS / 2 and _delay_spread(trial) < _delay_spread(fit) / 2
    return bool((fit.is_flawed() and new < old / 2) or (less_delayed and new < 1.3 * old))
