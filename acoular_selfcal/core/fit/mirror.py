"""A line or plane of vector sensors hears a mirrored scene alike, if the channels across it are inverted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array, wrap
from ..likelihood.scene import FLAT, Space
from .scan import IN_FRONT
from .state import Fit, with_tapers

#: The mean cosine of the channels' phases below which they scatter too widely to show their sign.
_SCATTERED = 0.5


def unmirrored(fit: Fit) -> Fit:
    """Return the mirror image that inverts fewer channels, unless a stated source, a reference or the grid decides."""
    if any(scene.num_known for scene in fit.scenes):
        return fit
    space = fit.bands[0].space
    for normal, is_across in _mirrors(space):
        phases = wrap(fit.lines[1] - np.angle(np.exp(1j * fit.lines[1, ~is_across]).sum()))
        upright, front = np.cos(phases[is_across]).mean(), normal @ space.side(space.manifold.grid)
        is_wrong = upright < 0
        if abs(front) >= IN_FRONT:
            # A grid on one side says where the sources are, and so does show an inversion.
            points = np.hstack([scene.positions for scene in fit.scenes])
            is_wrong = upright < _SCATTERED and front * normal @ space.side(points) < 0
        if is_wrong and not is_across[list(fit.bands[0].problem.references)].any():
            fit = _mirrored(fit, normal, -np.copysign(np.pi, phases) * is_across)
    return fit


def _mirrors(space: Space) -> Iterator[tuple[Array, Array]]:
    """Yield the normal (3) of each mirror that leaves the array as it is, and mark the channels along it."""
    manifold = space.manifold
    axes, offsets = manifold.sensors.axes, manifold.sensors.positions - space.centre
    for normal in np.unique(axes[:, axes.any(axis=0)], axis=1).T:
        cosines = np.abs(normal @ axes)
        is_flat = np.abs(normal @ offsets).max() <= FLAT * space.radius
        if is_flat and np.minimum(cosines, 1 - cosines).max() < FLAT:
            yield normal, cosines > FLAT


def _mirrored(fit: Fit, normal: Array, turns: Array) -> Fit:
    """Return the fit with all places reflected by ``I - 2 n nᵀ``, and the phases turned by (Q) radians."""
    space, reflection = fit.bands[0].space, np.eye(3) - 2 * np.outer(normal, normal)
    centre = space.centre * (not space.manifold.far_field)
    scenes = tuple(scene.with_sources(centre + reflection @ (scene.positions - centre)) for scene in fit.scenes)
    if space.displacements is not None:
        space = space.displaced(reflection @ space.displacements)
    bands, lines = tuple(replace(band, space=space) for band in fit.bands), fit.lines + np.outer([0, 1, 0], turns)
    return with_tapers(fit.changed(bands=bands, scenes=scenes, logs=fit.logs + 1j * turns, lines=lines))
