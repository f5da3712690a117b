"""The unknowns that all channels share, and how they act on the lines of the paths."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..arrays import Array, power, ratio
from ..likelihood.lines import COEFFICIENTS, fitted_lines, line_shapes
from ..likelihood.scene import ELEVATION, RANGE, Space
from ..likelihood.variance_components import FIXED
from ..model import priors
from ..model.wavefronts import displacement_slopes
from .selection import HEARD
from .state import Fit

#: The variance components. Those of sensors, flaws, trends and patterns have one for each coefficient of a line.
SENSOR, FLAW, TREND, PATTERN = np.arange(4 * COEFFICIENTS).reshape(-1, COEFFICIENTS)
#: The geometry's effect on the lines is worked out at this many frequencies. Behind a body it ripples.
_NODES_IN_THE_OPEN, _NODES_ON_A_BODY = 8, 32
#: A source whose paths are this many times less certain than the best of its take may be a reflection, anywhere.
_FAINT = 1.5
#: A factor on a prior that holds its unknown at zero.
HELD = 1e-6


class Component(IntEnum):
    """The variance components of the geometry."""

    POSITION = 4 * COEFFICIENTS
    SPEED = POSITION + 1
    CURVATURE = POSITION + 2
    COMMON_ELEVATION = POSITION + 3
    ELEVATION = POSITION + 4
    SHADING = POSITION + 5
    TURN = POSITION + 6


class Unknowns(NamedTuple):
    """G unknowns with normal priors around zero."""

    #: What a unit of each adds to the lines of the paths, (Q, 4, S, G).
    effects: Array
    #: As in `variance_components.Prior`, (G).
    scales: Array
    components: Array

    def only_if(self, wanted: bool) -> 'Unknowns':
        """Return these unknowns, or none."""
        return Unknowns(*(part[..., : None if wanted else 0] for part in self))


class Coordinates:
    """The log slowness, and after it the `movable` coordinates of the sources in the takes that are not extended.

    `paths` says which of all S paths belong to each take, and `weakness` (S) how disturbed each is.
    """

    def __init__(self, fit: Fit, paths: dict[int, range], weakness: Array) -> None:
        self.fit, space = fit, fit.bands[0].space
        size, count = fit.logs.shape[1], len(weakness)
        nodes, frequencies = fit.nodes(_NODES_IN_THE_OPEN if space.manifold.sphere is None else _NODES_ON_A_BODY)
        ramp = fit.ramp[nodes]
        movable = {index: np.nonzero(space.movable(fit.scenes[index])) for index in paths if not fit.is_extended(index)}
        #: What a unit step adds to the paths, (Q, 4, S, M); and a metre of each channel's displacement, (Q, 4, S, 3).
        self.effects = np.zeros((size, COEFFICIENTS, count, 1 + sum(len(axes) for axes, _ in movable.values())))
        self.displacement_effects = np.zeros((size, COEFFICIENTS, count, 3))
        #: The coordinates of each take.
        self.columns: dict[int, Array] = {}
        kinds, points, clear = [np.array([-1])], [space.manifold.grid[:, :1]], [np.array([False])]
        witnesses = [np.zeros((3, 0))]
        steerings = {index: space.steering(frequencies, fit.scenes[index].positions) for index in paths}
        for index, (axes, sources) in movable.items():
            scene, own, steering = fit.scenes[index], np.array(paths[index]), steerings[index]
            slopes, owners = space.slopes(frequencies, scene, steering, with_speed=True)
            units = space.pressures(frequencies, scene.positions, steering) if fit.has_patterns else steering
            logs = ratio(slopes * units[..., owners].conj(), power(units[..., owners]))
            self.columns[index] = sum(map(len, kinds)) + np.arange(len(axes))
            targets = np.append(self.columns[index], np.zeros(scene.count, int))
            # In the shadow of a body the logarithms spike where a path is faint, and tells least.
            heard = power(units)
            self.effects[:, :, own[owners], targets] = fitted_lines(logs, ramp, heard[..., owners]).swapaxes(0, 1)
            kinds.append(np.array(space.axes)[axes])
            points.append(scene.positions[:, sources])
            clear.append(weakness[own][sources] < _FAINT * weakness[own].min())
            witnesses.append(scene.positions[:, (weakness[own].min() / weakness[own]) ** 2 > HEARD])
        ripples = []
        for index, numbers in paths.items():
            along = displacement_slopes(space.manifold, frequencies, *space.located(fit.scenes[index].positions))
            heard = power(steerings[index])[..., None]
            lines = fitted_lines(along, ramp, heard)
            ripples.append(np.sum(heard * power(along - np.tensordot(line_shapes(ramp), lines, 1))) / heard.sum())
            lines = lines.swapaxes(0, 1)
            self.displacement_effects[:, :, numbers] = lines if index in movable else lines.mean(axis=2)[:, :, None]
        #: What those lines miss behind a body, RMS in nepers and radians per metre along each axis.
        self.ripple = float(np.sqrt(np.mean(ripples) / 2))
        self.kinds = np.concatenate(kinds)
        #: Sound from one place cannot tell the speed of sound from a delay. It then counts in the error bars alone.
        self.holds_speed = bool(fit.are_distinct(np.hstack(witnesses)).sum() < 2)
        #: How far each coordinate is from its prior's mean, (M), and how the G unknowns make it up, (M, G).
        self.present, self.mixing, self.components = self._priors(space, np.hstack(points), np.concatenate(clear))

    @property
    def unknowns(self) -> Unknowns:
        """The log slowness first."""
        return Unknowns(self.effects @ self.mixing, np.ones(len(self.components)), self.components)

    def _priors(self, space: Space, points: Array, clear: Array) -> tuple[Array, Array, Array]:
        """Return the offsets of speed and sources from their priors, the patterns that move them, and their kinds."""
        present, identity = np.zeros(len(self.kinds)), np.eye(len(self.kinds))
        present[0] = np.log(self.fit.slowness)
        # A single bin cannot tell a speed of sound from a phase.
        speed = self.fit.is_broadband * (HELD if self.holds_speed else 1)
        groups: list[tuple[Array, int]] = [(identity[:, :1] * speed, Component.SPEED)]

        # Sources tend to stand at one distance, so their curvatures share one error and scatter around it.
        ranged = self.kinds == RANGE
        expected, steps = _stated_curvatures(space, points[:, ranged]), space.curvature_steps(points[:, ranged])
        present[ranged] = (space.curvatures(points[:, ranged]) - expected) / steps
        own = identity[:, ranged] * expected * (1 if space.manifold.far_field else priors.STATED_RANGE) / steps
        groups += [(own.sum(axis=1, keepdims=True), FIXED), (own, Component.CURVATURE)]

        # If most sources stand at one height near a grid of azimuths, they share an elevation, which may be the grid's.
        candidates = (self.kinds == ELEVATION) & space.is_circle & clear
        on_grid = np.zeros(len(self.kinds), bool)
        if candidates.any():
            sines = space.pole @ np.column_stack([space.located(points)[0], space.manifold.grid[:, 0]])
            heights = np.arcsin(sines[:-1].clip(-1, 1)) - np.arcsin(sines[-1])
            common = np.median(heights[candidates])
            on_grid = candidates & (np.maximum(np.abs(heights - common), abs(common) / 2) < priors.ON_THE_GRID)
            on_grid &= 2 * on_grid.sum() > candidates.sum()
        if on_grid.any():
            present[on_grid], own = heights[on_grid], identity[:, on_grid]
            groups += [(own.sum(axis=1, keepdims=True), Component.COMMON_ELEVATION)]
            groups += [(own - own.mean(axis=1, keepdims=True), Component.ELEVATION)]

        groups.append((identity[:, (self.kinds >= 0) & ~ranged & ~on_grid] * priors.DIRECTION, FIXED))
        components = np.concatenate([np.full(columns.shape[1], component) for columns, component in groups])
        return present, np.hstack([columns for columns, _ in groups]), components


def per_path(shapes: Array, count: int, scales: Array | float, components: Sequence[int] | Array) -> Unknowns:
    """Return an unknown for each coefficient, each of `count` paths, and each of the (Q, M) shapes over the channels.

    `scales` are (S) or (4, S), and `components` (4) those of the coefficients.
    """
    effects = np.einsum('qm,kl,st->qksltm', shapes, np.eye(COEFFICIENTS), np.eye(count))
    layout = np.ones((COEFFICIENTS, count, shapes.shape[1]), int)
    return Unknowns(
        effects.reshape(*effects.shape[:3], layout.size),
        (layout * np.asarray(scales)[..., None]).ravel(),
        (layout * np.reshape(components, (COEFFICIENTS, 1, 1))).ravel(),
    )


def per_site(effects: Array, sites: Array, scale: Array | float, component: Array | int) -> Unknowns:
    """Return three unknowns for each site, whose (Q, 4, S, 3) effects reach the channels that have it in `sites`."""
    members = sites[:, None] == np.arange(sites.max() + 1)
    effects = (effects[:, :, :, None] * members[:, None, None, :, None]).reshape(*effects.shape[:3], -1)
    return Unknowns(effects, np.full(effects.shape[3], scale), np.full(effects.shape[3], component))


def shading(fit: Fit, paths: dict[int, range], count: int) -> Unknowns:
    """Return the unknowns of a housing, which changes each of the `count` paths by ``a cos θ + b cos² θ``.

    θ is the angle at the array's centre between source and channel. The sources show a and b by their differences, and
    so what they have in common is kept out of the gains. A delay that goes with cos θ is the speed of sound's.
    """
    space = fit.bands[0].space
    sensors = space.manifold.sensors
    cosines = np.zeros((sensors.count, count))
    for index, own in paths.items():
        towards = space.bearings(fit.scenes[index].positions)[0].mean(axis=2)
        cosines[:, own] = (sensors.positions - space.centre).T @ towards / space.length
    effects = np.einsum('mqs,kl->qksml', [cosines, cosines**2], np.eye(COEFFICIENTS))
    effects = np.delete(effects.reshape(*effects.shape[:3], -1), COEFFICIENTS - 1, axis=3)
    is_shown = fit.is_broadband and sum(map(len, paths.values())) > 1 and not sensors.has_velocity
    return Unknowns(effects, np.ones(effects.shape[3]), np.full(effects.shape[3], Component.SHADING)).only_if(is_shown)


def joined(*groups: Unknowns) -> Unknowns:
    """Return the unknowns of all groups, in their order."""
    return Unknowns(*(np.concatenate(parts, axis=-1) for parts in zip(*groups, strict=True)))


def _stated_curvatures(space: Space, points: Array) -> Array:
    """Return the curvature (N) to expect: on a grid of points, that of the nearest one, or of the one in line."""
    if space.manifold.far_field:
        return np.full(points.shape[1], space.usual_curvature)
    grid = space.manifold.grid
    nearest = np.linalg.norm(grid.T[:, :, None] - points, axis=1).argmin(axis=0)
    in_line = (((grid - space.centre) / space.ranges(grid)).T @ (points - space.centre)).argmax(axis=0)
    candidates = space.curvatures(grid)[np.array([nearest, in_line])]
    return candidates[np.abs(candidates - space.curvatures(points)).argmin(axis=0), np.arange(points.shape[1])]
