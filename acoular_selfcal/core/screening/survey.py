"""Find the bins that hold sound, and how coherent the channels are in them, before any model is fitted."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, diagonals, power, ratio
from ..batches import batches, in_threads
from ..problem import Take

#: A bin this far below the strongest holds rounding errors only.
_SILENCE = 1e-14
#: Variance of a Hann window's spectrum, in bins squared. Other tapered windows are close.
_MAIN_LOBE_VARIANCE = 1 / 3
#: Batches whose sums are held at once.
_BATCHES_AT_ONCE = 8
#: Samples of a window whose shape is guessed, and points per bin at which a window's spectrum is taken.
_WINDOW_SAMPLES, _OVERSAMPLING = 256, 8
#: In bins: power that lies further than this from a bin's centre belongs to its neighbour.
_OWN_REACH = 0.6
#: Noise alone passes for sound, in any bin, less than once in so many takes.
_FALSE_ALARMS = 1e3
#: The coherence of noise may be this many times that of the stated averages, and more by this if they are a guess.
_INEXACT, _IF_GUESSED = 1.25, 0.15
#: In nepers of power: the roughness of a broadband spectrum from bin to bin, beside three standard deviations.
_ROUGHNESS = 0.3
#: In nepers of power: a tone stands this far above the bins two away.
_TONE = 1.5
#: Under a guessed window it must stand this far above those, and less far than this above its neighbours.
_SURE_TONE, _MAIN_LOBE = 3, 2
#: Places within a bin at which a tone's imprint is tabulated.
_SHIFTS = 41
#: A bin is lost if leakage could make up this share of its power.
_LEAKED = 0.4


@dataclass(frozen=True, eq=False)
class Survey:
    """What the coherence between the channels of one take shows."""

    #: Whether the bin holds coherent sound of its own, and how far that is off the bin's centre, in bins, (F).
    usable: Array
    offsets: Array
    #: Squared coherence, averaged over the usable bins, (Q, Q).
    coherence: Array
    averages: float

    @property
    def is_telling(self) -> bool:
        """Whether the coherence says anything. That of a single average is always 1."""
        return bool(self.usable.any()) and self.averages >= 2


def survey(take: Take, bins: Array, adjacent: bool) -> Survey:
    """Survey the given bins. If they are `adjacent` bins of an FFT, those that only hold leakage are unusable."""
    averages = float(take.num_snapshots or 1)
    count = take.csm.shape[1]

    def measure(batch: Array) -> tuple[Array, Array, Array]:
        csm = take.csm[batch]
        levels = diagonals(csm)
        scale = ratio(1.0, levels)
        squared = power(csm)
        squared *= scale[:, :, None]
        squared *= scale[:, None, :]
        squared[:, np.arange(count), np.arange(count)] = 0
        live = (levels > 0).sum(axis=1)
        pairs = live * (live - 1)
        mean = ratio(squared.sum(axis=(1, 2)), pairs)
        heard = (mean > _chance_coherence(averages, pairs, len(bins), take.snapshots_estimated)) & (pairs > 0)
        coherent = np.sqrt(np.maximum(mean - 1 / max(averages, 2), 0)) * np.median(levels, axis=1)
        return heard, coherent, squared[heard].sum(axis=0)

    usable, coherent, total = np.zeros(len(bins), bool), np.zeros(len(bins)), np.zeros((count, count))
    pieces = batches(np.arange(len(bins)), count**2)
    for first in range(0, len(pieces), _BATCHES_AT_ONCE):
        group = pieces[first : first + _BATCHES_AT_ONCE]
        for piece, (heard, level, summed) in zip(group, in_threads(measure, [bins[p] for p in group]), strict=True):
            usable[piece], coherent[piece] = heard, level
            total += summed
    coherence = total / max(usable.sum(), 1)
    offsets = np.zeros(len(bins))
    usable &= coherent >= _SILENCE * coherent.max(initial=0)
    if adjacent and len(bins) > 2:
        window = np.hanning(_WINDOW_SAMPLES) if take.window is None else take.window
        # A bin that was blanked says nothing about its neighbours.
        present = diagonals(take.csm)[bins].sum(axis=1) > 0
        if present.any():
            coherent = np.interp(np.arange(len(bins)), np.flatnonzero(present), coherent[present])
        offsets = _centroid_offsets(coherent, averages, window, take.window is not None)
        usable &= (np.abs(offsets) < _OWN_REACH) & ~_only_leakage(coherent, window)
    return Survey(usable, offsets, coherence, averages)


def _chance_coherence(averages: float, pairs: Array, num_bins: int, is_guess: bool) -> Array:
    """Return the mean squared coherence that independent noise stays below in all bins."""
    if averages < 2:
        return np.zeros(len(pairs))
    # The sum over pairs is close to gamma distributed.
    shape, surprise = np.maximum(pairs / 2, 1), np.log(_FALSE_ALARMS * max(num_bins, 1))
    chance = (_INEXACT + _IF_GUESSED * is_guess + np.sqrt(2 * surprise / shape) + surprise / shape) / averages
    return np.minimum(chance, (1 + 1 / averages) / 2)


def _centroid_offsets(levels: Array, averages: float, window: Array, is_stated: bool) -> Array:
    """Locate each bin's power, in bins from its centre: on a slope it lies uphill, and a tone can lie anywhere.

    Unless the window `is_stated`, the bins may have no width at all, and only a tone's clear imprint moves one.
    """
    logs = np.log(np.maximum(levels, _SILENCE * levels.max() + np.finfo(float).tiny))
    chance = _ROUGHNESS + 3 / np.sqrt(averages)
    slope = np.zeros(len(levels))
    slope[1:-1] = (logs[2:] - logs[:-2]) / 2
    offsets = np.where(
        np.abs(slope) > (chance if is_stated else _OWN_REACH / _MAIN_LOBE_VARIANCE), _MAIN_LOBE_VARIANCE * slope, 0
    )

    inner = np.arange(2, len(levels) - 2)
    near, far = (logs[inner] - np.maximum(logs[inner - step], logs[inner + step]) for step in (1, 2))
    tones = inner[(near >= 0) & (far > _TONE + chance) & (is_stated | ((near < _MAIN_LOBE) & (far > _SURE_TONE)))]
    if len(tones):
        shifts = np.linspace(-0.5, 0.5, _SHIFTS)
        phases = np.multiply.outer(np.arange(-1, 2)[:, None] - shifts, np.arange(len(window)) / len(window))
        lobes = np.abs(np.exp(2j * np.pi * phases) @ window)
        measured = np.exp((logs[tones + np.arange(-1, 2)[:, None]] - logs[tones]) / 2)
        seen, expected = ((part[2] - part[0]) / part.sum(axis=0) for part in (measured, lobes))
        found = np.interp(seen, expected, shifts)
        # Its neighbours hold the same tone again, and tell nothing new.
        offsets[tones - 1], offsets[tones + 1], offsets[tones] = 1, -1, found
    return offsets


def _only_leakage(levels: Array, window: Array) -> Array:
    """Mark bins whose power could have leaked in from two or more bins away, with that frequency's wavelength."""
    response = power(np.fft.rfft(window, _OVERSAMPLING * len(window)))[:-1]
    envelope = response.reshape(-1, _OVERSAMPLING).mean(axis=1) / response[0]
    envelope[:2] = 0
    leaked = np.convolve(levels, np.concatenate([envelope[:0:-1], envelope]))
    return leaked[len(envelope) - 1 :][: len(levels)] > _LEAKED * levels
