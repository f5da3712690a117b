"""The report: one HTML page that needs no other file, no network and no script."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from html import escape
from importlib.resources import files
from typing import Any

from .._support.atomic import atomic_output
from ..calibration import Calibration
from ..calibration.displacement import distances_moved, has_moved
from ..calibration.selection import telling_bins
from ..calibration.summary import (
    ChannelSummary,
    advice,
    advised_mask,
    key_figures,
    listed,
    summarise_channels,
    verdict,
    with_error,
)
from ..io.text import PathLike
from ..version import __version__
from .curves import response_curves
from .geometry import plot_geometry
from .maps import plot_maps
from .plots import plot_array, plot_misfit, plot_response
from .sparklines import sparkline

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SETTINGS_LEFT_OUT = (
    'channel_names',
    'recordings',
    'num_channels_total',
    'positions_total',
    'recipe_digest',
    'vector_sensors',
    'version',
)


def write_report(
    calibration: Calibration, path: PathLike, *, title: str | None = None, channel_names: Sequence[str] | None = None
) -> None:
    """Write a self-contained HTML page: verdict, channels, response, array, misfit, maps and refined positions.

    `channel_names` has one name for each channel of the calibration. By default the names are those of the geometry
    file, if the command line made the calibration.
    """
    channels = summarise_channels(calibration)
    if channel_names is not None:
        if len(channel_names) != len(channels):
            raise ValueError(f'There are {len(channel_names)} channel names for {len(channels)} channels.')
        channels = [replace(channel, name=str(name)) for channel, name in zip(channels, channel_names, strict=True)]
    heading = escape(title or 'Array self-calibration')
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{heading}</title>
<style>{files(__package__).joinpath('page.css').read_text(encoding='utf-8')}</style>
</head>
<body>
<h1>{heading}</h1>
{_verdict(calibration, channels)}
{_channel_table(calibration, channels)}
{_plots(calibration)}
{_geometry(calibration, channels)}
{_settings(calibration)}
<footer>Written by acoular-selfcal {__version__}.</footer>
</body>
</html>
"""
    with atomic_output(path) as temporary:
        temporary.write_text(page, encoding='utf-8', errors='replace')


def _verdict(calibration: Calibration, channels: list[ChannelSummary]) -> str:
    faulty = [channel for channel in channels if channel.fault]
    findings = [*calibration.reasons, *(f'Channel {channel.channel}: {channel.fault}' for channel in faulty)]
    if faulty:
        findings.append(f'To mask them in Acoular: invalid_channels = [{listed(advised_mask(calibration))}]')
    findings += advice(calibration)
    state = 'unreliable' if not calibration.reliable else 'attention' if faulty or advice(calibration) else 'reliable'
    figures = key_figures(calibration)
    if recordings := calibration.settings.get('recordings'):
        figures = {'Recorded in': ', '.join(map(str, recordings)), **figures}
    return (
        f'<section id="verdict" class="{state}"><strong>{escape(verdict(calibration))}</strong>{_bullets(findings)}'
        f'</section>\n{_definitions(figures)}{_bullets(calibration.notes)}'
    )


def _channel_table(calibration: Calibration, channels: list[ChannelSummary]) -> str:
    level, phase = response_curves(calibration)
    has_band = len(level.frequencies) > 1
    labels: dict[str, Callable[[int, ChannelSummary], str]] = {'Channel': lambda q, c: str(c.channel)}
    if any(channel.name for channel in channels):
        labels['Name'] = lambda q, c: escape(c.name)
    if calibration.mic_axes.any():
        labels['Measures'] = lambda q, c: _measured_quantity(calibration.mic_axes[:, q].tolist())
    results: dict[str, Callable[[int, ChannelSummary], str]] = {
        'Status': lambda q, c: 'inverted' if c.inverted else 'usable' if calibration.reliable else 'unknown',
        'Level<br>(dB)': lambda q, c: f'{c.level_db:+z.2f} ± {_figure(c.level_std_db, 2)}',
        'Level over<br>frequency (dB)': lambda q, c: sparkline(level, q),
        'RMS phase<br>(°)': lambda q, c: f'{c.phase_rms_deg:.1f} ± {_figure(c.phase_std_deg, 1)}',
        'Phase over<br>frequency (°)': lambda q, c: sparkline(phase, q),
        'Delay<br>(µs)': lambda q, c: f'{c.delay_us:+z.1f}',
        'Misfit (%)<br>before → after': lambda q, c: (
            f'{_figure(100 * c.misfit_before, 1)} → {_figure(100 * c.misfit_after, 1)}'
        ),
    }
    if not has_band:
        status, level_db, *_, misfit = results.items()

        def signed_phase(q: int, channel: ChannelSummary) -> str:
            return f'{phase.values[0, q]:+z.1f} ± {_figure(channel.phase_std_deg, 1)}'

        results = dict([status, level_db, ('Phase<br>(°)', signed_phase), misfit])

    def opening(tag: str, name: str) -> str:
        return f'<{tag} class="text">' if name in ('Name', 'Measures', 'Status') else f'<{tag}>'

    rows = []
    for q, channel in enumerate(channels):
        columns = labels if channel.fault else labels | results
        cells = ''.join(f'{opening("td", name)}{cell(q, channel)}</td>' for name, cell in columns.items())
        if channel.fault:
            cells += f'<td class="text" colspan="{len(results)}"><b>bad:</b> {escape(channel.fault)}</td>'
        rows.append(f'<tr class="{"bad" if channel.fault else "inverted" * channel.inverted}">{cells}</tr>')
    head = ''.join(f'{opening("th", name)}{name}</th>' for name in labels | results)
    return _section(
        'Channels',
        'These are gains: recorded = gain × true, so a positive level is too loud and a positive delay is late. '
        'Level is the mean over the solved bins, and ± is the median standard error of a bin.'
        + has_band
        * ' Each small curve has its own scale, and a grey line at zero.',
        _table(head, rows),
    )


def _geometry(calibration: Calibration, channels: list[ChannelSummary]) -> str:
    if not has_moved(calibration):
        return ''
    refined, std = 1000 * calibration.refined_positions, 1000 * calibration.position_std
    shifts = refined - 1000 * calibration.mic_positions
    distances, errors = (1000 * values for values in distances_moved(calibration))
    has_names = any(channel.name for channel in channels)
    rows = []
    for q, channel in enumerate(channels):
        figures = [f'{value:z.2f}' for value in refined[:, q]]
        figures += [with_error(shift, error, '+') for shift, error in zip(shifts[:, q], std[:, q], strict=True)]
        cells = ''.join(f'<td>{figure}</td>' for figure in [*figures, with_error(distances[q], errors[q])])
        name = has_names * f'<td class="text">{escape(channel.name)}</td>'
        rows.append(f'<tr class="{"bad" * bool(channel.fault)}"><td>{channel.channel}</td>{name}{cells}</tr>')
    titles = [*'xyz', *(f'Change of {axis}' for axis in 'xyz'), 'Distance']
    head = '<th>Channel</th>' + has_names * '<th class="text">Name</th>'
    return _section(
        'Refined positions',
        'The gains belong to these positions. Arrows start at the stated ones, and ellipses reach two standard errors. '
        'In the table, ± is one standard error, and a value without one was held as stated. Along an axis of which '
        'the data say nothing, the change is zero and ± is the tolerance that was assumed.',
        _picture('Displacements of the microphones', partial(plot_geometry, calibration), (1, 2), 4.8),
        _table(head + ''.join(f'<th>{title}<br>(mm)</th>' for title in titles), rows),
    )


def _table(head: str, rows: list[str]) -> str:
    opening = f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>'
    return '\n'.join([opening, *rows, '</tbody></table></div>'])


def _measured_quantity(axis: list[float]) -> str:
    length = math.hypot(*axis)
    if not length:
        return 'pressure'
    along = [name for name, part in zip('xyz', axis, strict=True) if abs(part) > 0.999 * length]
    return ' '.join(['velocity', *along])


def _plots(calibration: Calibration) -> str:
    def array(axes: Any) -> None:
        plot_array(calibration, axes[0], quantity='level')
        plot_array(calibration, axes[1], quantity='phase')

    has_band = len(telling_bins(calibration)) > 1

    def misfit(axes: Any) -> None:
        if has_band:
            plot_misfit(calibration, axes[0], over='frequency')
        plot_misfit(calibration, axes[-1], over='channel')

    maps = [
        _picture(f'Maps before and after at {f:.0f} Hz', partial(plot_maps, calibration, frequency=f), (1, 2), 3.9)
        for f in calibration.map_frequencies
    ]
    return '\n'.join(
        [
            _section(
                'Level and phase',
                'Bands and bars reach two standard errors to either side. Bad channels are left out.',
                _picture('Level and phase of the gains', partial(plot_response, calibration), (2, 1), 6),
            ),
            _section(
                'Array',
                'Errors of the sensors scatter. A smooth pattern across the array points to the geometry or the sound '
                'field instead.' + bool(calibration.mic_axes.any()) * ' Squares are velocity channels.',
                _picture('The array, coloured by level and by phase', array, (1, 2), 4.3)
                if calibration.mic_positions.any() or calibration.mic_axes.any()
                else '<p>This calibration does not record the geometry.</p>',
            ),
            _section(
                'Misfit',
                'The share of the cross-spectra that the sources leave unexplained, before and after the correction.',
                _picture('Misfit before and after', misfit, (1, 1 + has_band), 3.3),
            ),
            _section(
                'Maps',
                'Delay-and-sum maps of the first recording. Levels are absolute only if its samples are in pascals.',
                *(maps or ['<p>This calibration holds no maps.</p>']),
            ),
        ]
    )


def _picture(description: str, draw: Callable[[Any], object], layout: tuple[int, int], height: float) -> str:
    # A bare Figure needs no display, and leaves the user's own pyplot figures alone.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, height), dpi=140, layout='constrained')
    draw(figure.subplots(*layout, squeeze=False).ravel())
    png = io.BytesIO()
    figure.savefig(png, format='png', dpi='figure')
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _settings(calibration: Calibration) -> str:
    settings = {name: value for name, value in calibration.settings.items() if name not in _SETTINGS_LEFT_OUT}
    if references := settings.get('reference_channels'):
        # The page numbers all channels as the recording does.
        settings['reference_channels'] = calibration.channel_numbers[list(references)].tolist()
    if takes := settings.get('known_sources'):
        settings['known_sources'] = [list(zip(*points, strict=True)) for points in takes]
    if calibration.speed_of_sound_std and 'speed_of_sound' in settings:
        settings['stated_speed_of_sound'] = settings.pop('speed_of_sound')
    texts = {name.replace('_', ' '): _in_words(value) for name, value in settings.items()}
    shown = {name: text if len(text) <= 300 else f'{text[:300]} …' for name, text in texts.items() if text}
    return _section('Settings', 'How this calibration was made, in metres, seconds and hertz.', _definitions(shown))


def _in_words(value: Any, is_inner: bool = False) -> str:
    """Return a JSON value without its syntax, and '' for one that holds nothing."""
    if isinstance(value, Mapping):
        parts = [f'{key} = {text}' for key, item in value.items() if (text := _in_words(item, True))]
    elif isinstance(value, list | tuple):
        parts = [text for item in value if (text := _in_words(item, is_inner or len(value) > 1))]
    else:
        return '' if value is None else f'{value:.5g}' if isinstance(value, float) else str(value)
    return f'({", ".join(parts)})' if is_inner and len(parts) > 1 else ', '.join(parts)


def _section(heading: str, hint: str, *parts: str) -> str:
    return '\n'.join([f'<section><h2>{heading}</h2><p class="hint">{hint}</p>', *parts, '</section>'])


def _bullets(items: Iterable[str]) -> str:
    entries = ''.join(f'<li>{escape(item)}</li>' for item in items)
    return entries and f'<ul>{entries}</ul>'


def _definitions(items: Mapping[str, str]) -> str:
    entries = ''.join(f'<dt>{escape(name)}</dt><dd>{escape(text)}</dd>' for name, text in items.items())
    return f'<dl>{entries}</dl>'


def _figure(value: float, digits: int) -> str:
    return f'{value:.{digits}f}' if math.isfinite(value) else '?'
