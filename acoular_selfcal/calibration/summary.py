"""A calibration in a few numbers and words, as the command line, the report and the exports give it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..core.arrays import Array
from ..core.findings import Finding
from .displacement import geometry_change, has_moved, has_other_speed, rms
from .selection import good_channels, telling_bins
from .table import Calibration
from .turning import SensorTurn, has_turned, sensor_turns, turned_sensors

#: A gain that departs by less from 1, or from the real axis, does so by rounding alone.
_ROUNDING = 1e-9
#: A sentence that names more turned sensors would crowd the report's first page. Its table has all.
_MOST_NAMED = 8

WITHOUT_BAD_CHANNELS = (
    'To go on without the bad channels, add --without-bad-channels to apply and to export --geometry, or call '
    'without_bad_channels() in Python.'
)

#: What to say of an unreliable calibration, by what it corrects.
_IN_DOUBT = {
    'nothing': 'nothing is corrected, and the recording stays as it is',
    'levels': 'only the levels are corrected, and the phases stay as recorded',
    'all': 'do not use this calibration',
}


@dataclass(frozen=True)
class ChannelSummary:
    """One channel's gain over the solved bins."""

    #: As in the recording, counted from 0 before any masking.
    channel: int
    name: str
    level_db: float
    level_std_db: float
    phase_rms_deg: float
    phase_std_deg: float
    delay_us: float
    inverted: bool
    misfit_before: float
    misfit_after: float
    #: Why no gain repairs it. None for a usable channel.
    fault: str | None


def levels_db(gains: Array) -> Array:
    """Return the level of each gain."""
    return 20 * np.log10(np.abs(gains))


def channel_name(calibration: Calibration, number: int) -> str:
    """Return the name that the geometry file gave the channel with this unmasked number, or ''."""
    names = calibration.settings.get('channel_names', ())
    return str(names[number]) if number < len(names) else ''


def masked_channels(calibration: Calibration) -> list[int]:
    """Return the numbers of the recording's channels that the calibration leaves out."""
    return np.setdiff1d(np.arange(calibration.num_channels_total), calibration.channel_numbers).tolist()


def advised_mask(calibration: Calibration) -> list[int]:
    """Return the `invalid_channels` to use from now on: the masked channels and the bad ones."""
    return sorted(masked_channels(calibration) + calibration.channel_numbers[list(calibration.bad_channels)].tolist())


def summarise_channels(calibration: Calibration) -> list[ChannelSummary]:
    """Return a summary of each channel: mean level, RMS phase, and the median standard error of a bin."""
    bins = telling_bins(calibration)
    gains = calibration.gains[bins]
    level = levels_db(gains).mean(axis=0)
    phase = np.sqrt(np.mean(np.angle(gains, deg=True) ** 2, axis=0))
    level_std, phase_std = np.median(calibration.std_db[bins], axis=0), np.median(calibration.std_deg[bins], axis=0)
    return [
        ChannelSummary(
            channel=number,
            name=channel_name(calibration, number),
            level_db=float(level[q]),
            level_std_db=float(level_std[q]),
            phase_rms_deg=float(phase[q]),
            phase_std_deg=float(phase_std[q]),
            delay_us=float(calibration.delays[q] * 1e6),
            inverted=bool(calibration.polarity[q] < 0),
            misfit_before=float(calibration.channel_misfit_before[q]),
            misfit_after=float(calibration.channel_misfit_after[q]),
            fault=calibration.bad_reasons.get(q, 'bad') if q in calibration.bad_channels else None,
        )
        for q, number in enumerate(calibration.channel_numbers.tolist())
    ]


def findings_as_recorded(calibration: Calibration) -> list[Finding]:
    """Return the findings with each channel as its number in the recording, not its position in the CSM."""
    numbers = calibration.channel_numbers
    return [replace(one, channels=tuple(numbers[list(one.channels)].tolist())) for one in calibration.findings]


def corrects(calibration: Calibration) -> Literal['nothing', 'levels', 'all']:
    """Tell what using the calibration changes. A refined geometry changes more than levels."""
    logs = np.log(calibration.gains)
    is_refined = has_moved(calibration) or has_turned(calibration) or has_other_speed(calibration)
    if np.abs(logs.imag).max() > _ROUNDING or is_refined:
        return 'all'
    return 'levels' if np.abs(logs.real).max() > _ROUNDING else 'nothing'


def consequence_of_doubt(calibration: Calibration) -> str:
    """Return what follows from a calibration's being unreliable, as the end of a sentence."""
    return _IN_DOUBT[corrects(calibration)]


def verdict(calibration: Calibration, only_usable: bool = False) -> str:
    """Return in one sentence whether to use the calibration, or an output that has `only_usable` channels."""
    if not calibration.reliable:
        return f'Unreliable: {consequence_of_doubt(calibration)}.'
    if calibration.bad_channels and not only_usable:
        return f'Reliable, but {counted(len(calibration.bad_channels), "bad channel")} must be masked.'
    return 'Reliable: this calibration can be used.'


def key_figures(calibration: Calibration) -> dict[str, str]:
    """Return the findings that an engineer looks for first, by heading."""
    channels = summarise_channels(calibration)
    good = [channel for channel in channels if channel.fault is None]
    figures = {'Channels': f'{len(channels)}, numbered from 0'}
    if masked := masked_channels(calibration):
        figures['Channels'] += f'; masked: {listed(masked)}'
    if not calibration.solved.any() or not good:
        return figures | {'Band': 'no bin could be solved'}

    bins = telling_bins(calibration)
    low, high = calibration.frequencies[bins[[0, -1]]]
    figures['Band'] = f'{low:.0f} Hz, one bin' if len(bins) == 1 else f'{low:.0f} to {high:.0f} Hz, {len(bins)} bins'
    figures['Sources'] = f'{calibration.source_positions.shape[1]} in the model{_ranges(calibration)}'
    used = np.ix_(bins, good_channels(calibration))
    loudest, turned = max(good, key=lambda c: abs(c.level_db)), max(good, key=lambda c: c.phase_rms_deg)
    figures['Level errors'] = (
        f'{rms(levels_db(calibration.gains[used])):.2f} dB RMS; '
        f'largest in channel {loudest.channel}, {loudest.level_db:+.2f} dB'
    )
    figures['Phase errors'] = (
        f'{rms(np.array([channel.phase_rms_deg for channel in good])):.1f}° RMS; '
        f'largest in channel {turned.channel}, {turned.phase_rms_deg:.1f}°'
    )
    if inverted := [channel.channel for channel in good if channel.inverted]:
        figures['Inverted'] = f'{"channels" if len(inverted) > 1 else "channel"} {listed(inverted)}'
    if len(bins) > 1:
        delays = [channel.delay_us for channel in good]
        figures['Delays'] = f'{min(delays):+z.1f} to {max(delays):+z.1f} µs'
        if rate := calibration.sample_freq:
            figures['Delays'] += f' ({min(delays) * rate / 1e6:+.2f} to {max(delays) * rate / 1e6:+.2f} samples)'
    std_db, std_deg = np.median(calibration.std_db[used]), np.median(calibration.std_deg[used])
    figures['Uncertainty'] = (
        f'{std_db:.2g} dB and {std_deg:.{2 if std_deg < 100 else 3}g}° (median standard error)'
        if np.isfinite(std_db + std_deg)
        else 'unknown'
    )
    before, after = np.median(calibration.misfit_before[bins]), np.median(calibration.misfit_after[bins])
    figures['Misfit'] = f'{100 * before:.1f} % before, {100 * after:.1f} % after (median over the bins)'
    return figures | _geometry_figures(calibration) | _orientation_figures(calibration)


def _ranges(calibration: Calibration) -> str:
    """Tell the distances that the data gave for sources which were sought by direction alone."""
    ranges = calibration.source_ranges[np.isfinite(calibration.source_ranges)]
    if not (calibration.far_field and ranges.size):
        return ''
    span = ' to '.join(dict.fromkeys(f'{limit:.3g}' for limit in (ranges.min(), ranges.max())))
    return f', {"" if ranges.size == calibration.source_ranges.size else f"{ranges.size} of them "}{span} m away'


def _geometry_figures(calibration: Calibration) -> dict[str, str]:
    figures, change = {}, geometry_change(calibration)
    if change and change.largest_channel is not None:
        figures['Positions'] = (
            f'{with_error(change.rms_mm, change.rms_std_mm)} mm RMS from the stated ones; '
            f'largest in channel {change.largest_channel}, {with_error(change.largest_mm, change.largest_std_mm)} mm'
        )
    if calibration.speed_of_sound and (calibration.speed_of_sound_std or has_other_speed(calibration)):
        figures['Speed of sound'] = f'{with_error(calibration.speed_of_sound, calibration.speed_of_sound_std)} m/s'
        if stated := calibration.stated_speed_of_sound:
            figures['Speed of sound'] += f'; stated {stated:g} m/s'
    if change:
        figures['Geometry'] = (
            f'accounts for {change.phase_rms_deg:.1f}° RMS of phase, '
            f'against {change.gains_rms_deg:.1f}° for the gains (1 dB counts as 6.6°)'
        )
    return figures


def _orientation_figures(calibration: Calibration) -> dict[str, str]:
    if not (turns := sensor_turns(calibration)):
        return {}
    if not (turned := turned_sensors(calibration)):
        return {'Orientation': 'no sensor is turned significantly'}
    return {
        'Orientation': f'{len(turned)} of {counted(len(turns), "sensor")} turned; most of all {_turned_by(turned[0])}'
    }


def _turned_by(turn: SensorTurn) -> str:
    channels = f'channel{"s" * (len(turn.channels) > 1)} {listed(turn.channels)}'
    name = f'the sensor with {channels}' if turn.sensor is None else f'sensor {turn.sensor} ({channels})'
    return f'{name} by {with_error(turn.angle_deg, turn.std_deg)}°'


def advice(calibration: Calibration) -> list[str]:
    """Return what the user must do beside applying the gains, if anything."""
    return _advice_on_positions(calibration) + _advice_on_axes(calibration) if calibration.reliable else []


def _advice_on_axes(calibration: Calibration) -> list[str]:
    if not (turned := turned_sensors(calibration)):
        return []
    named = [_turned_by(turn) for turn in turned[:_MOST_NAMED]]
    if others := turned[_MOST_NAMED:]:
        named.append(f'and {len(others)} more by up to {others[0].angle_deg:.2f}°')
    return [
        f'Turned against the stated orientation: {"; ".join(named)}. No gain repairs that, so corrected spectra or '
        'samples do not include it. Use SelfCalibratedSpectra.calibrated_steer, or the XML file from '
        '"acoular-selfcal export --geometry".'
    ]


def _advice_on_positions(calibration: Calibration) -> list[str]:
    change = geometry_change(calibration)
    if not (change and change.outweighs_gains):
        return []
    speed = f' and a speed of sound of {calibration.speed_of_sound:.5g} m/s' if has_other_speed(calibration) else ''
    return [
        'The geometry matters more than the gains, and corrected spectra or samples do not include it. Beamform with '
        f'SelfCalibratedSpectra.calibrated_steer, or with the XML file from "acoular-selfcal export --geometry"{speed}.'
    ]


def with_error(value: float, std: float, sign: str = '') -> str:
    """Return '1.20 ± 0.05', or the value alone if it was held. `sign` is '+' to show that sign too."""
    # An error that rounds to zero would read as a held value.
    digits = 3 if 0 < std < 0.005 else 2
    error = '' if std == 0 else f' ± {max(std, 0.001):.{digits}f}' if np.isfinite(std) else ' ± ?'
    return f'{value:{sign}z.{digits}f}{error}'


def counted(count: int, noun: str) -> str:
    """Return '1 file' or '2 files'."""
    return f'{count} {noun}{"" if count == 1 else "s"}'


def listed(numbers: Iterable[int]) -> str:
    """Return '1, 7'."""
    return ', '.join(map(str, numbers))
