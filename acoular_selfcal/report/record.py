"""What a calibration was made from, in plain words."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from itertools import groupby
from typing import Any

import numpy as np

from ..blocks.geometry.medium import flow_in_words
from ..calibration import Calibration
from ..calibration.summary import counted, masked_channels
from ..core.model.directions import angles_of
from .markup import Parts, cell, definitions, paragraph, row, section, table

NOT_RECORDED = 'not recorded'

_METHODS = {
    'CovarianceFit': 'a fit of sources, gains and geometry to the cross-spectra',
    'CoarraySDP': 'a semidefinite program on the co-array',
    'ElementSpace': 'a group-sparse program on the snapshots',
    'WeissFriedlander': 'the method of Weiss and Friedlander',
    'PaulrajKailath': 'the method of Paulraj and Kailath',
    'SparseTLS': 'sparse total least squares',
}
#: The settings that the page tells in its own words, or that only programs need.
_TOLD = {
    *('band', 'block_size', 'channel_names', 'environment', 'estimator', 'known_sources', 'level_factors', 'mach'),
    *('num_channels_total', 'num_snapshots', 'num_sources', 'overlap', 'positions_total', 'provenance', 'recordings'),
    *('recipe_digest', 'recording_digest', 'reference_channels', 'speed_of_sound', 'steering', 'vector_sensors'),
    *('sphere', 'version', 'window'),
}
_MOST_SOURCES, _LONGEST_TEXT = 60, 300


def _provenance(calibration: Calibration) -> Mapping[str, Any]:
    """Settings are free in form, and those of older calibrations have no such entry."""
    provenance = calibration.settings.get('provenance')
    return provenance if isinstance(provenance, Mapping) else {}


def takes_of(calibration: Calibration) -> list[Mapping[str, Any]]:
    """Return what the calibration records of each take."""
    takes = _provenance(calibration).get('takes')
    return [take for take in takes if isinstance(take, Mapping)] if isinstance(takes, list | tuple) else []


def in_ranges(numbers: Iterable[int]) -> str:
    """Return '0-3, 7', in the given order."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ', '.join(f'{run[0]}-{run[-1]}' if len(run) > 2 else ', '.join(map(str, run)) for run in runs)


def date_of(calibration: Calibration) -> str:
    """Return when the calibration was computed."""
    try:
        moment = datetime.fromisoformat(_provenance(calibration)['date'])
    except (KeyError, TypeError, ValueError):
        return NOT_RECORDED
    return f'{moment:%Y-%m-%d %H:%M} {moment.tzname() or ""}'.strip()


def unusual_inputs(calibration: Calibration) -> dict[str, str]:
    """Return, by heading, what the calibration rests on that a reader of its result would not assume."""
    found, takes = {}, takes_of(calibration)
    if takes and 'channels' in takes[0]:
        found['Picked'] = f"the file's channels {in_ranges(takes[0]['channels'])}, counted from 0 in that order"
    if isinstance(mach := calibration.settings.get('mach'), list) and len(mach) == 3 and any(mach):
        found['Flow'] = f'uniform, {flow_in_words(np.array(mach))}'
    if _speed_is_from_file(calibration):
        found['Medium'] = f'{calibration.stated_speed_of_sound:g} m/s, as the recording states'
    return found


def _speed_is_from_file(calibration: Calibration) -> bool:
    speed = calibration.stated_speed_of_sound
    return bool(speed) and any(take.get('stated_speed_of_sound') == speed for take in takes_of(calibration))


def _names(files: Iterable[Mapping[str, Any]]) -> str:
    return _first_and_last([str(file.get('name')) for file in files])


def _first_and_last(names: list[str]) -> str:
    return ', '.join(names) if len(names) <= 2 else f'{names[0]} to {names[-1]} ({len(names)} files)'


def _files(calibration: Calibration) -> list[Mapping[str, Any]]:
    files = [file for take in takes_of(calibration) for file in take.get('files', ())]
    return list({(file.get('name'), file.get('sha256')): file for file in files}.values())


def recordings_in_brief(calibration: Calibration) -> str:
    """Return the files, their duration and their rate in one line."""
    takes, named = takes_of(calibration), calibration.settings.get('recordings')
    parts = [_names(_files(calibration)) or _first_and_last(list(map(str, named if isinstance(named, list) else ())))]
    if duration := sum(take.get('duration_s', 0) for take in takes):
        parts.append(f'{duration:.4g} s' + f' in {len(takes)} takes' * (len(takes) > 1))
    if calibration.sample_freq:
        parts.append(f'{calibration.sample_freq:.10g} Hz')
    return ', '.join(filter(None, parts)) or NOT_RECORDED


def measurement(calibration: Calibration, own_file: Mapping[str, Any] | None) -> Parts:
    """Return the sections on the measurement, its sources and its files."""
    others = {
        name.replace('_', ' '): _in_words(value) for name, value in calibration.settings.items() if name not in _TOLD
    }
    facts = _conditions(calibration) | _method(calibration) | {name: text for name, text in others.items() if text}
    shortened = {
        name: text if len(text) <= _LONGEST_TEXT else f'{text[:_LONGEST_TEXT]} …' for name, text in facts.items()
    }
    return (
        section('Measurement', '', definitions(shortened)) + _sources(calibration) + _checksums(calibration, own_file)
    )


def _conditions(calibration: Calibration) -> dict[str, str]:
    takes, unusual = takes_of(calibration), unusual_inputs(calibration)
    facts = {'Calibrated on': date_of(calibration)}
    for number, take in enumerate(takes, 1):
        extent = 'cross-spectra of unknown duration'
        if 'duration_s' in take:
            extent = f'{take["duration_s"]:.6g} s'
            if start := take.get('start_s'):
                extent += f', from {start:.6g} s to {start + take["duration_s"]:.6g} s'
        facts['Recording' if len(takes) == 1 else f'Take {number}'] = (
            f'{_names(take.get("files", ())) or "no file"}: {extent}'
        )
    if not takes:
        facts |= {'Recording': recordings_in_brief(calibration), 'Duration': NOT_RECORDED}
    facts['Sample rate'] = f'{calibration.sample_freq:.10g} Hz' if calibration.sample_freq else NOT_RECORDED
    if 'Picked' in unusual:
        facts['Channels'] = unusual['Picked']
    facts['Geometry'] = _geometry(calibration)
    facts['Speed of sound'] = NOT_RECORDED
    if speed := calibration.stated_speed_of_sound:
        facts['Speed of sound'] = f'{speed:g} m/s, {"as the recording states" if "Medium" in unusual else "assumed"}'
        if calibration.reliable and calibration.speed_of_sound_std:
            facts['Speed of sound'] += f'; the fit gives {calibration.speed_of_sound:.1f} m/s'
    if (medium := calibration.settings.get('environment')) is not None:
        is_still = medium == 'Environment' or calibration.settings.get('mach') is not None
        facts['Flow'] = unusual.get('Flow', 'none' if is_still else f'modelled as {medium}')
    return facts


def _geometry(calibration: Calibration) -> str:
    if not (calibration.mic_positions.any() or calibration.mic_axes.any()):
        return NOT_RECORDED
    kind = 'channel' if calibration.mic_axes.any() else 'microphone'
    extent = ' × '.join(f'{length:.3g}' for length in np.ptp(calibration.mic_positions, axis=1))
    text = f'{counted(len(calibration.channel_numbers), kind)} within {extent} m along x, y and z'
    if isinstance(sphere := calibration.settings.get('sphere'), Mapping) and isinstance(sphere.get('radius'), float):
        text += f', modelled on a hard sphere of radius {1e3 * sphere["radius"]:.1f} mm'
    if file := _provenance(calibration).get('geometry_file'):
        text += f', from {file["name"]}'
    if masked := masked_channels(calibration):
        text += f'. Masked, and not measured: {in_ranges(masked)}'
    return text


def _method(calibration: Calibration) -> dict[str, str]:
    settings, facts = calibration.settings, {}
    if isinstance(estimator := settings.get('estimator'), Mapping):
        name = str(estimator.get('name'))
        facts['Method'] = f'{_METHODS.get(name, name)}, by acoular-selfcal {settings.get("version", "")}'
        if chosen := _in_words({key: value for key, value in estimator.items() if key != 'name'}):
            facts['Its settings'] = chosen
    if settings.get('block_size'):
        window = str(settings.get('window')).replace('Hanning', 'Hann')
        overlap = str(settings.get('overlap')).replace('None', 'no').replace('%', ' %')
        facts['Spectra'] = f'blocks of {settings["block_size"]} samples, {window} window, {overlap} overlap'
        if isinstance(band := settings.get('band'), list) and len(band) == 2:
            facts['Spectra'] += f', from {band[0]:.0f} to {band[1]:.0f} Hz'
    averages = settings.get('num_snapshots')
    if isinstance(averages, list) and all(isinstance(count, int | float) for count in averages):
        facts['Averages'] = f'{sum(averages):.0f} independent ones'
    if count := settings.get('num_sources'):
        facts['Sources'] = f'{count} in each take, as given'
    if 'level_factors' in settings:
        facts['Level calibration'] = 'applied before the estimate; the calibration file holds its factors'
    return facts


def _sources(calibration: Calibration) -> Parts:
    if not (calibration.reliable and calibration.source_positions.size):
        return []
    points, takes = calibration.source_positions, calibration.source_takes
    if calibration.far_field:
        columns = dict(zip(('Azimuth (°)', 'Elevation (°)'), angles_of(points), strict=True))
    else:
        columns = {f'{axis} (m)': values for axis, values in zip('xyz', points, strict=True)}
    powers = calibration.source_powers.sum(axis=0)
    strongest = np.argsort(-powers, kind='stable')[:_MOST_SOURCES]
    rows = []
    for n in sorted(strongest, key=lambda n: takes[n]):
        distance, total = calibration.source_ranges[n], powers[takes == takes[n]].sum()
        texts = [f'{values[n]:z.{1 if calibration.far_field else 3}f}' for values in columns.values()]
        texts += [
            f'{distance:.3g}' if np.isfinite(distance) else 'far',
            f'{100 * powers[n] / total:.1f}' if total else '–',
        ]
        origin = cell('as given' if _is_known(calibration, n) else 'found', 'word')
        rows.append(row([cell(takes[n] + 1), *map(cell, texts), origin]))
    headings = dict.fromkeys(['Take', *columns, 'Distance (m)', 'Share of power (%)'], '') | {'Position': 'text'}
    hint = "The sources of the fit, which may include reflections. Distances count from the array's centre."
    hint += ' Azimuth turns from +x towards +y, and elevation rises towards +z.' * calibration.far_field
    hint += f' These are the strongest of {points.shape[1]}.' * (points.shape[1] > _MOST_SOURCES)
    return section('Sources', hint, table('sources', headings, rows))


def _is_known(calibration: Calibration, source: int) -> bool:
    try:
        known = np.reshape(calibration.settings['known_sources'][calibration.source_takes[source]], (3, -1))
        return bool(np.isclose(known, calibration.source_positions[:, [source]], atol=1e-9).all(axis=0).any())
    except (LookupError, TypeError, ValueError):
        return False


def _checksums(calibration: Calibration, own_file: Mapping[str, Any] | None) -> Parts:
    files: list[tuple[str, Any]] = [('Recording', file) for file in _files(calibration)]
    files += [('Geometry', _provenance(calibration).get('geometry_file')), ('Calibration', own_file)]
    rows = [
        row(
            [
                cell(role, 'word'),
                cell(file.get('name'), 'text'),
                cell(f'{file["bytes"]:,}' if 'bytes' in file else '–', 'wide'),
                cell(file.get('sha256', NOT_RECORDED), 'text checksum'),
            ]
        )
        for role, file in files
        if file
    ]
    headings = {'Role': 'text', 'File': 'text', 'Bytes': 'wide', 'SHA-256': 'text'}
    hint = 'Check a file with "sha256sum FILE", or on Windows with "certutil -hashfile FILE SHA256".' if rows else ''
    return section('Files', hint, table('files', headings, rows) if rows else paragraph('None are recorded.'))


def _in_words(value: Any, is_inner: bool = False) -> str:
    """Return a JSON value without its syntax, and '' for one that holds nothing."""
    if isinstance(value, Mapping):
        parts = [f'{key.replace("_", " ")}: {text}' for key, item in value.items() if (text := _in_words(item, True))]
    elif isinstance(value, list | tuple):
        parts = [text for item in value if (text := _in_words(item, is_inner or len(value) > 1))]
    elif isinstance(value, bool):
        return 'on' if value else 'off'
    else:
        return '' if value is None else f'{value:.5g}' if isinstance(value, float) else str(value)
    return f'({", ".join(parts)})' if is_inner and len(parts) > 1 else ', '.join(parts)
