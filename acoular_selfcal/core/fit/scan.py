"""Find where further sources would raise the likelihood most."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, diagonals, golden_steps, power, ratio
from ..batches import in_threads, slices
from ..likelihood.assessment import Batch
from ..likelihood.scene import COMPACT, ELEVATION, FLAT, Space
from ..model.bound import span
from ..model.covariance import Field, LowRankModel
from ..model.directions import even_directions
from .state import Fit

#: The scan only proposes, so a few bins and a thinned grid do. The shell has one point every 10°.
_MOST_BINS, _MOST_GRID_POINTS, _OUTER_POINTS = 8, 2000, 400
#: A place outside the grid must be this much better than the best one inside, which may be its mirror image.
_OUTER_HANDICAP = 1.2
#: Weaker peaks than this share of the strongest may be its side lobes; they wait until it is fitted.
_SIDE_LOBES = 0.1
_ZOOM_LEVELS = 6
#: The largest curvature to try on a grid of directions: that of a source at about 0.7 apertures.
_NEAREST = 0.5
#: In radians: the zoom starts at half the grid's spacing, but within these, and at a quarter of a narrower beam.
_FIRST_STEPS, _OF_THE_BEAM = (0.05, 0.15), 0.25
#: Its step shrinks by the first factor after a move and by the second without one, down to this share of the beam.
_AFTER_A_MOVE, _WITHOUT_A_MOVE, _FINEST = 0.8, 0.5, 0.125
#: Its longest step in range: in usual curvatures where the range is free, and else as a share of the grid's.
_FREE_DEPTH, _STATED_DEPTH = 2, 0.3
#: Single precision leaves errors of this share of the largest output.
_ROUNDING = 1e-5
#: A coarse grid is filled in up to so many points.
_MOST_FILLED = 4 * _MOST_GRID_POINTS
#: Directions on a circle outside the grid: one every 2°.
_OUTER_AZIMUTHS = 180
#: A second shell lies so many times as far away as the grid, where the wavefronts are nearly plane.
_FAR_SHELL = 3
#: A grid lies before a flat array if its middle is off that plane by this share of its distance.
IN_FRONT = 0.1


class Scanner:
    """Places to try: the user's grid, and a coarse shell around the array for what lies outside it."""

    def __init__(self, space: Space, frequencies: Array) -> None:
        self.space = space
        self.rows = np.unique(np.linspace(0, len(frequencies) - 1, _MOST_BINS).round().astype(int))
        self.frequencies = frequencies[self.rows]
        grid = space.manifold.grid
        if grid.shape[1] > _MOST_GRID_POINTS:
            # Steps of the golden ratio thin a grid evenly, whatever its shape.
            grid = grid[:, np.unique((golden_steps(np.arange(_MOST_GRID_POINTS)) * grid.shape[1]).astype(int))]
        grid = _filled_in(space, grid, self.frequencies[0])
        shell = _shell(space, grid)
        self.tree = KDTree(np.hstack([grid, shell]).T)
        grid = _with_near_points(space, grid, self.frequencies[-1])
        self.num_inside = grid.shape[1]
        self.points = np.hstack([grid, shell])

    @cached_property
    def waves(self) -> Array:
        """The steering vectors of all places, (F, D, Q)."""
        waves = np.empty((len(self.rows), self.points.shape[1], self.space.manifold.sensors.count), np.complex64)

        def fill(some: slice) -> None:
            waves[:, some] = self.space.steering(self.frequencies, self.points[:, some]).swapaxes(1, 2)

        in_threads(fill, slices(waves.shape[1], waves[:, 0].size))
        return waves

    def _waves(self, frequencies: Array, points: Array) -> Array:
        return np.ascontiguousarray(self.space.steering(frequencies, points).swapaxes(1, 2), dtype=np.complex64)

    def propose(self, fit: Fit, index: int, most: int, least_gain: float, least_share: float) -> Array:
        """Return up to `most` new sources (3, K) for one take.

        Each is worth at least `least_gain` in log-likelihood, and holds `least_share` of the sources' power.
        """
        if most < 1:
            return np.zeros((3, 0))
        batch = Batch(fit.bands[index], self.rows, fit.scenes[index], fit.logs, fit.slowness)
        beams = _Beams(
            batch,
            fit.assessments[index].field[self.rows],
            (fit.nominal_weights if fit.bands[index].small or not fit.scatter else fit.weights)[index, self.rows],
        )
        expected, measured = beams.outputs(self.waves)
        found: list[Array] = []
        while len(found) < most:
            gains = beams.gains(expected, measured)
            gains[self.num_inside :] /= _OUTER_HANDICAP
            # The many points of an extended source need not be placed with care.
            levels = _ZOOM_LEVELS if fit.scenes[index].count + len(found) < COMPACT else 1
            point, gain = self._zoom(beams, self.points[:, [int(np.argmax(gains))]], batch.frequencies, levels)
            wave = self._waves(batch.frequencies, point)
            if gain <= least_gain or beams.share(wave) < least_share:
                break
            least_gain = max(least_gain, _SIDE_LOBES * gain)
            found.append(point)
            beams.add(wave, self.waves, expected, measured)
        return np.hstack([np.zeros((3, 0)), *found])

    def _zoom(self, beams: '_Beams', point: Array, frequencies: Array, levels: int) -> tuple[Array, float]:
        """Climb from a grid point by a shrinking pattern search, since the top bins' beams are narrower than a grid."""
        space = self.space
        spacing = self.tree.query(space.located(point)[0][:, 0], k=[min(3, self.tree.n)])[0][0] / space.ranges(point)[0]
        beam = space.manifold.speed_of_sound / max(2 * np.pi * frequencies.max() * space.radius, 1e-9)
        step = np.clip(spacing / 2, min(_OF_THE_BEAM * beam, _FIRST_STEPS[0]), _FIRST_STEPS[1])
        # A wavefront's curvature changes far more slowly than its tilt.
        deepest = _FREE_DEPTH if space.frees_range else _STATED_DEPTH
        depth = np.clip(2 / np.abs(space.curvature_steps(point)[0]), 1, deepest / step)
        axes = np.diag(np.array([1, 1, depth])[space.axes])
        pattern = np.concatenate([0 * axes[:1], axes, -axes])[..., None]
        for _ in range(levels):
            points = space.moved(point, step * pattern)[..., 0].T
            gains = beams.gains(*beams.outputs(self._waves(frequencies, points)))
            best = int(np.argmax(gains))
            point = points[:, [best]]
            step *= _AFTER_A_MOVE if best else _WITHOUT_A_MOVE
            if step < _FINEST * beam and not best:
                break
        return point, float(gains[best])


class _Beams:
    """The output that a new source would get from the model's inverse W, as expected and as measured."""

    def __init__(self, batch: Batch, field: Field, weights: Array) -> None:
        model = batch.model(field)
        # Single precision is enough once the gains and each bin's scale are taken out.
        scale = batch.gains * np.sqrt(np.median(field.noise / np.abs(batch.gains) ** 2, axis=1, keepdims=True))
        #: The power (F) of the sources so far, summed over the channels, in these units.
        self.total = np.einsum('fqn,fn->f', power(model.steering / scale[..., None]), diagonals(field.powers))
        #: W in its low-rank form, until a source is added: that spares nearly half the work of a scan.
        self.parts = None
        if isinstance(model, LowRankModel):
            precision, *factors = model.inverse_parts
            left, right = ((scale[..., None] * part.conj()).astype(np.complex64) for part in factors)
            self.parts = (precision * power(scale)).astype(np.float32).repeat(2, axis=1), left, right
        scale = scale.conj()[:, :, None] * scale[:, None]
        self.inverse = (model.inverse * scale).astype(np.complex64)
        self.excess = (model.excess * scale).astype(np.complex64)
        self.weights = weights

    def outputs(self, waves: Array) -> tuple[Array, Array]:
        """Return ``aᴴ W a`` and ``aᴴ W R W a`` (F, D) for the (F, D, Q) steering vectors."""
        expected, excess = np.empty((2, *waves.shape[:2]))

        def measure(row: int) -> None:
            own, flat = waves[row], waves[row].view(np.float32)
            if self.parts is None:
                expected[row] = np.vecdot(flat, (own @ self.inverse[row].T).view(np.float32))
            else:
                precision, *factors = (part[row] for part in self.parts)
                left, right = np.hsplit((own @ np.hstack(factors)).view(np.float32), 2)
                expected[row] = np.square(flat) @ precision - np.einsum('dm,dm->d', left, right)
            excess[row] = np.vecdot(flat, (own @ self.excess[row].T).view(np.float32))

        if waves.shape[1] > _OUTER_POINTS:
            in_threads(measure, range(len(waves)))
        else:
            expected[:], excess[:] = (
                np.vecdot(waves, waves @ m.swapaxes(1, 2)).real for m in (self.inverse, self.excess)
            )
        # Rounding must not make a fitted source look like a new one.
        expected += _ROUNDING * expected.max(axis=1, keepdims=True).clip(0)
        return expected, expected + excess

    def gains(self, expected: Array, measured: Array) -> Array:
        """Return the gain in log-likelihood (D) from a source at each place, with its best power in each bin.

        For ``ρ = aᴴ W R W a / aᴴ W a`` above 1, that is ``ρ - 1 - log ρ`` for each average.
        """
        surplus = ratio(measured - expected, expected).clip(0)
        return self.weights @ (surplus - np.log1p(surplus))

    def share(self, wave: Array) -> float:
        """Return the share of all sources' power that the (F, 1, Q) source would hold, in the bins that ask for it."""
        expected, measured = (part[:, 0] for part in self.outputs(wave))
        surplus = ratio(measured - expected, expected).clip(0)
        own, evidence = ratio(surplus, expected) * power(wave[:, 0]).sum(axis=1), surplus - np.log1p(surplus)
        return float(ratio(self.weights * evidence @ ratio(own, own + self.total), self.weights @ evidence))

    def add(self, wave: Array, waves: Array, expected: Array, measured: Array) -> None:
        """Put the (F, 1, Q) source into the model, and update the outputs of all `waves` in place.

        By Sherman and Morrison, a source of power p takes ``p W a aᴴ W / (1 + p aᴴ W a)`` from W.
        """
        own_expected, own_measured = self.outputs(wave)
        surplus = ratio(own_measured - own_expected, own_expected).clip(0)
        share = ratio(surplus / (1 + surplus), own_expected)
        self.total += ratio(surplus, own_expected)[:, 0] * power(wave[:, 0]).sum(axis=1)
        filtered = self.inverse @ wave.swapaxes(1, 2)
        seen = filtered + self.excess @ wave.swapaxes(1, 2)
        through = waves @ np.concatenate([filtered, seen], axis=2).conj()
        overlap = np.abs(through[..., 0]) ** 2
        expected -= share * overlap
        measured -= share * (2 * (through[..., 0] * through[..., 1].conj()).real - share * own_measured * overlap)
        outer = filtered * filtered.conj().swapaxes(1, 2)
        crossed = filtered * seen.conj().swapaxes(1, 2)
        self.parts = None
        self.inverse -= share[..., None] * outer
        self.excess -= share[..., None] * (
            crossed + crossed.conj().swapaxes(1, 2) - (1 + share * own_measured)[..., None] * outer
        )


def _filled_in(space: Space, grid: Array, frequency: float) -> Array:
    """Add points between those of a grid that is so coarse that even the widest beam could fall through it."""
    spacing = np.median(KDTree(grid.T).query(grid.T, k=[min(2, grid.shape[1])])[0][:, 0] / space.ranges(grid))
    beam = 2 * space.manifold.speed_of_sound / max(2 * np.pi * frequency * space.radius, 1e-9)
    axes = 1 + (ELEVATION in space.axes)
    parts = int(min(np.ceil(spacing / beam), (_MOST_FILLED / grid.shape[1]) ** (1 / axes)))
    if parts < 2:
        return grid
    steps = np.zeros((parts**axes, space.dimensions, 1))
    steps[:, :axes, 0] = (np.indices([parts] * axes).reshape(axes, -1).T - (parts - 1) / 2) * spacing / parts
    return np.hstack(list(space.moved(grid, steps)))


def _with_near_points(space: Space, grid: Array, frequency: float) -> Array:
    """Add directions again at finite ranges, where a near source would be out of focus. Neighbours take turns."""
    defocus = np.pi * frequency / space.manifold.speed_of_sound * space.radius * _NEAREST
    if not space.frees_range or defocus < 1:
        return grid
    return np.hstack([grid, grid * np.exp(_NEAREST * golden_steps(np.arange(1, grid.shape[1] + 1)))])


def _shell(space: Space, grid: Array) -> Array:
    """Return points all around the array, at the grid's range and beyond."""
    manifold = space.manifold
    if ELEVATION not in space.axes:
        directions = grid[:, :1]
        angles = np.linspace(0, 2 * np.pi, _OUTER_AZIMUTHS, endpoint=False)
        height = space.pole[:, None] * (space.pole @ directions)
        directions = (
            height + (directions - height) * np.cos(angles) + np.cross(space.pole, directions.T).T * np.sin(angles)
        )
    else:
        directions = even_directions(_OUTER_POINTS)
    # A flat array cannot tell its two sides apart, so the grid says which one is meant.
    plane, side = span(manifold.sensors.positions, FLAT), space.side(grid)
    front = side - plane @ (plane.T @ side)
    if np.linalg.norm(front) > IN_FRONT and plane.shape[1]:
        directions = directions[:, front @ directions > 0]
    elif space.frees_range and space.is_circle and plane.shape[1] == 2 and np.abs(space.pole @ plane).max() < FLAT:
        directions = directions[:, space.pole @ directions > 0]
    distance = np.linalg.norm(grid - space.centre, axis=0).mean()
    if manifold.far_field:
        return directions
    return space.centre + distance * np.hstack([directions, _FAR_SHELL * directions])
