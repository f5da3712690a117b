"""One bin as a task of its own, and the choice among gains that fit it equally well."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from ..arrays import Array, diagonals, remove_gains
from .atoms import equal_norms, fit_powers, same_lobe, strongest_apart
from .subspace import Subspace, split_noise

#: Amplitude and power 30 dB down: too faint to count beside the strongest.
_FAINT_AMPLITUDE, FAINT = 0.03, 1e-3
#: Of the strongest power: a weaker peak is not taken for a known source, since it may be a side lobe.
_SIDE_LOBES = 0.03
#: Rounds of a fit to phases, each of which may undo a wrap.
_UNWRAPPINGS = 4
#: Changes of the corrections that move no source, 0.1 dB or 0.6°, and that end an iteration, a tenth of that.
SLIGHT, SETTLED = 0.01, 1e-3


class BinFailedError(Exception):
    """A method found no gains in one bin. The text says why."""


@dataclass(frozen=True, eq=False)
class BinResult:
    """What a method finds in one bin."""

    #: The inverse of the gains, up to a common factor, (Q).
    corrections: Array
    #: Power of each atom in the CSM corrected by exactly these, (K + D).
    powers: Array
    #: None if the eigenvalues do not tell.
    source_count: int | None
    figures: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Bin:
    """Arrays and numbers alone, so that it can be sent to another process."""

    frequency: float
    csm: Array
    num_snapshots: float
    #: Responses to the K known sources, then to the D grid points, (Q, K + D). Zero where there is none.
    steering: Array
    num_known: int
    num_sources: int | None
    references: tuple[int, ...]
    #: Equal for channels with the same directivity, (Q).
    kinds: Array
    #: Orthonormal tilts of the phases that are the same as moving all sources, (Q, T).
    tilts: Array
    #: Spectra of the channels (Q, L) and of the known sources (K, L) in each block, if the latter are known.
    waveforms: tuple[Array, Array] | None = None
    #: Whether `num_snapshots` is a guess from the CSM, which may be far too low.
    snapshots_estimated: bool = False

    @cached_property
    def singular(self) -> bool:
        """Whether the CSM lacks full rank: for want of averages, or of noise."""
        return bool(np.linalg.matrix_rank(self.csm, rtol=1e-6, hermitian=True) < len(self.csm))

    @property
    def source_count(self) -> int | None:
        """The number of sources, if it is given or the eigenvalues show it."""
        return self.num_sources or (self.subspace.count if self.subspace.noise_measured else None)

    @cached_property
    def _detected(self) -> Subspace:
        found = split_noise(self.csm, self.num_snapshots)
        if not found.count:
            raise BinFailedError('no source stands out from the noise')
        return found

    @cached_property
    def subspace(self) -> Subspace:
        """The sources' part of the CSM, and the noise."""
        found = self._detected
        wanted = self.num_sources or max(found.count, self.num_known)
        return found if wanted == found.count else split_noise(self.csm, self.num_snapshots, wanted)

    @property
    def resolved(self) -> Subspace:
        """The same without directions that are only noise, as when the bin is too low to tell all sources apart."""
        subspace = min(self.subspace, self._detected, key=lambda subspace: subspace.count)
        if self.kinds.max() and not self.num_known and len(self.references) < 2:
            # Sources that fill all that the array hears within 30 dB leave the scale of each kind open.
            strengths = np.linalg.eigvalsh(self.steering @ self.steering.conj().T)
            if subspace.count >= np.sum(strengths > FAINT * strengths[-1]):
                raise BinFailedError('the array is too small there to compare velocity with pressure')
        return subspace

    @cached_property
    def dictionary(self) -> tuple[Array, Array]:
        """The atoms at equal norms, and their factors. If all sources are known, the grid's atoms are zero."""
        if self.num_known and self.num_sources == self.num_known:
            return equal_norms(self.steering * (np.arange(self.steering.shape[1]) < self.num_known))
        return equal_norms(self.steering)

    @cached_property
    def tied(self) -> Array:
        """Spreads one unknown for all references, and one for each other channel, over the channels, (Q, P)."""
        index = np.arange(len(self.csm))
        index[list(self.references)] = min(self.references, default=0)
        return (index[:, None] == np.unique(index)).astype(float)

    @cached_property
    def levels(self) -> Array:
        """A first guess of the gains' magnitude (Q): channels of one kind hear about the same power."""
        powers = diagonals(self.csm)
        logs = np.log(np.maximum(powers, 1e-12 * powers.max())) / 2
        logs -= (np.bincount(self.kinds, logs) / np.bincount(self.kinds))[self.kinds]
        return np.exp(self.tie(logs))

    def common_factor(self, corrections: Array) -> complex:
        """Return the corrections' value at the references, or else their average level and phase."""
        chosen = corrections[list(self.references)] if self.references else corrections
        return complex(np.exp(np.log(np.abs(chosen)).mean() + 1j * np.angle(np.sum(chosen / np.abs(chosen)))))

    def tie(self, values: Array) -> Array:
        """Return the values (Q) with those of the references replaced by their mean."""
        return self.tied @ (values @ self.tied / self.tied.sum(axis=0))

    def result_for(self, corrections: Array) -> BinResult:
        """Return the result of a method that finds corrections alone: settled, and with the powers that fit them."""
        require_all_heard(corrections * self.levels)
        signal = self.csm - self.subspace.noise_measured * np.diag(self.subspace.noise)

        def powers_for(corrections: Array, atoms: Array, factors: Array) -> Array:
            return fit_powers(remove_gains(signal, 1 / corrections), atoms)[0] * factors**2

        corrections = self.settle(corrections, powers_for(corrections, *equal_norms(self.steering)))
        return BinResult(corrections, powers_for(corrections, *self.dictionary), self.source_count)

    def settle(self, corrections: Array, powers: Array) -> Array:
        """Return corrections that fit as well: tilted to suit the references, then the known sources, else least."""
        if self.waveforms or not (self.tilts.shape[1] or (self.num_known and self.kinds.max() == 0)):
            return corrections
        free = self.tilts
        if len(self.references) > 1 and free.shape[1]:
            first, *others = self.references
            rows = free[others] - free[first]
            phases = np.angle(corrections[others] / corrections[first])
            corrections = corrections * np.exp(-1j * free @ np.linalg.lstsq(rows, phases, rcond=1e-6)[0])
            free = free @ null_space(rows, rcond=1e-6)
        if self.num_known:
            move = self._move_to_known(powers)
            if self.tilts.shape[1]:
                return corrections * np.exp(1j * free @ self._slopes(free, move))
            return corrections if len(self.references) > 1 else corrections * move
        return corrections * np.exp(-1j * free @ self._slopes(free, corrections))

    @staticmethod
    def _slopes(tilts: Array, values: Array) -> Array:
        """Return the least-squares weights of the tilts in the phases of `values`, which may wrap."""
        slopes = np.zeros(tilts.shape[1])
        for _ in range(_UNWRAPPINGS):
            rest = np.exp(1j * (np.angle(values) - tilts @ slopes))
            slopes += tilts.T @ np.angle(rest * rest.sum().conj())
        return slopes

    def _move_to_known(self, powers: Array) -> Array:
        """Return the phasors (Q) that move the sources found nearest to the known ones onto them."""
        atoms, factors = equal_norms(self.steering)
        powers = powers / np.where(factors > 0, factors, np.inf) ** 2
        found = []
        for peak in strongest_apart(atoms, powers, _SIDE_LOBES * powers.max(), self.num_sources or len(atoms)):
            lobe = same_lobe(atoms, peak)
            found.append(atoms[:, lobe] @ (powers[lobe] * np.sign(atoms[:, lobe].conj().T @ atoms[:, peak])))
        if not found:
            return np.ones(len(atoms))
        sources, known = np.sign(np.array(found)).T, np.sign(atoms[:, : self.num_known])
        nearest = sources[:, np.argmax(np.abs(known.conj().T @ sources), axis=1)]
        moves = known * nearest.conj()
        return np.exp(1j * np.angle(moves @ moves.sum(axis=0).conj()))


def require_all_heard(corrections: Array) -> None:
    """Refuse corrections of a levelled CSM that get rid of a misfit by changing a channel by over 30 dB."""
    sizes = np.abs(corrections)
    if not _FAINT_AMPLITUDE * sizes.max() < np.median(sizes) < sizes.min() / _FAINT_AMPLITUDE:
        raise BinFailedError('the fit would change a channel by 30 dB more than its power suggests')


def largest_change(new: Array, old: Array) -> float:
    """Return the largest relative change between two sets of corrections, a common factor aside."""
    ratio = new / old
    return float(np.abs(ratio / ratio.mean() - 1).max())
