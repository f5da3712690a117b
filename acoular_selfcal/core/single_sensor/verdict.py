"""What speaks against one sensor's correction, and what its owner should know beside it."""

import numpy as np

from ..arrays import DB_PER_NEPER, Array
from ..direct_sound.recorded import DIRECT_SOUND
from ..findings import Finding, channel_list
from ..problem import Problem
from ..reference import fit_lines
from ..withholding import too_uncertain
from .alignment import Alignment
from .dominant import bearings
from .fit import Fit
from .grouping import MIXED
from .looks import Look, in_takes
from .spreads import FEW_LOOKS, INDEX
from .wiring import misaimed

#: With fewer bins than this in a look, its reflections do not average out over frequency.
_FEWEST_BINS = 12
#: The share of the coherences beyond which the looks are not those of a vector sensor, as for arrays.
_POOR_FIT = 0.3
#: Patterns fail at high frequencies, where the error bars say so. A result is judged by this share of its bins.
_BEST_BINS = 0.25
#: In nepers and radians: half the errors at which a calibration is of no use.
_WORTH_KNOWING = (0.75 / DB_PER_NEPER, np.radians(6))
#: In radians: a stated direction that is further off is a mistake, and no tolerance.
_MISAIMED = np.radians(15)
#: The scatter of the share of their velocity that sources lose, beyond which they are in no plane: 28° of elevation.
_OFF_THE_PLANE = 0.12
#: In nepers, 0.7 dB: levels that differ by more between the looks, and by more than the patterns do, have changed.
_UNSTEADY = 0.08
#: A scatter of the levels is not that of the patterns from this many times their flaws.
_BEYOND_FLAWS = 2.0
#: A look is drowned if the rest has this many times the power of its source.
_DROWNED = 1.0
#: In nepers, 1 dB: from this error on, it is said that a channel's level needs further directions.
_OPEN_LEVEL = 1 / DB_PER_NEPER
#: In nepers: levels that one or two looks leave this uncertain are of no use, however large the correction.
_OPEN_LEVELS = 1.5 / DB_PER_NEPER
#: In dB: the velocity against the pressure if a recording of one convention is given as another.
_CONVENTIONS = {
    10 * np.log10(2): 'FuMa (W X Y Z) is given as AmbiX (W Y Z X)',
    10 * np.log10(3): 'N3D is given as SN3D, which AmbiX has',
    -10 * np.log10(2): 'AmbiX (W Y Z X) is given as FuMa (W X Y Z)',
}
#: In dB: how near the level must be to one of those, beyond its error. Single channels may be twice as far.
_AS_CONVENTION = 0.8
#: Whole samples are named if the delays that remain are at most this share of the least of them.
_WHOLE = 0.15
#: In seconds: a delay that the fit alone found is put down to the sensor up to this size.
_OF_SENSORS = 40e-6
#: In radians: a phase that bends by more is that of a filter, and no delay.
_STRAIGHT = 0.1
#: In radians: half the step between adjacent bands at which a phase could as well have turned the other way.
_FASTEST_TURN = np.pi / 2
#: A fit has not converged if its next step would be this many times its errors.
_UNSETTLED = 1.5
_DIVERGED = Finding('unsolved', 'The fit of the gains did not converge. Record broadband noise from one loudspeaker.')
_MORE_DIRECTIONS = 'Record one source at a time from four or more directions'


def has_few_bins(looks: list[Look]) -> bool:
    """Whether the looks hold too few bins for their echoes to average out, be they tones or a narrow band."""
    return bool(np.median([np.count_nonzero(look.averages) for look in looks]) < _FEWEST_BINS)


def split_delay(alignment: Alignment) -> Finding | None:
    """Return a doubt if channels are late in a part of the sound only."""
    if not alignment.is_split.any():
        return None
    size = 1e3 * np.abs(alignment.delays[alignment.is_split]).max()
    text = (
        f'A part of the sound reaches {channel_list(np.flatnonzero(alignment.is_split))} {size:.2f} ms out of step, '
        'and another part on time. Either the recorder slipped, or a surface close by reflects. Check both.'
    )
    return Finding('sources_disagree', text)


def doubt_on(problem: Problem, fit: Fit, logs: Array, errors: Array, misfit: Array) -> Finding | None:
    """Return the first reason against the complex log gains (F, Q), given their errors (2, F, Q) and misfit (F)."""
    sensor, is_stated = fit.model.sensor, fit.model.is_stated
    heard = bearings(fit.found, fit.model.bands, sensor)
    is_clear = (heard.mixture < MIXED) & (heard.impurity < _DROWNED)
    is_alone = is_clear.sum() < 2 and not (is_clear & is_stated).any()
    unsure, is_poor = too_uncertain(logs, errors), np.quantile(misfit, _BEST_BINS) > _POOR_FIT
    typical = np.quantile(np.median(errors, axis=2), _BEST_BINS, axis=1)
    if is_clear.sum() > sensor.rank and not has_few_bins(fit.looks) and (typical < _WORTH_KNOWING).all():
        # More directions than unknown levels have shown that the gains are no further off than the patterns.
        unsure = None
    if is_alone and len(fit.looks) == 1 and (stated := problem.takes[fit.looks[0].takes[0]].known_sources.shape[1]) > 1:
        text = f'The {stated} stated sources play at once, and one sensor cannot part them. {_MORE_DIRECTIONS}.'
        return Finding('too_many_sources', text)
    if (is_alone or unsure or is_poor) and is_clear.sum() < (~is_clear).sum():
        return _unclear(float(np.median(heard.mixture[~is_clear])), float(np.median(heard.impurity[~is_clear])))
    if has_few_bins(fit.looks) and (unsure or len(fit.looks) <= sensor.rank):
        text = (
            'The sound fills only a few bins, in which one sensor cannot tell a reflection from a gain. Record '
            'broadband noise, or the same tones from four or more directions.'
        )
        return Finding('tones', text)
    if (angles := _aiming_errors(fit) * is_clear).max() > _MISAIMED:
        wrong = np.flatnonzero(angles > _MISAIMED)
        cause, remedy = misaimed([fit.looks[n] for n in wrong], angles[wrong])
        return Finding('stated_directions', f'T{cause[1:]}. {remedy}')
    if not is_alone and (doubt := _poor_fit(misfit) if is_poor else _disagreement(fit)):
        return doubt
    if doubt := _lost_phase(fit):
        return doubt
    if is_alone:
        text = (
            'Only one direction is heard alone, and other levels would merely move that direction. '
            f'{_MORE_DIRECTIONS}{_heights(fit)}, or state the direction.'
        )
        return Finding('too_few_directions', text)
    if typical[0] > _OPEN_LEVELS and is_clear.sum() < FEW_LOOKS and not (unsure and unsure.code == 'nothing_learned'):
        text = f'The directions leave the levels uncertain by {DB_PER_NEPER * typical[0]:.1f} dB. '
        return Finding('too_few_directions', f'{text}{_MORE_DIRECTIONS}{_heights(fit)}, or state the directions.')
    return unsure


def _poor_fit(misfit: Array) -> Finding:
    text = (
        f'The sources leave {np.median(misfit):.0%} of the cross-spectra unexplained. Check that the channels are '
        'those of one vector sensor, or keep to the band in which its patterns hold.'
    )
    return Finding('poor_fit', text)


def _disagreement(fit: Fit) -> Finding | None:
    """Return a doubt if no levels suit all looks. Flaws of the patterns show in the phases too, and are no reason."""
    sensor, flaws = fit.model.sensor, _BEYOND_FLAWS * np.hypot(fit.spread('constant'), fit.spread('flat'))
    if sensor.rank < 3 and fit.spread('elevation') - sensor.unseen_share > max(_OFF_THE_PLANE, flaws):
        text = (
            f'From source to source, the velocity differs by {DB_PER_NEPER * fit.spread("elevation"):.1f} dB against '
            'the pressure. Either the sources stand far off the plane of the axes, or a gain changed. Record sources '
            'in that plane.'
        )
        return Finding('sources_disagree', text)
    if fit.spread('unsteady') > max(_UNSTEADY, flaws):
        text = (
            f'The sources ask for levels that differ by {DB_PER_NEPER * fit.spread("unsteady"):.1f} dB, although they '
            'agree on the phases. Check that no gain changed during the recording, and record one source at a time.'
        )
        return Finding('sources_disagree', text)
    return _DIVERGED if fit.unsettled > _UNSETTLED else None


def _lost_phase(fit: Fit) -> Finding | None:
    """Return a doubt if a phase turns so fast from band to band that whole turns may be missing in between."""
    phases = fit.state.logs.imag
    steps = np.abs(np.diff(phases - phases[:, [fit.model.sensor.pivot]], axis=0)).max(axis=0, initial=0)
    if steps.max() < _FASTEST_TURN:
        return None
    text = (
        f'The phase of {channel_list(np.flatnonzero(steps >= _FASTEST_TURN))} jumps by {np.degrees(steps.max()):.0f}° '
        'between adjacent bands, as when a channel is late and hears too little to show by how much. Check the '
        'converters, and add a source between the axes.'
    )
    return Finding('poor_fit', text)


def _unclear(mixture: float, impurity: float) -> Finding:
    if mixture < MIXED:
        text = (
            f'No source stands out: diffuse sound and noise have {impurity:.1f} times the power of the strongest. '
            'Bring a source closer to the sensor, or play it louder.'
        )
        return Finding('diffuse_sound', text)
    text = (
        f'Several sources or strong echoes arrive at once, with {impurity:.0%} of the power of the strongest, and one '
        f'sensor cannot part them. {_MORE_DIRECTIONS}, with noise or speech.'
    )
    return Finding('too_many_sources', text)


def _heights(fit: Fit) -> str:
    return ' at different heights' * (fit.model.sensor.rank == 3)


def _aiming_errors(fit: Fit) -> Array:
    """Return the posterior mean of each stated direction's error in radians, (N)."""
    regression, index = fit.regression, INDEX['aim']
    turns = regression.variances[index] * (regression.rows.own_parts[index][0, :, 0] * regression.alpha[0]).sum(axis=1)
    return np.linalg.norm(turns.reshape(len(fit.looks), -1), axis=1)


def notes_on(problem: Problem, fit: Fit, alignment: Alignment, logs: Array, errors: Array) -> list[Finding]:
    """Return the notes on the complex log gains (F, Q) with the errors (2, F, Q)."""
    notes = [
        _converters(problem, alignment, logs),
        _convention(fit, logs.real - fit.gross.real, errors[0]),
        _open_levels(fit, errors[0]),
        _unused_sources(problem, fit),
    ]
    if len(fit.looks) == 1:
        text = "With a single direction, the flaws of the sensor's patterns there pass for gains. Add other directions."
        notes.append(Finding('single_source', text))
    if fit.model.sensor.rank < 3:
        text = (
            'The sources were taken to stand near the plane of the velocity axes. If all stood 20° off it, the '
            'velocity is raised by 0.5 dB too much. Keep the sources in that plane, or state their directions.'
        )
        notes.append(Finding('elevation_held', text))
    if any(look.is_direct for look in fit.looks):
        notes.append(DIRECT_SOUND)
    return [note for note in notes if note]


def _converters(problem: Problem, alignment: Alignment, logs: Array) -> Finding | None:
    if len(problem.frequencies) < _FEWEST_BINS or not problem.sample_freq:
        return None
    intercept, slope = fit_lines(problem.frequencies, logs.imag, np.ones(logs.shape))
    bend = (logs.imag - intercept - np.outer(problem.frequencies, slope)).std(axis=0).max()
    late = -slope / (2 * np.pi) * problem.sample_freq
    whole = np.rint(late - np.sort(late)[(len(late) - 1) // 2])
    if not whole.any() or not (alignment.delays.any() or np.abs(whole).max() > _OF_SENSORS * problem.sample_freq):
        return None
    if bend > _STRAIGHT or np.std(late - whole) > _WHOLE * np.abs(whole[whole != 0]).min():
        return None
    parts = [
        f'{channel_list(np.flatnonzero(whole == size))} by {abs(size):.0f} sample{"s" * (abs(size) > 1)} '
        + ('late' if size > 0 else 'early')
        for size in np.unique(whole[whole != 0]).tolist()
    ]
    return Finding('converter_delays', f'The converters are out of step: {"; ".join(parts)}. The gains correct this.')


def _convention(fit: Fit, levels: Array, errors: Array) -> Finding | None:
    sensor = fit.model.sensor
    if sensor.count != 4 or sensor.rank != 3 or sensor.is_velocity.all():
        return None
    best = np.argsort(errors.max(axis=1))[: max(len(errors) // 2, 1)]
    levels, errors = (DB_PER_NEPER * np.median(part[best], axis=0) for part in (levels, errors))
    excess = levels[sensor.is_velocity] - levels[sensor.pivot]
    size = min(_CONVENTIONS, key=lambda one: abs(one - excess.mean()))
    if (np.abs(excess - size) > 2 * _AS_CONVENTION + errors[sensor.is_velocity]).any():
        return None
    if max(abs(excess.mean() - size) - errors[sensor.pivot], errors[sensor.pivot]) > _AS_CONVENTION:
        return None
    text = (
        f'All velocity channels are {excess.mean():+.1f} dB against the pressure, as when {_CONVENTIONS[size]}. '
        'Gains repair levels, but not the order of the axes: check the convention.'
    )
    return Finding('ambisonics_convention', text)


def _open_levels(fit: Fit, errors: Array) -> Finding | None:
    typical = np.median(errors, axis=0)
    channels = np.flatnonzero((typical > _OPEN_LEVEL) & fit.model.sensor.is_velocity)
    if not len(channels):
        return None
    text = (
        f'The level of {channel_list(channels)} stays uncertain by up to {DB_PER_NEPER * typical.max():.1f} dB. '
        'Add sources along and between those axes, or state their directions.'
    )
    return Finding('too_few_directions', text)


def _unused_sources(problem: Problem, fit: Fit) -> Finding | None:
    used = [take for look in fit.looks if look.stated is not None for take in look.takes]
    short = {number for number, take in enumerate(problem.takes) if used.count(number) < take.known_sources.shape[1]}
    if not short:
        return None
    text = (
        f'Not all stated sources{in_takes(short)} are ever heard alone, and the directions of those were not used. '
        'Record one source in each take.'
    )
    return Finding('stated_directions', text)
