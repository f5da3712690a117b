"""How well a model's best beam catches the strongest source of each take: a cheap hint at which model to fit."""

import numpy as np

from ..arrays import Array, diagonals, power, ratio
from ..model.directions import even_directions, normalised
from ..model.manifold import Response
from ..problem import Problem

#: The search starts from so many directions, 9° apart, and twice tries a pattern a third as wide around the best.
_DIRECTIONS, _ZOOMS = 500, 2
_PATTERN = (np.indices((3, 3, 3)).reshape(3, -1) - 1) * np.sqrt(4 * np.pi / _DIRECTIONS)
#: The strongest source lies within this many eigenvectors of a bin.
_COMPONENTS = 3


class Beams:
    """The takes in some bins, with the channels brought to one level, so that the sensors' levels have no say."""

    def __init__(self, problem: Problem, bins: Array) -> None:
        self.frequencies = problem.frequencies[bins]
        self._roots = []
        for take in problem.takes:
            scale = _levelling(diagonals(take.csm[bins]))
            values, vectors = np.linalg.eigh(take.csm[bins] * scale[:, :, None] * scale[:, None])
            values = values.clip(0) if take.usable is None else values.clip(0) * take.usable[bins, None]
            self._roots.append((vectors.conj() * np.sqrt(values)[:, None])[..., -_COMPONENTS:])

    def focus(self, response: Response) -> float:
        """Return the largest ``Σ aᴴ R a`` over the bins that one of its plane waves a gives, summed over takes."""
        grid, total = even_directions(_DIRECTIONS), 0.0
        waves = self._waves(response, grid)
        for root in self._roots:
            directions, outputs = grid, power(waves @ root).sum(axis=(0, 2))
            for level in range(1, _ZOOMS + 1):
                directions = normalised(directions[:, [outputs.argmax()]] + _PATTERN / 3**level)
                outputs = power(self._waves(response, directions) @ root).sum(axis=(0, 2))
            total += outputs.max()
        return total

    def _waves(self, response: Response, directions: Array) -> Array:
        waves = response(self.frequencies, directions)
        return waves * _levelling(power(waves))


def _levelling(powers: Array) -> Array:
    """Return the amplitude factors that make (F, ..., Q) powers alike for all channels, and 1 in each bin's sum."""
    factors = ratio(1.0, ratio(powers, powers.sum(axis=-1, keepdims=True)).mean(axis=0))
    return np.sqrt(ratio(factors, (factors * powers).sum(axis=-1, keepdims=True)))
