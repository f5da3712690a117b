"""The stages that calibrate one vector sensor, in order."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..findings import Finding
from ..problem import Estimate, Problem, Solver
from ..reference import fit_lines
from ..withholding import untouched
from .alignment import Alignment, align
from .bands import Bands
from .detail import detail_of
from .dominant import Bearings, bearings, dominant
from .fit import Fit, fitted
from .grouping import groups_of, joined, stated_directions, with_stated
from .looks import Look, looks_of
from .model import Model, State
from .pickup import or_pickup, pickup
from .scene import misfits_of, with_scene
from .sensor import Sensor
from .shrinking import Correction, correction_of, students_reach
from .spreads import FEW_LOOKS, spreads_for
from .timing import changing_lag
from .verdict import doubt_on, has_few_bins, notes_on, split_delay
from .wiring import Wiring, wiring_of

_NO_SOURCE = Finding('no_source', 'No source stands out of the noise. Record a louder source, or for longer.')
#: The doubts that concern the levels alone: from any direction, the velocity is in phase with the pressure.
_OF_LEVELS = ('too_few_directions', 'too_uncertain')
#: Phases are kept beside such a doubt if they are this many times their errors. One or two looks hardly show the
#: flaws of the patterns, on which those errors rest.
_SOUND, _SOUND_ALONE = 1.0, 2.0
#: The findings that may explain a doubt, and so stay beside it.
_LASTING = ('converter_delays', 'ambisonics_convention', 'inverted_axis', 'stated_directions')


def fit_single_sensor(
    problem: Problem, pooling: bool = True, start: Solver | None = None, direct_sound: bool | None = None
) -> Estimate:
    """Estimate the gains of channels that share one point. The settings are those of `CovarianceFit`."""
    sensor, bands = Sensor(problem.manifold), Bands(problem.frequencies)
    alignment = align(problem, sensor, start(problem) if start else None)
    if doubt := changing_lag(alignment.lags, float(np.ptp(problem.frequencies))) or split_delay(alignment):
        return untouched(problem, doubt)
    looks = looks_of(problem, sensor, alignment, direct_sound, keeps_bins=not pooling)
    heard = _bearings(looks, sensor, bands, alignment) if looks else None
    if heard is None or not heard.is_heard.any():
        return untouched(problem, _NO_SOURCE)
    looks = [
        look
        for look, is_heard in zip(with_stated(problem, sensor, looks, heard), heard.is_heard, strict=True)
        if is_heard
    ]
    heard = _bearings(looks, sensor, bands, alignment)
    groups = [[looks[number] for number in members] for members in groups_of(sensor, looks, heard)]
    looks = [joined(group, bands) for group in groups]
    if doubt := pickup(problem, sensor, bands, looks):
        return untouched(problem, doubt)
    heard = _bearings(looks, sensor, bands, alignment)
    stated, nearness = stated_directions(sensor, looks)
    wiring = wiring_of(sensor, looks, heard, stated, problem.references)
    if wiring.doubt:
        return untouched(problem, or_pickup(wiring.doubt, sensor, bands, looks))

    resolution = max(look.resolution for look in looks)
    rivalry = np.array([look.rivalry for look in looks])
    model = Model(sensor, bands, problem.references, pooling, ~np.isnan(stated[:, 0]), nearness, resolution, rivalry)
    fit, variance = _fit(model, looks, alignment, wiring, heard)
    estimate = _judged(problem, fit, variance, alignment, wiring)
    return with_scene(estimate, problem, fit, groups) if estimate.solved.any() else estimate


def _bearings(looks: list[Look], sensor: Sensor, bands: Bands, alignment: Alignment) -> Bearings:
    """Return the looks' real vectors, with the levels as recorded but for their unit and their slope over frequency."""
    near = sensor.near_field(bands.frequencies, np.array([sensor.usual_nearness]))
    heard = bearings(dominant(looks, sensor, bands, np.exp(alignment.logs) * near), bands, sensor)
    vectors = heard.vectors * np.exp(alignment.levels(sensor))
    return replace(heard, vectors=vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _fit(model: Model, looks: list[Look], alignment: Alignment, wiring: Wiring, heard: Bearings) -> tuple[Fit, Array]:
    """Return the fit, and the variance (F, Q) of the detail that has gone into its gross gains."""
    sensor, bands = model.sensor, model.bands
    gross = alignment.gross(sensor, bands.frequencies)
    logs = bands.sums(alignment.logs - gross) / bands.sizes[:, None] + wiring.levels - alignment.levels(sensor)
    found = sensor.directions(heard.vectors * wiring.signs * np.exp(-wiring.levels))
    directions = np.where(model.is_stated[:, None], stated_directions(sensor, looks)[0], found)
    state = State(logs, directions, model.expected_nearness, np.zeros((len(looks), len(bands.sizes))))
    spreads = spreads_for(sensor, has_few_bins(looks))
    fit = fitted(model, looks, gross + 1j * np.pi * (wiring.signs < 0), state, spreads)
    if not model.is_stated.any() and (state := _upright(fit)) is not fit.state:
        fit = fitted(model, looks, fit.gross, state, spreads)
    detail, variance = detail_of(fit)
    return fitted(model, looks, fit.gross + detail, fit.state, spreads) if detail.any() else fit, variance


def _upright(fit: Fit) -> State:
    """Return the mirror image of the state in which no phase is beyond ±90° at 0 Hz, if it is another.

    Free directions fit both alike. Echoes can put a first phase on the wrong side, from where the fit inverts it.
    """
    state, sensor = fit.state, fit.model.sensor
    phases = (state.logs - state.logs[:, [sensor.pivot]]).imag
    half_turns = (
        np.rint(fit_lines(fit.model.bands.centres, phases, np.ones_like(phases))[0] / np.pi) * sensor.is_velocity
    )
    if not half_turns.any():
        return state
    directions = sensor.directions(sensor.pattern(state.directions) * np.cos(np.pi * half_turns))
    return replace(state, logs=state.logs - 1j * np.pi * half_turns, directions=directions)


def _judged(problem: Problem, fit: Fit, variance: Array, alignment: Alignment, wiring: Wiring) -> Estimate:
    """Return the gains as far as they are sound, with the findings."""
    whole, phases_only = correction_of(fit, has_few_bins(fit.looks))
    variance = np.array([variance, variance + alignment.unseen_delays(problem.frequencies) ** 2])
    logs, errors = _in_bins(fit, whole, variance)
    reach = students_reach(len(fit.looks))
    misfits = misfits_of(fit, np.exp(logs))
    solved = fit.found.averages.sum(axis=0)[fit.model.bands.labels] > 0
    doubt = doubt_on(problem, fit, logs[solved], reach * errors[:, solved], misfits[0][1, solved])
    notes = (*wiring.notes, *notes_on(problem, fit, alignment, logs, errors))
    if doubt:
        doubt = or_pickup(doubt, fit.model.sensor, fit.model.bands, fit.looks)
        notes = tuple(note for note in notes if note.code in _LASTING)
        logs, errors = _in_bins(fit, phases_only, variance)
        logs = 1j * logs.imag + np.log(alignment.unit) * fit.model.sensor.is_velocity
        margin = _SOUND_ALONE if len(fit.looks) < FEW_LOOKS else _SOUND
        if doubt.code not in _OF_LEVELS or np.median(logs.imag.std(axis=1)) < margin * np.median(errors[1]):
            notes = tuple(note for note in notes if note.code not in ('converter_delays', 'inverted_axis'))
            return replace(untouched(problem, doubt, misfits), notes=notes)
        doubt = replace(doubt, text=f'{doubt.text} Only the phases are corrected.')
    else:
        errors = reach * errors
    return Estimate(
        gains=np.exp(logs),
        phases=logs.imag,
        solved=solved,
        source_positions=np.zeros((3, 0)),
        source_powers=np.zeros((len(logs), 0)),
        std_level=errors[0],
        std_phase=errors[1],
        misfits=misfits,
        doubts=(doubt,) if doubt else (),
        notes=notes,
    )


def _in_bins(fit: Fit, correction: Correction, variance: Array) -> tuple[Array, Array]:
    """Return the whole complex log gains (F, Q) and their errors (2, F, Q)."""
    weights = fit.model.bands.interpolation
    level, phase = weights @ correction.logs
    return fit.gross + level + 1j * phase, np.sqrt((np.abs(weights) @ correction.errors) ** 2 + variance)
