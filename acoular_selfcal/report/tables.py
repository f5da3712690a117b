"""The page's tables: channels, third-octave bands, positions and orientations."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..calibration.displacement import distances_moved, has_moved
from ..calibration.summary import ChannelSummary, listed, with_error
from ..calibration.third_octaves import COVERAGE_FACTOR
from ..calibration.tolerance import FAIL, INCONCLUSIVE
from ..calibration.turning import sensor_turns
from .curves import response_curves
from .geometry import plot_geometry
from .markup import Parts, Picture, cell, row, section, table, with_uncertainty
from .sparklines import sparkline
from .subject import Subject

#: With more, a browser shrinks all printed pages to fit the table.
_BANDS_PER_TABLE = 7
_MARKS = {FAIL: '✗ ', INCONCLUSIVE: '? '}
_NO_FIGURES = {'reference': 'reference: taken as right', 'not measured': 'not measured'}
#: A position that the data say nothing about moves by less than this share of its tolerance.
_UNMOVED = 1e-6

_Column = Callable[[int, ChannelSummary], str]


def _labels(subject: Subject) -> dict[tuple[str, str], _Column]:
    """Return the columns that tell the channels apart, by their heading and its class."""
    labels: dict[tuple[str, str], _Column] = {('Channel', ''): lambda q, c: cell(c.channel)}
    if subject.has_names:
        labels['Name', 'text'] = lambda q, c: cell(c.name, 'text')
    return labels


def channel_table(subject: Subject) -> Parts:
    """Return each channel's figures over the whole band."""
    calibration, labels = subject.calibration, _labels(subject)
    if calibration.mic_axes.any():
        labels['Measures', 'text'] = lambda q, c: cell(_measured_quantity(calibration.mic_axes[:, q]), 'text')
    if decisions := subject.decisions:
        labels['Tolerance', 'text'] = lambda q, c: cell(decisions.channels[q], f'word {decisions.channels[q]}')
    results: dict[tuple[str, str], _Column] = {
        ('Status', 'text'): lambda q, c: cell('inverted' if c.inverted else 'usable', 'word')
    }
    hint = ''
    if subject.has_figures:
        results |= _result_columns(subject)
        hint = (
            'These are gains: recorded = gain × true, so a positive level is too loud and a positive delay is late. '
            'Level is the mean over the solved bins, and ± is the median U (k = 2) of a bin.'
        ) + ' Each small curve has its own scale, and a grey line at zero.' * bool(calibration.solved.sum() > 1)
    rows = []
    for q, (channel, state) in enumerate(zip(subject.channels, subject.states, strict=True)):
        remark = f'bad: {channel.fault}' if channel.fault else _NO_FIGURES.get(state)
        cells = [column(q, channel) for column in (labels if remark else labels | results).values()]
        cells += [cell(remark, 'text', len(results))] if remark else []
        rows.append(row(cells, 'bad' if channel.fault else 'inverted' * (channel.inverted and not remark)))
    return section('Channels', hint, table('channels', dict([*labels, *results]), rows))


def _result_columns(subject: Subject) -> dict[tuple[str, str], _Column]:
    """A phone leaves out those of the class 'wide'."""
    level, phase = response_curves(subject.calibration)
    columns: dict[tuple[str, str], _Column] = {
        ('Level\n(dB)', ''): lambda q, c: cell(with_uncertainty(c.level_db, COVERAGE_FACTOR * c.level_std_db, 2))
    }
    if len(level.frequencies) > 1:
        columns |= {
            ('Level over\nfrequency (dB)', 'wide'): lambda q, c: f'<td class="wide">{sparkline(level, q)}</td>',
            ('RMS phase\n(°)', 'wide'): lambda q, c: cell(
                with_uncertainty(c.phase_rms_deg, COVERAGE_FACTOR * c.phase_std_deg, 1, ''), 'wide'
            ),
            ('Phase over\nfrequency (°)', 'wide'): lambda q, c: f'<td class="wide">{sparkline(phase, q)}</td>',
            ('Delay\n(µs)', 'wide'): lambda q, c: cell(f'{c.delay_us:+z.1f}', 'wide'),
        }
    else:
        columns['Phase\n(°)', 'wide'] = lambda q, c: cell(
            with_uncertainty(phase.values[0, q], COVERAGE_FACTOR * c.phase_std_deg, 1), 'wide'
        )
    if subject.calibration.channel_misfit_before.any():
        columns['Misfit (%)\nbefore → after', 'wide'] = lambda q, c: cell(
            ' → '.join(with_uncertainty(100 * share, 0, 1, '') for share in (c.misfit_before, c.misfit_after)), 'wide'
        )
    return columns


def _measured_quantity(axis: np.ndarray) -> str:
    length = np.linalg.norm(axis)
    if not length:
        return 'pressure'
    return ' '.join(['velocity', *(name for name, part in zip('xyz', axis, strict=True) if abs(part) > 0.999 * length)])


def band_tables(subject: Subject) -> Parts:
    """Return level and phase of each channel in each third-octave band."""
    bands, decisions = subject.bands, subject.decisions
    if not (subject.has_figures and bands.centres.size):
        return []
    undecided = np.full(bands.level.values.shape, '')
    level, phase = (decisions.level, decisions.phase) if decisions else (undecided, undecided)

    def figures(b: int, q: int) -> str:
        lines = []
        for errors, digits, decided in ((bands.level, 2, level), (bands.phase, 1, phase)):
            decision = str(decided[b, q])
            text = with_uncertainty(errors.values[b, q], errors.uncertainties[b, q], digits)
            lines.append(f'<div class="{decision}">{_MARKS.get(decision, "")}{text}</div>')
        return f'<td>{"".join(lines)}</td>'

    tables = []
    for group in np.array_split(np.arange(len(bands.centres)), -(-len(bands.centres) // _BANDS_PER_TABLE)):
        rows = []
        for q, (channel, state) in enumerate(zip(subject.channels, subject.states, strict=True)):
            if state in ('measured', 'given'):
                rows.append(row([cell(channel.channel), cell('dB\n°', 'hint'), *(figures(b, q) for b in group)]))
            else:
                remark = cell(_NO_FIGURES.get(state, 'bad: not measured'), 'text', len(group) + 1)
                rows.append(row([cell(channel.channel), remark], 'bad' * (state == 'bad')))
        headings = dict.fromkeys(['Channel', '', *(f'{centre:g} Hz' for centre in bands.centres[group])], '')
        tables.append(table('bands', headings, rows))
    hint = (
        'Level above phase, each the mean over the solved bins of the band, ± the expanded uncertainty U (k = 2, about '
        '95 %), rounded up. U comes from the fit, and does not cover a sound field that differs from the model. Bands '
        'without a solved bin are left out, and a dash was not measured. '
        f'The bins reach from {bands.spans.min():.0f} to {bands.spans.max():.0f} Hz.'
    )
    return section('Third-octave bands', hint + ' ✗ fails, and ? is inconclusive.' * bool(decisions), *tables)


def position_table(subject: Subject, figures: str) -> Parts:
    """Return the stated positions, and the refined ones if any moved. `figures` is HTML that sums up the change."""
    calibration, labels = subject.calibration, _labels(subject)
    is_refined = subject.has_figures and has_moved(calibration)
    if not (is_refined or calibration.mic_positions.any()):
        return []
    stated, std = 1000 * calibration.mic_positions, 1000 * calibration.position_std
    shifts = 1000 * calibration.refined_positions - stated
    distances, errors = (1000 * values for values in distances_moved(calibration))
    rows = []
    for q, channel in enumerate(subject.channels):
        cells = [*(column(q, channel) for column in labels.values()), *(cell(f'{x:z.2f}') for x in stated[:, q])]
        if is_refined and channel.fault:
            cells.append(cell('bad: not measured', 'text', 4))
        elif is_refined:
            cells += [cell(_change(shift, error)) for shift, error in zip(shifts[:, q], std[:, q], strict=True)]
            cells.append(cell(with_error(distances[q], errors[q]) if distances[q] else '–'))
        rows.append(row(cells, 'bad' * bool(channel.fault)))
    titles = [f'Stated {axis}' for axis in 'xyz'] + is_refined * [*(f'Change of {axis}' for axis in 'xyz'), 'Distance']
    positions = table('positions', dict(list(labels)) | {f'{title}\n(mm)': '' for title in titles}, rows)
    if not is_refined:
        return section('Stated positions', '', positions, figures)
    return section(
        'Refined positions',
        'The gains belong to the stated positions plus these changes. Arrows start at the stated ones, and ellipses '
        'reach two standard errors. In this section, ± is one standard error.',
        Picture('Displacements of the microphones', partial(plot_geometry, calibration), (1, 2), 4.8),
        figures,
        positions,
    )


def orientation_table(subject: Subject) -> Parts:
    """Return how each vector sensor is turned, if any axis was refined."""
    if not (subject.has_figures and (turns := sensor_turns(subject.calibration))):
        return []
    rows = []
    for turn in turns:
        cells = [cell('–' if turn.sensor is None else turn.sensor), cell(listed(turn.channels), 'text')]
        if turn.angle_deg:
            # The axis of a turn that is within its error is chance.
            about = ', '.join(f'{part:+z.2f}' for part in turn.about) if turn.significant else '–'
            cells += [cell(with_error(turn.angle_deg, turn.std_deg)), cell(about)]
            cells.append(cell('turned' if turn.significant else 'not significant', 'word'))
        else:
            cells.append(cell('not measured' if turn.std_deg else 'held', 'text', 3))
        rows.append(row(cells))
    headings = {'Sensor': '', 'Velocity channels': 'text', 'Turned by (°)': '', 'About x, y, z': '', 'Status': 'text'}
    return section(
        'Orientation of the vector sensors',
        'The gains belong to the stated orientations turned by these angles, by the right-hand rule. No gain repairs '
        'a turn. One rotation of the whole array is not measured. In this section, ± is one standard error.',
        table('orientations', headings, rows),
    )


def _change(shift: float, std: float) -> str:
    if not shift and not std:
        return 'held'
    return 'not measured' if abs(shift) <= _UNMOVED * std else with_error(shift, std, '+')
