"""Complete an estimator's answer to the fields of a calibration, for all bins and channels."""

from functools import partial
from typing import Any

import numpy as np

from .arrays import DB_PER_NEPER, Array, ratio
from .batches import in_threads
from .beamforming.maps import maps_before_and_after
from .findings import completed, renumbered
from .gaps import fill_gaps
from .model.directions import rotation_between
from .problem import Estimate, Problem
from .reference import delays_and_polarity, set_reference, unwrapped_logs
from .residuals import unexplained
from .screening.preparation import Prepared
from .velocity_unit import wrong_unit
from .withholding import NO_IDEA, too_uncertain

#: The highest map is where the array is so many wavelengths wide, but within this share of the band.
_WAVELENGTHS, _OF_THE_BAND = 16, 0.8


def tabulate(prepared: Prepared, estimate: Estimate) -> dict[str, Any]:
    """Return the fields that follow from the numbers alone."""
    whole, channels = prepared.whole, prepared.channels
    frequencies, count = whole.frequencies, whole.manifold.sensors.count
    known = frequencies[prepared.bins][estimate.solved]
    logs, errors = np.zeros((len(known), count), complex), np.zeros((2, len(known), count))
    delays, polarity = np.zeros(count), np.ones(count, int)
    if len(known):
        part = prepared.problem()
        logs[:, channels], errors[:, :, channels] = _solved_logs(part, estimate), _solved_errors(part, estimate)
        delays[channels], polarity[channels] = delays_and_polarity(known, logs.imag[:, channels], not part.references)

    is_velocity = whole.manifold.sensors.pressure[channels] == 0
    if (unit := wrong_unit(logs.real[:, channels], is_velocity)) and not whole.references:
        # The velocity channels are the majority, but it is the pressure that has its unit right.
        logs[:, channels] -= logs.real[:, channels[~is_velocity]].mean(axis=1, keepdims=True)
    level, std_level = fill_gaps(known, frequencies, logs.real, errors[0], is_phase=False)
    phase, std_phase = fill_gaps(known, frequencies, logs.imag, errors[1], is_phase=True)
    gains = np.exp(level + 1j * phase)
    left_out, references = (
        np.setdiff1d(np.arange(count), channels),
        np.intersect1d(whole.references, channels).astype(int),
    )
    std_level[:, left_out], std_phase[:, left_out] = NO_IDEA
    std_level[:, references] = std_phase[:, references] = 0

    reasons = (*(renumbered(doubt, channels) for doubt in estimate.doubts), *prepared.doubts())
    # An estimator with error bars of its own has judged by them.
    is_unjudged = estimate.std_level is None and not estimate.doubts
    if is_unjudged and (doubt := too_uncertain(logs[:, channels], errors[:, :, channels])):
        reasons += (doubt,)
    notes = (*(renumbered(note, channels) for note in estimate.notes), *prepared.notes(), *filter(None, [unit]))
    findings = [completed(reason, 'reason') for reason in reasons]
    findings += [completed(finding, 'bad_channel', channel) for channel, finding in sorted(prepared.bad.items())]
    findings += [completed(note, 'note') for note in notes]
    scene = _scene(prepared, estimate, gains)
    return {
        'frequencies': frequencies,
        'gains': gains,
        'std_db': DB_PER_NEPER * np.minimum(std_level, NO_IDEA[0]),
        'std_deg': np.degrees(np.minimum(std_phase, NO_IDEA[1])),
        'solved': _in_all_bins(prepared, estimate.solved),
        'reliable': not reasons,
        'findings': findings,
        'delays': delays,
        'polarity': polarity,
        'diagnostics': {
            name: _in_all_bins(prepared, np.asarray(values)) for name, values in estimate.diagnostics.items()
        },
        **scene,
        **_geometry(prepared, estimate),
        **_axes(prepared, estimate),
        **_misfits(prepared, estimate, scene['source_takes'], gains),
        **_maps(prepared, gains),
    }


def _in_all_bins(prepared: Prepared, values: Array) -> Array:
    spread = np.zeros((len(prepared.whole.frequencies), *values.shape[1:]), values.dtype)
    spread[prepared.bins] = values
    return spread


def _solved_logs(problem: Problem, estimate: Estimate) -> Array:
    gains = estimate.gains[estimate.solved]
    if estimate.phases is None:
        return set_reference(unwrapped_logs(gains), problem.references)
    return set_reference(np.log(np.abs(gains)) + 1j * estimate.phases[estimate.solved], problem.references)


def _solved_errors(problem: Problem, estimate: Estimate) -> Array:
    if estimate.std_level is not None and estimate.std_phase is not None:
        return np.array([estimate.std_level, estimate.std_phase])[:, estimate.solved]
    # Imported on first use, which keeps the package's own import short.
    from .uncertainty import errors_from_bound

    return errors_from_bound(problem, estimate)[:, estimate.solved]


def _scene(prepared: Prepared, estimate: Estimate, gains: Array) -> dict[str, Array]:
    """Return the sources and the noise. The common factor that was divided out of the gains belongs to them."""
    channels, noise = prepared.channels, np.zeros(gains.shape)
    rescale = np.ones((len(prepared.bins), 1))
    if estimate.solved.any():
        rescale = np.median(np.abs(estimate.gains / gains[np.ix_(prepared.bins, channels)]) ** 2, axis=1, keepdims=True)
    if estimate.noise_powers is not None:
        units = prepared.whole.manifold.sensors.sensitivity[channels] ** 2
        noise[:, channels] = _in_all_bins(prepared, estimate.noise_powers * rescale * units)
    in_first = np.zeros(estimate.source_positions.shape[1], int)
    return {
        'source_positions': estimate.source_positions,
        'source_powers': _in_all_bins(prepared, estimate.source_powers * rescale),
        'source_takes': in_first if estimate.source_takes is None else estimate.source_takes,
        'noise_powers': noise,
    }


def _geometry(prepared: Prepared, estimate: Estimate) -> dict[str, Any]:
    """Return what the estimator refined. Channels that it did not see stay as stated."""
    positions = prepared.whole.manifold.sensors.positions
    refined, std = positions.copy(), np.zeros(positions.shape)
    if estimate.displacements is not None:
        refined[:, prepared.channels] += estimate.displacements
        if (sphere := prepared.whole.manifold.sphere) is not None:
            refined = sphere.slid(positions, refined)
        std[:, prepared.channels] = estimate.displacement_std
        # The channels of a vector sensor share one place, also those that were left out.
        together = prepared.whole.manifold.sensors.distances[:, prepared.channels] == 0
        placed = together.any(axis=1)
        partners = prepared.channels[together.argmax(axis=1)][placed]
        refined[:, placed], std[:, placed] = refined[:, partners], std[:, partners]
    return {
        'refined_positions': refined,
        'position_std': std,
        'speed_of_sound': estimate.speed_of_sound or prepared.whole.manifold.speed_of_sound,
        'speed_of_sound_std': estimate.speed_of_sound_std,
        'source_ranges': estimate.source_ranges,
    }


def _axes(prepared: Prepared, estimate: Estimate) -> dict[str, Array]:
    """Return the velocity axes in their stated unit. Channels that were left out turn with their sensor."""
    sensors, channels = prepared.whole.manifold.sensors, prepared.channels
    refined, std = sensors.axes.copy(), np.zeros(sensors.count)
    if estimate.axes is not None:
        is_velocity = np.linalg.norm(sensors.axes, axis=0) > 0
        found, errors = _checked_axes(estimate, is_velocity[channels])
        for sensor in np.unique((sensors.distances == 0) & is_velocity, axis=0):
            if (seen := sensor[channels]).any():
                turn = rotation_between(sensors.axes[:, channels[seen]], found[:, seen])
                refined[:, sensor] = turn.as_matrix() @ sensors.axes[:, sensor]
                std[sensor] = errors[seen].max()
                std[channels[seen]] = errors[seen]
    return {'refined_axes': refined, 'axis_std_deg': np.degrees(std)}


def _checked_axes(estimate: Estimate, is_velocity: Array) -> tuple[Array, Array]:
    axes, count = np.asarray(estimate.axes), len(is_velocity)
    errors = np.zeros(count) if estimate.axis_std is None else np.asarray(estimate.axis_std)
    fits = axes.shape == (3, count) and errors.shape == (count,)
    if not (fits and np.isfinite(axes).all() and axes[:, is_velocity].any(axis=0).all()):
        raise ValueError(
            f'The estimator must return finite axes (3, {count}) and axis_std ({count},) for the channels of its '
            'problem, with a nonzero axis for each velocity channel. To hold the axes, leave both None.'
        )
    return axes, errors


def _misfits(prepared: Prepared, estimate: Estimate, source_takes: Array, gains: Array) -> dict[str, Array]:
    """Return the unexplained share per bin and per channel; 1 where nothing was fitted."""
    per_bin, per_channel = np.ones((2, gains.shape[0])), np.ones((2, gains.shape[1]))
    if estimate.misfits is not None:
        per_bin[:, prepared.bins], per_channel[:, prepared.channels] = estimate.misfits
    elif source_takes.size:
        part = prepared.problem()
        fitted = gains[np.ix_(prepared.bins, prepared.channels)]
        squares = sum(
            unexplained(take, part.frequencies, partial(estimate.steering, part.manifold, take=index), fitted)
            for index, take in enumerate(part.takes)
            if (source_takes == index).any()
        )
        residual, total = np.asarray(squares)[::2], np.asarray(squares)[1::2]
        per_bin[:, prepared.bins] = ratio(residual.sum(axis=2), total.sum(axis=2))
        per_channel[:, prepared.channels] = ratio(residual.sum(axis=1), total.sum(axis=1))
    return {
        'misfit_before': per_bin[0],
        'misfit_after': per_bin[1],
        'channel_misfit_before': per_channel[0],
        'channel_misfit_after': per_channel[1],
    }


def _maps(prepared: Prepared, gains: Array) -> dict[str, Array]:
    """Return maps in up to three bins, where the array is about 4, 8 and 16 wavelengths wide if the band allows."""
    manifold = prepared.whole.manifold
    frequencies, maps = np.zeros(0), np.zeros((0, 2, manifold.grid.shape[1]))
    if not prepared.obstacle():
        part = prepared.problem()
        top = min(
            _WAVELENGTHS * manifold.speed_of_sound / max(manifold.sensors.aperture, 1e-3),
            _OF_THE_BAND * part.frequencies[-1],
        )
        chosen = np.unique(np.abs(part.frequencies - top / np.array([[4], [2], [1]])).argmin(axis=1))
        frequencies, fitted = part.frequencies[chosen], gains[np.ix_(prepared.bins, prepared.channels)]

        def draw(row: int) -> Array:
            csm, frequency = part.takes[0].csm[row], float(part.frequencies[row])
            return maps_before_and_after(csm, frequency, part.manifold, fitted[row])

        maps = np.array(in_threads(draw, chosen.tolist()))
    return {'map_frequencies': frequencies, 'maps_before': maps[:, 0], 'maps_after': maps[:, 1]}
