"""Whether an array can be calibrated blindly, judged before anything is recorded."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from .bound import bound_of, fisher_information
from .identifiability import TYPICAL_SNR, freedom_of, mirror_images, name_channels, typical_sources
from .manifold import Manifold
from .redundancy import difference_coarray, redundancy_rank

# The averages for which the bound is quoted, and the errors beyond which a unique solution is of little use.
_SNAPSHOTS = 1000
_WEAK_DB, _WEAK_DEG = 1.0, 5.0
# Beyond this many channels one scene is tried, not three: each costs a decomposition of size 3Q.
_FEW_CHANNELS = 128
# In wavelengths: half of one, and a little more for a spacing that was rounded.
_UNAMBIGUOUS = 0.505


@dataclass(frozen=True, eq=False)
class Identifiability:
    """Whether the data determine the gains. One complex factor, common to all channels, is always left aside."""

    unique: bool
    #: What stays free, the ways to settle it, and what else to know, as sentences.
    free: tuple[str, ...]
    remedies: tuple[str, ...]
    caveats: tuple[str, ...]
    num_channels: int
    num_sources: int
    #: In Hz.
    frequency: float
    #: Combinations of levels and phases that stay free.
    num_free: int
    #: Of the Fisher matrix over gains, source positions, source powers and each channel's noise.
    fisher_rank: int
    num_parameters: int
    #: The Cramér–Rao bound at 10 dB SNR and 1000 averages, RMS over the channels. None for what is free.
    bound_db: float | None
    bound_deg: float | None
    #: The paper's counting conditions: the fewest snapshots for the element-space model (None if no number is
    #: enough), and the real equations and unknowns of the co-array model.
    least_snapshots: int | None
    coarray_equations: int
    coarray_unknowns: int
    #: The distinct separations of the sensors in metres (3, U), and the weight function: how often each occurs (U).
    coarray: Array
    weights: Array
    #: How many combinations of the phases follow from equal separations alone, if the sources are distant.
    redundancy_rank: int

    def to_dict(self) -> dict[str, Any]:
        """Return all fields as plain JSON values."""
        sequences = np.ndarray | tuple
        return {name: np.array(v).tolist() if isinstance(v, sequences) else v for name, v in asdict(self).items()}

    def __str__(self) -> str:
        sources = f'{self.num_sources} source{"s" * (self.num_sources != 1)}'
        verdict = 'are unique' if self.unique else 'are NOT unique'
        lines = [f'The gains of {self.num_channels} channels {verdict} with {sources} at {self.frequency:.4g} Hz.']
        for title, items in (('Free', self.free), ('To settle it', self.remedies), ('Note', self.caveats)):
            lines += [f'{title}: {item}' for item in items]
        level = 'level free' if self.bound_db is None else f'{self.bound_db:.2g} dB'
        phase = 'phase free' if self.bound_deg is None else f'{self.bound_deg:.3g}°'
        snapshots = f'{self.least_snapshots} or more snapshots' if self.least_snapshots else 'fewer sources'
        return '\n'.join(
            [
                *lines,
                f'Best RMS error in one bin, at {10 * np.log10(TYPICAL_SNR):.0f} dB SNR and {_SNAPSHOTS} averages: '
                f'{level}, {phase}.',
                f'Fisher matrix: rank {self.fisher_rank} of {self.num_parameters}.',
                f'Co-array: {len(self.weights)} distinct separations; redundancy of rank {self.redundancy_rank}.',
                f'Counting: the element-space model needs {snapshots}; the co-array model has '
                f'{self.coarray_equations} equations for {self.coarray_unknowns} unknowns.',
            ]
        )


def assess(
    manifold: Manifold, frequency: float, count: int, references: Sequence[int], known: Array, others: Array | None
) -> Identifiability:
    """Judge `count` sources: the `known` ones (3, K), and `others` (3, N - K) or else well separated ones."""
    channels, num_known = manifold.sensors.count, known.shape[1]
    if others is None:
        seeds = range(3 if channels <= _FEW_CHANNELS and count > num_known else 1)
        scenes = [typical_sources(manifold, frequency, count, known, seed) for seed in seeds]
    else:
        scenes = [np.hstack([known, others])]
    fishers = [fisher_information(manifold, frequency, s, TYPICAL_SNR, references, num_known) for s in scenes]
    fisher, bound = min(
        ((fisher, bound_of(fisher, _SNAPSHOTS, manifold.far_field)) for fisher in fishers),
        key=lambda pair: (pair[0].null_space.shape[1], pair[1].rms_deg, pair[1].rms_db),
    )
    freedom = freedom_of(fisher, manifold, references, num_known)
    free, remedies, caveats = list(freedom.free), list(freedom.remedies), []

    if freedom.count and count < channels:
        more = typical_sources(manifold, frequency, count + 1, known)
        fisher_more = fisher_information(manifold, frequency, more, TYPICAL_SNR, references, num_known)
        if not fisher_more.changes(fisher_more.to_gains).shape[1]:
            remedies.append('add one more source, or a second recording with the sources elsewhere')
    for inverted in mirror_images(manifold, references, known):
        names = name_channels(np.flatnonzero(inverted))
        free.append(f'the sign of the velocity across the array ({names}): inverting it mirrors all sources')
        remedies.append(
            'for the sign, keep the grid to one side of the array, or give one source or channel that shows it'
        )

    if not freedom.count and (bound.rms_db > _WEAK_DB or bound.rms_deg > _WEAK_DEG):
        caveats.append('the gains are only weakly determined in one bin; references or known sources would help')
    if not freedom.count and np.isinf(bound.std_sources).any():
        caveats.append('the data do not tell fully where the sources are, but that leaves the gains alone')
    apart = manifold.sensors.distances[np.ix_(references, references)] if len(references) else np.zeros(0)
    if not num_known and apart.any() and apart[apart > 0].min() > _UNAMBIGUOUS * manifold.speed_of_sound / frequency:
        caveats.append('the references are over half a wavelength apart, so they fix a tilt only up to whole turns')

    lags, weights = difference_coarray(manifold.sensors)
    return Identifiability(
        unique=not free,
        free=_sentences(free),
        remedies=_sentences(remedies),
        caveats=_sentences(caveats),
        num_channels=channels,
        num_sources=count,
        frequency=frequency,
        num_free=freedom.count,
        fisher_rank=len(fisher.matrix) - fisher.null_space.shape[1],
        num_parameters=len(fisher.matrix),
        bound_db=bound.rms_db if math.isfinite(bound.rms_db) else None,
        bound_deg=bound.rms_deg if math.isfinite(bound.rms_deg) else None,
        least_snapshots=math.ceil((count / 2 + channels - 1) / (channels - count)) if channels > count else None,
        # The paper counts eigenvalues and eigenvectors, which holds only for fewer sources than channels.
        coarray_equations=2 * channels * count - count**2 + 1 if count < channels else channels**2,
        coarray_unknowns=2 * count + 2 * (channels - 1),
        coarray=lags,
        weights=weights,
        # On a sphere, equal separations do not give equal cross-spectra.
        redundancy_rank=redundancy_rank(manifold.sensors) if manifold.sphere is None else 0,
    )


def _sentences(phrases: list[str]) -> tuple[str, ...]:
    return tuple(f'{phrase[0].upper()}{phrase[1:]}.' for phrase in dict.fromkeys(phrases))
