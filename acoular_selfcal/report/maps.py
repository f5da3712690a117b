"""The maps before and after the correction, on a grid of any shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..calibration import Calibration
from ..core.arrays import Array
from ..core.model.directions import angles_of
from .canvas import AFTER_COLOUR, two_axes, widest_coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE_POWER = 4e-10
_COLOURS = 'magma_r'
_DECIMALS = 6


@dataclass(frozen=True)
class _View:
    """Where the grid's points go on paper."""

    #: (2, D), or (1, D) for a grid along a line.
    coordinates: Array
    labels: Sequence[str]
    to_scale: bool = True


def plot_maps(
    calibration: Calibration,
    axes: Sequence[Axes] | None = None,
    *,
    frequency: float | None = None,
    dynamic_range: float = 20.0,
) -> tuple[Axes, Axes]:
    """Plot the stored delay-and-sum maps before and after the correction, on one scale in dB re 20 µPa.

    Of a grid with depth, the loudest point along the line of sight is shown.

    Parameters
    ----------
    calibration
        The result to show.
    axes
        Two Matplotlib axes. By default those of a new figure.
    frequency
        In Hz. The nearest of the calibration's `map_frequencies` is shown, by default the middle one.
    dynamic_range
        How far the scale reaches below the peak, in dB.

    Returns
    -------
    tuple of matplotlib.axes.Axes
        The map before, and the map after.

    Raises
    ------
    ValueError
        If the calibration holds no maps, as one of known gains does not.
    """
    stored = calibration.map_frequencies
    if not len(stored):
        raise ValueError(
            'This calibration holds no maps: no bin had a signal, or its gains were given and not estimated.'
        )
    if not dynamic_range > 0:
        raise ValueError(f'dynamic_range must be a positive number of dB, not {dynamic_range}.')
    pair = two_axes(axes, stacked=False)
    row = len(stored) // 2 if frequency is None else int(np.abs(stored - frequency).argmin())
    powers = np.stack([calibration.maps_before[row], calibration.maps_after[row]])
    levels = 10 * np.log10(np.fmax(powers, np.finfo(powers.dtype).tiny).astype(float) / _REFERENCE_POWER)
    # A small array's maps have little contrast, and would be all one colour.
    limits = levels.max() - min(dynamic_range, max(np.ptp(levels), 1.0)), levels.max()
    view = _view_of_directions(calibration.grid) if calibration.far_field else _view_of_points(calibration.grid)

    label = 'Level (dB re 20 µPa)'
    for ax, level, stage in zip(pair, levels, ('Before', 'After'), strict=True):
        shown = np.maximum(level, limits[0])
        if len(view.coordinates) == 1:
            order = np.argsort(view.coordinates[0])
            ax.plot(view.coordinates[0, order], shown[order], '.-' if len(order) < 40 else '-', color=AFTER_COLOUR)
            ax.set(ylim=(limits[0], limits[1] + np.ptp(limits) / 20), ylabel=label)
            ax.grid(alpha=0.3)
        else:
            image = _draw_surface(ax, view.coordinates, shown, {'vmin': limits[0], 'vmax': limits[1], 'cmap': _COLOURS})
            ax.set(ylabel=view.labels[1], aspect='equal' if view.to_scale else 'auto')
        ax.set(xlabel=view.labels[0], title=f'{stage}, {stored[row]:.0f} Hz: peak {level.max():.1f} dB')
    if len(view.coordinates) == 2:
        pair[1].figure.colorbar(image, ax=list(pair), label=label)
    return pair


def _draw_surface(ax: Axes, coordinates: Array, levels: Array, style: dict[str, Any]) -> Any:
    spots, spot_of = np.unique(coordinates.round(_DECIMALS) + 0.0, axis=1, return_inverse=True)
    loudest = np.full(spots.shape[1], -np.inf)
    np.maximum.at(loudest, spot_of.ravel(), levels)
    (xs, column), (ys, row) = (np.unique(values, return_inverse=True) for values in spots)
    if len(xs) * len(ys) <= 1.5 * len(loudest):
        raster = np.full((len(ys), len(xs)), np.nan)
        raster[row, column] = loudest
        return ax.pcolormesh(xs, ys, raster, shading='nearest', **style)
    if len(loudest) < 100 or _is_straight(spots):
        return ax.scatter(spots[0], spots[1], 50, loudest, edgecolors='#888888', linewidths=0.4, **style)
    return ax.tripcolor(spots[0], spots[1], loudest, shading='gouraud', **style)


def _is_straight(points: Array) -> bool:
    spreads = np.linalg.svd(points - points.mean(axis=1, keepdims=True), compute_uv=False)
    return len(spreads) < 2 or bool(spreads[1] <= 1e-5 * spreads[0])


def _view_of_points(points: Array) -> _View:
    extent = np.ptp(points, axis=1)
    shown = [int(extent.argmax())] if _is_straight(points) else widest_coordinates(points)
    return _View(points[shown], [f'{"xyz"[axis]} (m)' for axis in shown], extent[shown].max() < 5 * extent[shown].min())


def _view_of_directions(directions: Array) -> _View:
    azimuth, elevation = angles_of(directions)
    azimuth = _without_seam(azimuth)
    if np.ptp(elevation) < 1e-4:
        return _View(azimuth[None], ['Azimuth (°)'])
    off_pole = np.abs(elevation) < 89.999
    if not off_pole.any() or np.ptp(azimuth[off_pole]) < 1e-4:
        return _View(elevation[None], ['Elevation (°)'])
    if np.linalg.matrix_rank(directions, tol=1e-6) < 3:
        # An arc of a tilted great circle.
        middle = directions[:, directions.shape[1] // 2]
        tangent = np.cross(np.linalg.svd(directions @ directions.T)[0][:, 2], middle)
        tangent *= np.sign(tangent @ directions[:, -1]) or 1
        angles = np.degrees(np.arctan2(tangent @ directions, middle @ directions))
        return _View(angles[None], ['Angle from the middle of the grid (°)'])
    mean = directions.mean(axis=1)
    facing = mean / (np.linalg.norm(mean) or 1)
    # A half space is drawn as a disc: azimuth and elevation would smear a source at the pole along a whole edge.
    if facing.any() and (facing @ directions).min() > -0.02 and np.abs(elevation).max() > 70:
        across = np.delete(np.arange(3), np.abs(facing).argmax())
        frame, signs = np.linalg.qr(np.column_stack([facing, *np.eye(3)[across]]))
        tilt = '' if np.abs(facing).max() > 0.999 else ', tilted'
        cosines = (frame * np.sign(np.diag(signs)))[:, 1:].T @ directions
        return _View(cosines, [f'Direction cosine to {"xyz"[axis]}{tilt}' for axis in across])
    return _View(np.stack([azimuth, elevation]), ['Azimuth (°)', 'Elevation (°)'], to_scale=False)


def _without_seam(azimuth: Array) -> Array:
    """Count from 0° to 360° if that keeps the grid in one piece, else from -180° to 180°."""
    positive = azimuth.round(_DECIMALS) % 360
    return positive if np.ptp(positive) < np.ptp(azimuth) - 20 else azimuth
