"""The one picture of the first page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..calibration import Calibration
from ..calibration.selection import good_channels
from ..calibration.third_octaves import BandErrors
from ..calibration.tolerance import FAIL, INCONCLUSIVE, PASS
from ..core.arrays import Array
from .canvas import AFTER_COLOUR, BAD_COLOUR, BEFORE_COLOUR, channel_axis, widest_coordinates
from .subject import Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Colour and marker, so that a grey print tells them apart too.
_LOOKS = {
    '': (AFTER_COLOUR, 'o'),
    PASS: ('#1a8f4a', 'o'),
    INCONCLUSIVE: ('#d98200', 'D'),
    FAIL: (BAD_COLOUR, 's'),
}


def plot_overview(subject: Subject, axes: Sequence[Axes]) -> None:
    """Plot each channel's level and phase in its worst band, with U, and the tolerance if there is one."""
    bands, decisions, numbers = subject.bands, subject.decisions, subject.calibration.channel_numbers
    limits = (decisions.level_db, decisions.phase_deg) if decisions else (None, None)
    decided = (decisions.level, decisions.phase) if decisions else (np.full(bands.level.values.shape, ''),) * 2
    labels = ('Level (dB)', 'Phase (°)')
    for ax, errors, limit, cells, label in zip(axes, (bands.level, bands.phase), limits, decided, labels, strict=True):
        worst = worst_bands(errors, cells), np.arange(len(numbers))
        values, margins = errors.values[worst], np.nan_to_num(errors.uncertainties[worst])
        for decision, (colour, marker) in _LOOKS.items():
            if (shown := (cells[worst] == decision) & np.isfinite(values)).any():
                look: dict[str, Any] = {'color': colour, 'markersize': 4, 'linewidth': 1, 'label': decision or None}
                ax.errorbar(numbers[shown], values[shown], margins[shown], fmt=marker, **look)
        if references := subject.numbers_of('reference', subject.states):
            ax.plot(references, np.zeros(len(references)), '*', color='black', markersize=8, label='reference')
        for number in subject.numbers_of('bad', subject.states):
            ax.axvline(number, color=BAD_COLOUR, linestyle=':', linewidth=1.5, label='bad')
        if limit:
            ax.axhspan(-limit, limit, color='#1a8f4a', alpha=0.1, linewidth=0, label='tolerance')
        ax.axhline(0, color=BEFORE_COLOUR, linewidth=0.6)
        channel_axis(ax)
        ax.set(ylabel=label, xlim=(numbers.min() - 0.7, numbers.max() + 0.7))
    axes[0].set_xlabel('')
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        place: dict[str, Any] = {'loc': 'lower right', 'bbox_to_anchor': (1, 0.98), 'ncols': len(entries)}
        axes[0].legend(entries.values(), entries, frameon=False, **place)


def worst_bands(errors: BandErrors, decisions: Array) -> Array:
    """Return for each channel the band that decides it; without a tolerance, that of its largest certain error."""
    size, margin = np.abs(errors.values), np.nan_to_num(errors.uncertainties)
    by_least = np.isin(decisions, (FAIL, '')).any(axis=0)
    return np.nan_to_num(np.where(by_least, size - margin, size + margin), nan=-np.inf).argmax(axis=0)


def plot_layout(calibration: Calibration, axes: Sequence[Axes]) -> None:
    """Plot the stated positions with their numbers, for a result that has no errors to show."""
    (ax,), view = axes, widest_coordinates(calibration.mic_positions)
    x, y = calibration.mic_positions[view]
    good, bad = good_channels(calibration), list(calibration.bad_channels)
    ax.scatter(x[good], y[good], 25, BEFORE_COLOUR)
    ax.scatter(x[bad], y[bad], 60, BAD_COLOUR, marker='X')
    for q in range(len(x)) if len(x) <= 64 else bad:
        ax.annotate(str(calibration.channel_numbers[q]), (x[q], y[q]), (4, 3), textcoords='offset points', fontsize=7)
    ax.set(xlabel=f'{"xyz"[view[0]]} (m)', ylabel=f'{"xyz"[view[1]]} (m)')
    ax.set_aspect('equal', adjustable='datalim')
    ax.margins(0.1)
