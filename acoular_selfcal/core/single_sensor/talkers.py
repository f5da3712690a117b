"""Sort the cells of time and frequency in which one source dominates by their direction.

A cell's covariance C then has rank one, so ``tr(C²) = tr(C)²`` whatever the gains. Such cells are added up at the
nearest of some fixed directions, so that memory does not grow with the recording. The peaks are the sources.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, diagonals, power, ratio
from ..model.directions import even_directions, unit_vectors
from .sensor import Sensor

#: A cell has at least so many blocks, and so many values of a channel. Overlap leaves half of them independent, and
#: steady sources that play at once hardly ever look like one in so many.
_CELL_BLOCKS, _CELL_VALUES = 2, 48
#: The most that other sound may add to the power of a cell's source, and the share below which all cells count alike.
_MOST_IMPURITY, _PURE = 0.17, 0.02
#: Fixed directions on a line, a circle and a sphere: on the last two they are 5° and 10° apart.
_NODES = {1: 2, 2: 72, 3: 400}
#: In radians: the width with which the cells' directions are smoothed, and the reach of a peak.
_SMOOTHING, _REACH = np.radians(6), np.radians(22)
#: In radians: a peak is the highest point within this angle, which holds the nearest fixed directions all around.
_RESOLVED = np.radians(15.4)
#: Sources play at once if they are heard within this many blocks, half a second as a rule.
_SPELL = 64
#: A source has at least this share of the weight of all pure cells, and this many cells.
_LEAST_SHARE, _FEWEST_CELLS = 0.02, 30


@dataclass(frozen=True, eq=False)
class Heard:
    """Covariances (F, Q, Q), each on a scale of its own, and the independent averages behind them (F)."""

    csm: Array
    averages: Array
    #: The share of the pure cells at the same times that belong to other sources.
    rivalry: float = 0.0


class Cells:
    """The sums over the cells of one take. `gains` (F, Q) are good enough to tell directions by."""

    def __init__(self, sensor: Sensor, gains: Array) -> None:
        self.sensor, self.gains = sensor, gains
        bins, count = gains.shape
        self.width = min(_CELL_VALUES // _CELL_BLOCKS, bins)
        self.length = -(-_CELL_VALUES // self.width)
        self.groups = np.minimum(np.arange(bins) // self.width, bins // self.width - 1)
        self.whole, self.blocks = np.zeros((bins, count, count), complex), 0
        self.sums = np.zeros((len(self.nodes), bins, count, count), np.complex64)
        #: For each direction and group of bins: the cells, their weights, and the squares of those.
        self.moments = np.zeros((3, len(self.nodes), bins // self.width))

        #: How often cells of two directions fall into the same spell of time.
        self.together = np.zeros((len(self.nodes),) * 2)

    @cached_property
    def nodes(self) -> Array:
        """The fixed directions, (nodes, 3)."""
        rank = self.sensor.rank
        if rank == 3:
            return even_directions(_NODES[rank]).T
        return unit_vectors(np.linspace(0, 360, _NODES[rank], endpoint=False))[:rank].T @ self.sensor.span.T

    def add(self, spectra: Array) -> None:
        """Take in consecutive (blocks, F, Q) spectra."""
        count = len(spectra) // self.length
        blocks = (spectra[: count * self.length] / self.gains).reshape(count, self.length, *self.gains.shape)
        blocks = blocks.transpose(0, 2, 3, 1)
        products = blocks @ blocks.conj().swapaxes(2, 3)
        self.whole += products.sum(axis=0)
        self.blocks += count * self.length
        cells = np.add.reduceat(products, np.arange(self.moments.shape[2]) * self.width, axis=1)
        traces = diagonals(cells).sum(axis=2)
        # For one source with the share ε of other sound, tr(C²) / tr(C)² is about 1 - 2ε.
        impurity = (1 - ratio(power(cells).sum(axis=(2, 3)), traces**2)) / 2
        spells = np.zeros((count * self.length // _SPELL + 1, len(self.nodes)))
        for group in range(cells.shape[1]):
            pure, own = np.flatnonzero(impurity[:, group] < _MOST_IMPURITY), np.flatnonzero(self.groups == group)
            towards = self.sensor.directions(cells[pure, group, :, self.sensor.pivot].real)
            nodes, weights = (towards @ self.nodes.T).argmax(axis=1), 1 / (impurity[pure, group] + _PURE)
            scaled = products[pure[:, None], own] * (weights / traces[pure, group])[:, None, None, None]
            np.add.at(self.sums[:, own[0] : own[-1] + 1], nodes, scaled.astype(np.complex64))
            self.moments[:, :, group] += [np.bincount(nodes, weights**n, len(self.nodes)) for n in range(3)]
            np.add.at(spells, (pure * self.length // _SPELL, nodes), 1)
        self.together += spells.T @ ratio(spells, spells.sum(axis=1, keepdims=True))

    def all_sound(self) -> Heard:
        """Return the sum over all cells, pure or not."""
        return Heard(self._recorded(self.whole), np.full(len(self.gains), float(self.blocks)))

    def sources(self, most: int | None) -> list[Heard]:
        """Return the sums around each peak of the directions, the strongest first."""
        cosines, weights = self.nodes @ self.nodes.T, self.moments[1].sum(axis=1)
        density = np.exp((cosines - 1) / _SMOOTHING**2) @ weights
        is_near = cosines > np.cos(_RESOLVED)
        peaks = np.flatnonzero((density >= (is_near * density).max(axis=1)) & (density > 0))
        if not len(peaks):
            return []
        nearest = np.where(cosines[peaks].max(axis=0) > np.cos(_REACH), cosines[peaks].argmax(axis=0), -1)
        found = []
        for number in np.argsort(-density[peaks]):
            cells, total, squares = self.moments[:, nearest == number].sum(axis=1)
            if total.sum() >= _LEAST_SHARE * weights.sum() and cells.sum() >= _FEWEST_CELLS:
                csm = self._recorded(self.sums[nearest == number].sum(axis=0, dtype=complex))
                averages = (ratio(total**2, squares) * self.length)[self.groups]
                company = self.together[nearest == number].sum(axis=0)
                rivalry = company[(nearest >= 0) & (nearest != number)].sum() / company[nearest >= 0].sum()
                found.append(Heard(csm, averages, float(rivalry)))
        # The loudest source seems to have few rivals, but they are in its cells all the same.
        return [replace(one, rivalry=max(other.rivalry for other in found)) for one in found[:most]]

    def _recorded(self, csm: Array) -> Array:
        return csm * self.gains[:, :, None] * self.gains.conj()[:, None]
