"""The plot of how far the microphones lie from their stated positions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..calibration import Calibration
from ..calibration.displacement import has_moved
from ..core.arrays import Array
from .canvas import AFTER_COLOUR, BAD_COLOUR, BEFORE_COLOUR, two_axes, widest_coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The longest arrow takes up to this share of the array's width: easy to see, and clear of most neighbours.
_LONGEST_ARROW = 0.2
#: Beyond this many, numbers would cover the arrows. The channels that moved farthest get them.
_MOST_LABELS = 16
#: Numbers that lie closer together than this share of the array's width cannot be read.
_LABEL_SPACING = 0.05


def plot_geometry(
    calibration: Calibration, axes: Sequence[Axes] | None = None, *, magnification: float | None = None
) -> tuple[Axes, Axes]:
    """Plot a magnified arrow from each stated position towards the refined one, from the front and from the side.

    Ellipses at the tips reach two standard errors, magnified alike, and bad channels are crossed out.

    Parameters
    ----------
    calibration
        The result to show.
    axes
        Two Matplotlib axes. By default those of a new figure.
    magnification
        How many times longer the arrows are than the moves. By default a round number that suits the array.

    Returns
    -------
    tuple of matplotlib.axes.Axes
        The view along the array's thinnest axis, and the view with that axis upwards. Both are in metres.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> stated = [[0, 0.1, 0], [0, 0, 0.1], [0, 0, 0]]
    >>> refined = [[0, 0.102, 0], [0, 0, 0.1], [0, 0, 0]]
    >>> known = sc.Calibration(frequencies=[1000], gains=[1, 1, 1], mic_positions=stated, refined_positions=refined)
    >>> front, side = sc.plot_geometry(known, magnification=10)
    >>> front.get_title()
    'Arrows magnified 10 times; largest move 2 mm'
    """
    if magnification is not None and not 0 < magnification < np.inf:
        raise ValueError(f'magnification must be a positive number, or None, but is {magnification}.')
    stated = calibration.mic_positions
    shifts = calibration.refined_positions - stated
    longest = float(np.linalg.norm(shifts, axis=0).max())
    # A single sensor has no width, and any scale will do.
    width = float(np.ptp(stated, axis=1).max()) or longest or 1.0
    factor = magnification or (_round_down(_LONGEST_ARROW * width / longest) if longest else 1)
    front = widest_coordinates(stated)
    side = [front[0], 3 - sum(front)]

    pair = two_axes(axes, stacked=False)
    for ax, view in zip(pair, (front, side), strict=True):
        _draw_view(ax, calibration, view, factor, width)
    title = f'Arrows magnified {factor:g} times; largest move {1000 * longest:.3g} mm'
    pair[0].set_title(title if has_moved(calibration) else 'All positions are as stated', fontsize='medium')
    pair[1].set_title('From the side', fontsize='medium')
    return pair


def _round_down(factor: float) -> float:
    """Return the next lower of 1, 2, 5, 10, 20 …, and at least 1."""
    decade = 10 ** np.floor(np.log10(max(factor, 1)))
    return float(decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= factor))


def _draw_view(ax: Axes, calibration: Calibration, view: list[int], factor: float, width: float) -> None:
    from matplotlib.collections import EllipseCollection

    starts = calibration.mic_positions[view]
    arrows = factor * (calibration.refined_positions[view] - starts)
    tips, bad = starts + arrows, list(calibration.bad_channels)
    # An unknown error gets an ellipse as wide as the array.
    diameters = np.fmin(4 * factor * calibration.position_std[view], width)
    look = {'facecolors': (AFTER_COLOUR, 0.1), 'edgecolors': (AFTER_COLOUR, 0.3), 'linewidths': 0.5}
    ellipses = EllipseCollection(
        diameters[0], diameters[1], 0, units='xy', offsets=tips.T, offset_transform=ax.transData, **look
    )
    ax.add_collection(ellipses, autolim=False)
    ax.scatter(starts[0], starts[1], 12, BEFORE_COLOUR, zorder=2)
    ax.quiver(*starts, *arrows, angles='xy', scale_units='xy', scale=1, width=0.004, minlength=0, color=AFTER_COLOUR)
    if bad:
        ax.scatter(starts[0, bad], starts[1, bad], 50, BAD_COLOUR, marker='X', zorder=3)
    _number_channels(ax, calibration, starts, arrows, width)
    ax.update_datalim(np.hstack([tips - diameters / 2, tips + diameters / 2]).T)
    ax.set(xlabel=f'{"xyz"[view[0]]} (m)', ylabel=f'{"xyz"[view[1]]} (m)')
    ax.set_aspect('equal', adjustable='datalim')
    ax.margins(0.08)
    ax.locator_params(nbins=6)
    ax.grid(alpha=0.3)


def _label(calibration: Calibration, starts: Array, q: int) -> str:
    """Name both microphones if one hides the other, since the arrows of both start here."""
    hidden = np.isclose(starts, starts[:, [q]]).all(axis=0)
    hidden &= (calibration.mic_positions != calibration.mic_positions[:, [q]]).any(axis=0)
    named = sorted([q, *np.flatnonzero(hidden)]) if hidden.sum() == 1 else [q]
    return ', '.join(map(str, calibration.channel_numbers[named]))


def _number_channels(ax: Axes, calibration: Calibration, starts: Array, arrows: Array, width: float) -> None:
    lengths = np.linalg.norm(arrows, axis=0)
    labelled: list[int] = []
    for q in np.argsort(-lengths, kind='stable')[:_MOST_LABELS]:
        if (np.linalg.norm(starts[:, labelled] - starts[:, [q]], axis=0) > _LABEL_SPACING * width).all():
            labelled.append(q)
            left, down = -8 * arrows[:, q] / lengths[q] if lengths[q] else (6, 6)
            text = _label(calibration, starts, q)
            left *= 1.5 if ',' in text else 1
            label = ax.annotate(text, tuple(starts[:, q]), (left, down), textcoords='offset points')
            label.set(fontsize=8, color='#333333', ha='center', va='center')
