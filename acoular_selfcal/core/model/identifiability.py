"""What the cross-spectra of a scene leave open about the gains, and what would settle it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ..arrays import Array
from .bound import Fisher, column_space, fisher_information, moved, resolution, span, tangents
from .manifold import Manifold
from .redundancy import smallest_spacing

_MOST_NAMED = 6
#: The power of each source over the noise where none is stated: 10 dB. What stays free does not depend on it.
TYPICAL_SNR = 10.0
#: Typical sources are picked from so many grid points each, and so many more.
_CANDIDATES, _MORE_CANDIDATES = 20, 40
#: Of the resolution: how far they lie off their grid points, whose angles may be special ones.
_OFF_THE_GRID = 0.1
#: Entries of a unit vector below these are rounding errors: to name a channel as open, and to count a direction.
_INVOLVED, _SINGULAR = 1e-3, 1e-5
#: Axes and positions are often rounded, so cosines and heights below this are zero.
_IN_PLANE = 1e-4


@dataclass(frozen=True, eq=False)
class Freedom:
    """The changes of the gains that fit the data equally well, apart from one common factor."""

    #: Orthonormal changes of the Q log levels and Q phases, (2Q, K).
    changes: Array
    #: How many of them are tilts of the phase across the array.
    tilts: int
    #: What they are, and what would remove them, as phrases. Channels appear as ``{channel:N}``.
    free: tuple[str, ...]
    remedies: tuple[str, ...]

    @property
    def count(self) -> int:
        """The number of free combinations."""
        return int(self.changes.shape[1])

    @property
    def notes(self) -> tuple[str, ...]:
        """What to tell the user of an estimator that took the smallest correction. Empty if nothing is free."""
        if not self.count:
            return ()
        remedy = f' To settle it, {", or ".join(self.remedies)}.' if self.remedies else ''
        return (
            f'The data leave open {", and ".join(self.free)}. The smallest correction that fits was taken.{remedy}',
        )


def find_freedom(
    manifold: Manifold,
    frequency: float,
    sources: Array,
    references: Sequence[int] = (),
    num_known: int = 0,
    on_grid: bool = False,
) -> Freedom:
    """Return what one bin leaves open. The first `num_known` of the (3, N) `sources` have known positions."""
    fisher = fisher_information(manifold, frequency, sources, TYPICAL_SNR, references, num_known, on_grid=on_grid)
    return freedom_of(fisher, manifold, references, num_known)


def freedom_of(fisher: Fisher, manifold: Manifold, references: Sequence[int], num_known: int) -> Freedom:
    """Return the part of a Fisher matrix's null space that changes the gains, and put it into words."""
    changes = fisher.changes(fisher.to_gains)
    if not changes.shape[1]:
        return Freedom(changes, 0, (), ())
    level, phase = np.split(changes, 2)
    positions = manifold.sensors.positions
    planes = np.linalg.qr(np.column_stack([np.ones(len(phase)), positions.T @ span(positions)]))[0]
    others = column_space(np.vstack([level, phase - planes @ (planes.T @ phase)]))
    tilts = changes.shape[1] - others.shape[1]

    free = []
    if tilts:
        along = 'along one axis' if tilts == 1 else f'along {tilts} axes'
        free.append(f'a tilt of the phases across the array ({along}), which is the same as moving the sources')
    if others.shape[1]:
        # Medians discount the part of a change that only keeps the channels' average in place.
        level, phase = (
            np.linalg.norm(part - np.median(part, axis=0), axis=1) > _INVOLVED for part in np.split(others, 2)
        )
        what = ' and '.join(name for name, part in (('levels', level), ('phases', phase)) if part.any()) or 'gains'
        amount = '1 combination' if others.shape[1] == 1 else f'{others.shape[1]} combinations'
        free.append(f'{amount} of the {what} of {name_channels(np.flatnonzero(level | phase))}')

    more = 'more ' if len(references) else ''
    wanted = _settling_references(changes, manifold, references)
    remedies = [f'name {len(wanted)} {more}reference {_plural("channel", len(wanted))}']
    if len(wanted) <= _MOST_NAMED:
        remedies[0] += f', such as {name_channels(wanted)}'
    if known := _settling_sources(fisher, num_known):
        kind = 'direction' if manifold.far_field else 'position'
        remedies.append(f'give the {kind} of {known} {"more " if num_known else ""}{_plural("source", known)}')
    return Freedom(changes, tilts, tuple(free), tuple(remedies))


def _plural(noun: str, count: int) -> str:
    return noun if count == 1 else noun + 's'


def name_channels(channels: Sequence[int] | Array) -> str:
    """Return a token for each channel, or their number if they are many."""
    if not 0 < len(channels) <= _MOST_NAMED:
        return f'{len(channels) or "all"} channels'
    return ', '.join(f'{{channel:{channel}}}' for channel in channels)


def _settling_references(changes: Array, manifold: Manifold, references: Sequence[int]) -> list[int]:
    """Return few channels whose known gains remove the changes; close together, so that phases cannot wrap."""
    count = manifold.sensors.count
    if not len(references):
        changes = column_space(np.hstack([changes, np.kron(np.eye(2), np.full((count, 1), count**-0.5))]))
    chosen = list(references)
    while changes.shape[1]:
        rows = np.stack(np.split(changes, 2), axis=1)
        removed = np.sum(np.linalg.svd(rows, compute_uv=False) > _SINGULAR, axis=1)
        distance = manifold.sensors.distances[chosen].min(axis=0) if chosen else np.zeros(count)
        best = int(np.lexsort((distance.round(9), -removed))[0])
        chosen.append(best)
        changes = changes @ np.linalg.svd(rows[best])[2][removed[best] :].T
    return sorted(chosen[len(references) :])


def _settling_sources(fisher: Fisher, num_known: int) -> int:
    """Return how many more sources must be known for the gains to be unique, or 0 if no number is enough."""
    remaining = fisher.null_space
    for count, source in enumerate(fisher.to_sources[num_known:], start=1):
        held = column_space((np.sign(source) @ remaining).T)
        remaining = remaining @ null_space(held.T) if held.shape[1] else remaining
        if not column_space(fisher.to_gains @ remaining).shape[1]:
            return count
    return 0


def mirror_images(manifold: Manifold, references: Sequence[int], known_sources: Array) -> list[Array]:
    """Return each set of velocity channels that can be inverted, (Q) booleans, if all sources are mirrored too.

    That needs a plane that holds the sensors and the known sources, with grid points on both of its sides.
    """
    sensors = manifold.sensors
    lengths = np.linalg.norm(sensors.axes, axis=0)
    axes = sensors.axes / np.where(lengths > 0, lengths, 1)
    origin = np.zeros((3, 1)) if manifold.far_field else sensors.positions[:, :1]
    in_plane = np.hstack([span(sensors.positions), known_sources - origin, axes[:, list(references)]])
    images: list[Array] = []
    for normal in np.unique(axes[:, lengths > 0].round(9), axis=1).T:
        cosines, heights = np.abs(normal @ axes), normal @ (manifold.grid - origin)
        inverted = cosines > 0.5
        symmetric = np.allclose(cosines, inverted, atol=_IN_PLANE) and np.allclose(normal @ in_plane, 0, atol=_IN_PLANE)
        on_both_sides = min(heights.max(), -heights.min()) > _IN_PLANE
        if symmetric and on_both_sides and not any((inverted == i).all() for i in images):
            images.append(inverted)
    return images


def design_frequency(manifold: Manifold) -> float:
    """Return the frequency at which a typical sensor is half a wavelength from its neighbour; 1 kHz for one sensor."""
    spacing = smallest_spacing(manifold.sensors)
    if not spacing:
        return 1000.0
    distances = manifold.sensors.distances
    return manifold.speed_of_sound / 2 / float(np.median(np.where(distances >= spacing, distances, np.inf).min(axis=1)))


def typical_sources(manifold: Manifold, frequency: float, count: int, known_sources: Array, seed: int = 0) -> Array:
    """Return (3, `count`) sources, the known ones first: well apart, near grid points, at no special angle."""
    rng = np.random.default_rng(seed)
    points = manifold.grid[:, rng.integers(manifold.grid.shape[1], size=_CANDIDATES * count + _MORE_CANDIDATES)]
    axes = tangents(manifold, points, on_grid=True)
    steps = (
        _OFF_THE_GRID * resolution(manifold, frequency, points) * rng.uniform(-1, 1, (len(axes), 1, points.shape[1]))
    )
    points = np.hstack([known_sources, moved(manifold, points, np.sum(axes * steps, axis=0))])
    with np.errstate(divide='ignore', invalid='ignore'):
        waves = manifold.steering(np.array([frequency]), points)[0] / manifold.sensors.sensitivity
        waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    chosen = list(range(known_sources.shape[1]))
    while len(chosen) < count:
        likeness = np.sum(np.abs(waves @ waves[chosen].conj().T) ** 4, axis=1)
        chosen.append(int(np.argmin(np.where(np.isfinite(waves).all(axis=1), likeness, np.inf))))
    return points[:, chosen]
