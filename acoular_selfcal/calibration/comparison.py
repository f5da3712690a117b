"""The drift of an array between two calibrations."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..core.arrays import DB_PER_NEPER, Array
from ..core.errors import SelfCalWarning
from ..core.interpolation import interpolate_gains, interpolated_rows
from .displacement import has_moved
from .drift import find_drift
from .same_array import check_same_array, geometries_of
from .table import Calibration
from .turning import has_turned


@dataclass(frozen=True, eq=False)
class Comparison:
    """How each channel of the later calibration has changed, relative to the channels that have not."""

    #: Each channel's number before any masking, (Q).
    channel_numbers: Array
    #: False for a channel that is bad in either calibration, or masked in the earlier one. Its changes are NaN, (Q).
    compared: Array
    #: Whether the change in any octave exceeds what the error bars allow, (Q).
    significant: Array
    #: The mean change of level over frequency in dB, (Q).
    level_db: Array
    #: The mean change of phase over frequency in degrees, (Q).
    phase_deg: Array
    #: The bins that both calibrations cover, in Hz, (F).
    frequencies: Array
    #: The later gain over the earlier one, (F, Q).
    change: Array
    #: Positions of the channels that only the later calibration names as bad.
    newly_bad: list[int]

    @property
    def drifted(self) -> list[int]:
        """Positions of the channels that changed significantly."""
        return np.flatnonzero(self.significant).tolist()

    @property
    def drifted_numbers(self) -> list[int]:
        """Their numbers before any masking, as `invalid_channels` expects them."""
        return self.channel_numbers[self.significant].tolist()


def compare_calibrations(
    before: Calibration, after: Calibration, *, false_alarm: float = 0.01, min_db: float = 0.05, min_deg: float = 0.4
) -> Comparison:
    """Find the channels that drifted significantly between two calibrations of one array.

    A channel is named if its level or phase, in any octave, moved by more than both error bars allow. The test allows
    for errors that are fully correlated over frequency. A change that all channels share cannot be seen, so the
    majority counts as unchanged.

    Parameters
    ----------
    before, after
        The two calibrations. They may differ in block size, sample rate, masks and reference channels.
    false_alarm
        The greatest chance of naming any channel of an unchanged array, if the error bars are right.
    min_db, min_deg
        Changes below these, in dB and degrees, are never named, however certain.

    Returns
    -------
    Comparison
        The change of each of the Q channels of `after`, and which are significant.

    Warns
    -----
    SelfCalWarning
        If either calibration is unreliable, if half of the channels or more have changed, or if channels seem to have
        drifted while only one calibration refined the positions or axes.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> monday = sc.Calibration(frequencies=[500, 1000], gains=[1, 1, 1, 1, 1])
    >>> friday = sc.Calibration(frequencies=[500, 1000], gains=[1, 1, 1.12, 1, 1])
    >>> comparison = sc.compare_calibrations(monday, friday)
    >>> print(comparison.drifted, f'{comparison.level_db[2]:+.1f} dB')
    [2] +1.0 dB
    """
    if not 0 < false_alarm < 1 or not (min_db >= 0 and min_deg >= 0):
        raise ValueError('false_alarm must lie between 0 and 1, and min_db and min_deg must not be negative.')
    earlier, later = _shared_channels(before, after)
    was_bad = np.isin(earlier, before.bad_channels)
    newly_bad = [channel for channel in after.bad_channels if channel in later[~was_bad]]
    usable = ~was_bad & ~np.isin(later, after.bad_channels)
    earlier, later = earlier[usable], later[usable]
    if len(later) < 2:
        raise ValueError('The calibrations have fewer than two good channels in common.')
    bins = _shared_bins(before, after)
    frequencies = after.frequencies[bins]
    gains = interpolate_gains(before.frequencies, before.gains[:, earlier], before.delays[earlier], frequencies)
    change, mean, drifted = find_drift(
        frequencies,
        after.gains[np.ix_(bins, later)] / gains,
        _variances(before, earlier, frequencies) + _variances(after, later, frequencies),
        np.array([min_db / DB_PER_NEPER, np.radians(min_deg)]),
        false_alarm,
    )
    _warn_of_doubts(before, after, drifted)

    def for_all_channels(values: Array, filling: float) -> Array:
        spread = np.full((*values.shape[:-1], len(after.channel_numbers)), filling, dtype=values.dtype)
        spread[..., later] = values
        return spread

    return Comparison(
        channel_numbers=after.channel_numbers,
        compared=for_all_channels(np.ones_like(drifted), False),
        significant=for_all_channels(drifted, False),
        level_db=for_all_channels(DB_PER_NEPER * np.log(np.abs(mean)), np.nan),
        phase_deg=for_all_channels(np.angle(mean, deg=True), np.nan),
        frequencies=frequencies,
        change=for_all_channels(change, np.nan),
        newly_bad=newly_bad,
    )


def _shared_channels(before: Calibration, after: Calibration) -> tuple[Array, Array]:
    """Return the positions, in each calibration, of the channels that both have."""
    counts = len(before.channel_numbers), len(after.channel_numbers)
    totals = before.num_channels_total, after.num_channels_total
    if totals[0] == totals[1]:
        _, earlier, later = np.intersect1d(before.channel_numbers, after.channel_numbers, return_indices=True)
    elif counts[0] == counts[1] == min(totals):
        # One was made from a file that was written after masking.
        earlier = later = np.arange(counts[0])
    else:
        raise ValueError(f'The calibrations are for different arrays, of {totals[0]} and {totals[1]} channels.')
    check_same_array(*geometries_of(before, earlier), *geometries_of(after, later))
    return earlier, later


def _shared_bins(before: Calibration, after: Calibration) -> Array:
    known, order = np.unique(before.frequencies, return_index=True)
    margin = 1e-9 * known[-1]
    covered = (after.frequencies >= known[0] - margin) & (after.frequencies <= known[-1] + margin)
    solved_before = np.interp(after.frequencies, known, before.solved[order]) > 1 - 1e-6
    bins = np.flatnonzero(after.solved & covered & solved_before & (after.frequencies > 0))
    if not bins.size:
        raise ValueError('The calibrations have no solved frequency in common.')
    return bins


def _variances(calibration: Calibration, channels: Array, frequencies: Array) -> Array:
    known, order = np.unique(calibration.frequencies, return_index=True)
    errors = np.array([calibration.std_db / DB_PER_NEPER, np.radians(calibration.std_deg)])[:, order][..., channels]
    errors = np.nan_to_num(errors, nan=1e3, posinf=1e3)
    return interpolated_rows(known, frequencies, errors.swapaxes(0, 1)).swapaxes(0, 1) ** 2


def _only_one_refined_the_geometry(before: Calibration, after: Calibration) -> bool:
    """Whether one moved the microphones, while the other held them somewhere else."""
    return any(
        has_moved(one)
        and not (has_moved(other) or other.position_std.any())
        and not np.array_equal(one.refined_positions, other.mic_positions)
        for one, other in ((before, after), (after, before))
    )


def _only_one_refined_the_axes(before: Calibration, after: Calibration) -> bool:
    """Whether one turned the vector sensors, while the other held them in another orientation."""
    return any(
        has_turned(one)
        and not (has_turned(other) or other.axis_std_deg.any())
        and not (one.refined_axes.shape == other.mic_axes.shape and np.allclose(one.refined_axes, other.mic_axes))
        for one, other in ((before, after), (after, before))
    )


def _warn_of_doubts(before: Calibration, after: Calibration, drifted: Array) -> None:
    for name, calibration in (('earlier', before), ('later', after)):
        if not calibration.reliable:
            message = f'The {name} calibration is not reliable, so neither is the comparison.'
            warnings.warn(' '.join((message, *calibration.reasons)), SelfCalWarning, stacklevel=3)
    if drifted.any() and _only_one_refined_the_geometry(before, after):
        message = (
            'Only one of the calibrations refined the positions. The gains of the other include the errors of the '
            'stated geometry, which can look like drift. Make both with the same position tolerance.'
        )
        warnings.warn(message, SelfCalWarning, stacklevel=3)
    if drifted.any() and _only_one_refined_the_axes(before, after):
        message = (
            'Only one of the calibrations refined the axes of the vector sensors. The gains of the other include the '
            'errors of the stated orientation, which can look like drift. Make the other with the refined geometry.'
        )
        warnings.warn(message, SelfCalWarning, stacklevel=3)
    if 2 * drifted.sum() >= len(drifted):
        message = 'Half of the channels or more have changed, so it is open which of them stayed as they were.'
        warnings.warn(message, SelfCalWarning, stacklevel=3)
