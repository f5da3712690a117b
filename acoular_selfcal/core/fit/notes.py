"""Tell the user what the recording left open, and which further take would settle it."""

import numpy as np

from ..findings import Finding
from ..model.identifiability import design_frequency, find_freedom
from .correction import NOTEWORTHY, Correction
from .state import FEW_CHANNELS

#: Sources lie on one cone if their direction cosines along its axis scatter by less than this: about 6°.
_ONE_CONE = 0.1
#: A position that is off by so many metres, and so many times as much as the others, is a mistake and no tolerance.
_MISTYPED, _STANDS_OUT = 5e-3, 4
#: In degrees. Beside a narrower cone, a source on its axis would add no new direction.
_WIDE_CONE = 35
#: In standard errors: a refined speed of sound is mentioned beyond this, which chance passes once in 370 runs.
_OTHER_SPEED = 3


def notes_on(correction: Correction) -> tuple[Finding, ...]:
    """Return all notes that apply."""
    texts = {
        'misplaced_channel': _misplaced(correction),
        'not_unique': _open_tilt(correction),
        'single_source': _single_source(correction),
        'sources_on_a_cone': _cone(correction),
        'elevation_held': _elevation(correction),
        'speed_refined': _other_speed(correction),
        'trend_left': _trend(correction),
    }
    return tuple(Finding(code, text) for code, text in texts.items() if text)


def _misplaced(correction: Correction) -> str | None:
    moved = correction.fit.bands[0].space.displacements
    if moved is None:
        return None
    distances = np.linalg.norm(moved, axis=0)
    far = np.flatnonzero(distances > max(_MISTYPED, _STANDS_OUT * np.median(distances)))
    if not len(far):
        return None
    names = ', '.join(f'{{channel:{channel}}} by {1e3 * distances[channel]:.0f} mm' for channel in far)
    return f'The stated position is off for {names}. Check the coordinates, or beamform with calibrated_steer.'


def _open_tilt(correction: Correction) -> str | None:
    if not correction.left_open:
        return None
    fit, notes = correction.fit, ''
    problem, scene = fit.bands[0].problem, fit.scenes[0]
    if len(fit.scenes) == 1 and fit.logs.shape[1] <= FEW_CHANNELS and scene.count:
        frequency = float(np.clip(design_frequency(problem.manifold), *problem.frequencies[[0, -1]]))
        points = fit.bands[0].space.located(scene.positions)[0]
        notes = ' '.join(find_freedom(problem.manifold, frequency, points, problem.references, scene.num_known).notes)
    return notes or (
        'The data hardly tell a smooth phase error across the array from a move of the sources, so the smallest '
        'correction that fits was taken. Reference channels, known sources or further recordings would settle it.'
    )


def _single_source(correction: Correction) -> str | None:
    if sum(scene.count for scene in correction.fit.scenes) != 1:
        return None
    return (
        'With a single source, its directivity and any error in the microphone positions pass for gains. '
        'A second recording with the source elsewhere would expose them.'
    )


def _cone(correction: Correction) -> str | None:
    """A displacement along the axis of a cone changes all paths from that cone alike, as a delay does."""
    fit, band = correction.fit, correction.fit.bands[0]
    if correction.displacement_std is None:
        return None
    towards = band.space.bearings(np.hstack([scene.positions for scene in fit.scenes]))[0].mean(axis=2)
    mean = towards.mean(axis=1)
    # Two sources lie on many cones. The small second term picks the one whose axis is nearest to them.
    scatter = np.cov(towards, bias=True)
    axis = np.linalg.eigh(scatter - 1e-6 * np.outer(mean, mean))[1][:, 0]
    axis *= np.sign(axis @ mean) or 1
    uncertain = float(np.sqrt(np.mean(axis**2 @ correction.displacement_std**2)))
    wavenumber = 2 * np.pi * np.median(band.frequencies) / band.problem.manifold.speed_of_sound
    if axis @ scatter @ axis > _ONE_CONE**2 or wavenumber * uncertain < NOTEWORTHY:
        return None
    opening = np.degrees(np.arccos(min(axis @ mean, 1)))
    return (
        f'All sources lie about {opening:.0f}° from the axis ({", ".join(f"{part:z.2f}" for part in axis)}), so the '
        f'positions along it stay uncertain by {1e3 * uncertain:.1f} mm. A further take with the source '
        f'{"on that axis" if opening > _WIDE_CONE else "60° or more from that axis"} would settle them.'
    )


def _elevation(correction: Correction) -> str | None:
    if not correction.holds_elevation:
        return None
    return (
        'The sources were taken to stand in the plane of the grid. If they stood a few degrees above or below it, the '
        'delays are tilted by that angle. A further take with the source well above that plane would settle it.'
    )


def _other_speed(correction: Correction) -> str | None:
    fit = correction.fit
    if abs(np.log(fit.slowness)) <= _OTHER_SPEED * correction.slowness_std:
        return None
    speed = fit.bands[0].problem.manifold.speed_of_sound / fit.slowness
    return f'A speed of sound of {speed:.1f} m/s suits the recording better than the stated one, and was used.'


def _trend(correction: Correction) -> str | None:
    if not correction.trend_left:
        return None
    return 'A smooth trend across the array was left uncorrected, since directivity or refraction may have caused it.'
