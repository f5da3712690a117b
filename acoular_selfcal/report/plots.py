"""Plots of the gains and the misfit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..calibration import Calibration
from ..calibration.selection import good_channels, telling_bins
from ..calibration.summary import summarise_channels
from ..core.arrays import DB_PER_NEPER, Array
from .canvas import (
    AFTER_COLOUR,
    BAD_COLOUR,
    BEFORE_COLOUR,
    channel_axis,
    frequency_axis,
    one_axes,
    two_axes,
    widest_coordinates,
)
from .curves import Curves, response_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_COLOURS = ('#0b63b6', '#e07b00', '#1a8f4a', '#c0182b', '#7b4fb5', '#00989e', '#8c5a2b', '#d455a8')
_MOST_LABELLED_CHANNELS = 130


def plot_response(
    calibration: Calibration, axes: Sequence[Axes] | None = None, *, channels: Sequence[int] | None = None
) -> tuple[Axes, Axes]:
    """Plot level and phase of the gains over frequency, with bands of two standard errors.

    The eight largest errors get a colour and a legend entry with the channel's number in the recording. A calibration
    of one bin is plotted over the channels.

    Parameters
    ----------
    calibration
        The result to show.
    axes
        Two Matplotlib axes. By default those of a new figure.
    channels
        Positions in the CSM of the channels to show. By default all but the bad ones.

    Returns
    -------
    tuple of matplotlib.axes.Axes
        The level in dB, and the phase in degrees.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[500, 1000], gains=[1, 2])
    >>> level, phase = sc.plot_response(known)
    >>> level.figure.savefig('response.png')
    """
    count = calibration.gains.shape[1]
    shown = good_channels(calibration) if channels is None else np.array(channels, dtype=int)
    if ((shown < 0) | (shown >= count)).any():
        raise ValueError(f'channels must lie between 0 and {count - 1}, but are {shown.tolist()}.')
    pair = two_axes(axes, stacked=True)
    level, phase = response_curves(calibration)
    size = np.hypot(level.values / DB_PER_NEPER, np.radians(phase.values)).mean(axis=0)
    largest = np.sort(shown[np.argsort(-size[shown], kind='stable')[: len(_LINE_COLOURS)]])
    colours = dict(zip(largest.tolist(), _LINE_COLOURS, strict=False))
    numbers = calibration.channel_numbers
    is_single_bin = len(level.frequencies) == 1

    for ax, curves in zip(pair, (level, phase), strict=True):
        if is_single_bin:
            values, margins = curves.values[0, shown], curves.margins[0, shown]
            ax.errorbar(numbers[shown], values, margins, fmt='o', markersize=3, linewidth=1, color=AFTER_COLOUR)
            channel_axis(ax)
            ax.set_ylabel(f'{curves.label} at {curves.frequencies[0]:.0f} Hz ({curves.unit})')
            continue
        for channel in shown.tolist():
            _draw_curve(ax, curves, channel, colours.get(channel), str(numbers[channel]), min(0.2, 0.8 / len(shown)))
        if not curves.solved.all():
            _shade_unsolved(ax, curves)
        low, high = curves.limits(shown)
        ax.set(ylim=(low - (high - low) / 20, high + (high - low) / 20), ylabel=f'{curves.label} ({curves.unit})')
        frequency_axis(ax, curves.frequencies)
    if colours and not is_single_bin:
        title = 'Channel' if len(colours) == len(shown) else 'Largest\nerrors'
        pair[0].legend(title=title, loc='upper left', bbox_to_anchor=(1, 1.03), frameon=False, fontsize='small')
    return pair


def _draw_curve(ax: Axes, curves: Curves, channel: int, colour: str | None, label: str, opacity: float) -> None:
    breaks = [run[0] for run in curves.unbroken_runs(channel)[1:]]
    frequencies, values, margins = (
        np.insert(column.astype(float), breaks, np.nan)
        for column in (curves.frequencies, curves.values[:, channel], curves.margins[:, channel])
    )
    shade, layer = (colour, 3) if colour else (BEFORE_COLOUR, 2)
    ax.fill_between(
        frequencies,
        values - margins,
        values + margins,
        color=shade,
        alpha=max(opacity, 0.1 if colour else 0.02),
        linewidth=0,
    )
    ax.plot(frequencies, values, color=shade, linewidth=1.3 if colour else 0.5, zorder=layer, label=colour and label)


def _shade_unsolved(ax: Axes, curves: Curves) -> None:
    middles = (curves.frequencies[1:] + curves.frequencies[:-1]) / 2
    edges = np.concatenate([curves.frequencies[:1], middles, curves.frequencies[-1:]])
    ax.stairs(
        0.04 * ~curves.solved, edges, fill=True, color='black', transform=ax.get_xaxis_transform(), label='not solved'
    )


def plot_array(
    calibration: Calibration, ax: Axes | None = None, *, quantity: Literal['level', 'phase'] = 'level'
) -> Axes:
    """Plot the array, coloured by each channel's error, with bad channels crossed out.

    The view is along the array's thinnest axis. Channels that fall on one spot, as those of a vector sensor do, are
    stacked beside it, and velocity channels are squares.

    Parameters
    ----------
    calibration
        The result to show.
    ax
        Matplotlib axes. By default those of a new figure.
    quantity
        'level' for the mean level in dB, or 'phase' for the RMS phase in degrees.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[1000], gains=[1, 1.1, 0.9], mic_positions=0.1 * np.eye(3))
    >>> sc.plot_array(known, quantity='level').get_xlabel()
    'x (m)'
    """
    if quantity not in ('level', 'phase'):
        raise ValueError(f"quantity must be 'level' or 'phase', not {quantity!r}.")
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    ax = one_axes(ax)
    channels = summarise_channels(calibration)
    good, bad = good_channels(calibration), list(calibration.bad_channels)
    values = np.array([channel.level_db if quantity == 'level' else channel.phase_rms_deg for channel in channels])
    # One channel that is far out must not take the colour from all the others.
    largest = np.abs(values[good]).max(initial=0)
    top = max(min(largest, 3 * np.median(np.abs(values))), 0.1 if quantity == 'level' else 1.0)
    if quantity == 'level':
        scale, label, beyond = ScalarMappable(Normalize(-top, top), 'RdBu_r'), 'Mean level (dB)', 'both'
    else:
        scale, label, beyond = ScalarMappable(Normalize(0, top), 'YlOrBr'), 'RMS phase (°)', 'max'

    view = widest_coordinates(calibration.mic_positions)
    x, y = _spread_out(calibration.mic_positions[view])
    area = float(np.clip(5000 / len(channels), 12, 160))
    is_velocity = np.linalg.norm(calibration.mic_axes, axis=0) > 0
    for marker, group in (('o', good[~is_velocity[good]]), ('s', good[is_velocity[good]])):
        colours = scale.to_rgba(values[group])
        ax.scatter(x[group], y[group], area, colours, marker=marker, edgecolors='#333333', linewidths=0.6)
    if bad:
        ax.scatter(x[bad], y[bad], 1.2 * area, BAD_COLOUR, marker='X', edgecolors='black', zorder=3, label='bad')
        ax.legend(loc='lower right', bbox_to_anchor=(1, 0.99), frameon=False, fontsize='small', handletextpad=0)
    for q in range(len(channels)) if len(channels) <= _MOST_LABELLED_CHANNELS else bad:
        ax.annotate(
            str(channels[q].channel),
            (x[q], y[q]),
            xytext=(0.45 * area**0.5,) * 2,
            textcoords='offset points',
            fontsize=8 if q in bad or len(channels) <= 32 else 5.5,
            color=BAD_COLOUR if q in bad else '#333333',
        )
    ax.set(xlabel=f'{"xyz"[view[0]]} (m)', ylabel=f'{"xyz"[view[1]]} (m)')
    ax.set_aspect('equal', adjustable='datalim')
    ax.margins(0.1)
    ax.figure.colorbar(scale, ax=ax, label=label, extend=beyond if largest > top else 'neither')
    return ax


def _spread_out(points: Array) -> Array:
    """Stack the (2, Q) points that coincide, across the array's longer side."""
    extent = np.ptp(points, axis=1)
    size = extent.max() or 0.1
    _, spots = np.unique((points / size).round(3) + 0.0, axis=1, return_inverse=True)
    spread = np.array(points, dtype=float)
    for spot in range(spots.max() + 1):
        members = np.flatnonzero(spots == spot)
        spread[int(extent[0] >= extent[1]), members] -= 0.12 * size * (np.arange(len(members)) - (len(members) - 1) / 2)
    return spread


def plot_misfit(
    calibration: Calibration, ax: Axes | None = None, *, over: Literal['frequency', 'channel'] = 'frequency'
) -> Axes:
    """Plot the share of the cross-spectra that the sources leave unexplained, before and after the correction.

    Parameters
    ----------
    calibration
        The result to show.
    ax
        Matplotlib axes. By default those of a new figure.
    over
        'frequency' or 'channel'. A calibration of one bin is always plotted over the channels.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[500, 1000], gains=[1, 2], misfit_before=[0.4, 0.5])
    >>> sc.plot_misfit(known).get_ylabel()
    'Misfit (%)'
    """
    if over not in ('frequency', 'channel'):
        raise ValueError(f"over must be 'frequency' or 'channel', not {over!r}.")
    ax = one_axes(ax)
    bins = telling_bins(calibration)
    if over == 'frequency' and len(bins) > 1:
        frequencies = calibration.frequencies[bins]
        ax.plot(frequencies, 100 * calibration.misfit_before[bins], color=BEFORE_COLOUR, label='before')
        ax.plot(
            frequencies,
            100 * calibration.misfit_after[bins],
            color=AFTER_COLOUR,
            label='after',
            zorder=3,
            clip_on=False,
        )
        frequency_axis(ax, frequencies)
    else:
        good = good_channels(calibration)
        numbers = calibration.channel_numbers[good]
        before, after = 100 * calibration.channel_misfit_before[good], 100 * calibration.channel_misfit_after[good]
        ax.vlines(numbers, before, after, color=BEFORE_COLOUR, linewidth=0.5)
        ax.plot(numbers, before, 'o', markersize=3, color=BEFORE_COLOUR, label='before', clip_on=False)
        ax.plot(numbers, after, 'o', markersize=3, color=AFTER_COLOUR, label='after', clip_on=False)
        channel_axis(ax)
    ax.set(ylim=(0, None), ylabel='Misfit (%)')
    ax.legend(loc='lower right', bbox_to_anchor=(1, 0.99), ncols=2, frameon=False, fontsize='small')
    return ax
