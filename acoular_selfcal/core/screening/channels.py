"""Find the channels that are of no use: dead ones, those with noise alone, and copies."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, diagonals, ratio, remove_gains
from ..findings import Finding
from ..limits import FEWEST_CHANNELS
from ..model.manifold import Sensors
from .survey import Survey

#: A channel this far below the others is called dead: 40 dB.
_FAINT = 1e-4
#: Twins differ this many times less than other channels do from their nearest.
_ALIKE = 0.01
#: Channels that differ by less have no noise of their own, so sound ones may be equal by symmetry.
_NOISE_FREE = 1e-5
#: The noise of a vector sensor's channels differs by less than this factor: 20 dB.
_OTHER_NOISE = 100.0
_REMEDY = 'Check the microphone and its cable, or mask the channel.'
#: Power below this share of the others' is rounding: 150 dB.
_NO_SIGNAL = 1e-15
#: This quantile stands for a sound channel, even if most channels are not.
_TYPICAL = 0.75
#: Chance coherence may be off by this share, from an inexact count of averages, and by so many standard deviations.
_INEXACT, _DEVIATIONS = 0.2, 4
#: The typical squared coherence is clear if chance, taken as at least the first figure, is below this share of it.
_LEAST_CHANCE, _CLEAR = 0.007, 0.3
#: Many sources can cancel each other's coherence in fewer bins than this, but not across a band.
_A_BAND = 8
#: There it must reach the second figure in an array of more channels than the first, and else the third.
_FEW_CHANNELS, _COHERENT, _COHERENT_IF_FEW = 12, 0.15, 0.6
#: Crosstalk may give a silent channel these shares of the typical coherence: on average, and with one other channel.
_CROSSTALK, _CROSSTALK_OF_ONE = 1e-3, 5e-3


@dataclass(frozen=True)
class Twins:
    """Channels that carry one signal, and the takes in which they do."""

    channels: tuple[int, ...]
    takes: tuple[int, ...]


def dead(where: str = '', level: float = 0.0) -> Finding:
    """Return the finding on a channel whose power is `level` times the others'."""
    size = 'it carries no signal'
    if level > _NO_SIGNAL:
        size = f'its level is {-10 * np.log10(level):.0f} dB below the others'
    return Finding('dead_channel', f'dead: {size}{where}. {_REMEDY}')


def silent_finding(where: str, level: float) -> Finding:
    """Return the finding on a channel that hears no source, and whose power is `level` times the others'."""
    if level <= _FAINT:
        return dead(where, level)
    size = f'{10 * np.log10(level):+.0f} dB against the others'
    return Finding('noise_only', f'noise only: it hears none of the sources{where}, at a level of {size}. {_REMEDY}')


def find_silent(result: Survey, powers: Array) -> dict[int, float]:
    """Return the channels that share no sound with the others in a take, each with its power over theirs."""
    levels = ratio(powers, np.quantile(powers, _TYPICAL, method='higher'))
    silent = (powers <= 0) & powers.any()
    if result.is_telling and len(powers) > 2:
        chance, bins = 1 / result.averages, result.usable.sum()
        excess = result.coherence.sum(axis=1) / (len(powers) - 1) - chance
        # Its coherence with one strong source is a single draw per bin, however many channels hear that.
        scatter = chance * (_INEXACT + _DEVIATIONS * np.sqrt(2 / bins) + _DEVIATIONS / bins)
        typical = np.quantile(excess, _TYPICAL)
        in_few_bins = _COHERENT if len(powers) > _FEW_CHANNELS else _COHERENT_IF_FEW
        is_clear = max(scatter, _LEAST_CHANCE) < _CLEAR * typical and (bins >= _A_BAND or typical > in_few_bins)
        # In a diffuse field a remote channel shares little with most others, but still some with its neighbour.
        alone = result.coherence.max(axis=1) - chance < 3 * scatter + _CROSSTALK_OF_ONE * typical
        silent |= (excess < scatter + _CROSSTALK * typical) & alone & ((levels <= _FAINT) | is_clear)
    return {int(channel): float(levels[channel]) for channel in np.flatnonzero(silent)}


def lacks_the_usual_noise(csm: Array, channel: int, sensors: Sensors) -> float | None:
    """Return a silent velocity channel's power over the others', unless it has as much noise as its neighbours.

    Across the sound it would keep the noise and the reverberation that they have: the least eigenvalue of their CSM.
    """
    others = np.flatnonzero((sensors.distances[channel] == 0) & (np.arange(sensors.count) != channel))
    if len(others) < 2 or not len(csm):
        return None
    own, units = diagonals(csm)[:, channel] / sensors.sensitivity[channel] ** 2, sensors.sensitivity[others]
    values = np.linalg.eigvalsh(remove_gains(csm[:, others][:, :, others], units))
    # A simulation may have no noise at all.
    if np.median(ratio(values[:, 0], values[:, -1])) < _NOISE_FREE**2:
        return None
    is_usual = 1 / _OTHER_NOISE < np.median(ratio(own, values[:, 0])) < _OTHER_NOISE
    return None if is_usual else float(own.sum() / values[:, -1].sum())


def find_twins(surveys: list[Survey], channels: Array, powers: Array | None = None) -> list[Twins]:
    """Return those of the channels that are, in any take, far more alike than sensor noise lets any two others be.

    With velocity channels, give the `powers` (takes, Q) in pressure units. One that lies across the sound is unlike all
    others because it is faint, and not because it has more noise.
    """
    found: list[Twins] = []
    for take, result in enumerate(surveys):
        if not result.is_telling or len(channels) < FEWEST_CHANNELS:
            continue
        unlike = 1 - result.coherence[np.ix_(channels, channels)]
        if powers is not None:
            shares = ratio(powers[take, channels], powers[take, channels].max())
            unlike = np.where(np.eye(len(channels)), 1, unlike * np.minimum.outer(shares, shares))
        typical = np.quantile(unlike.min(axis=1), 0.5 if len(channels) > 3 else 1, method='higher')
        # Of three channels, two may simply be close together.
        limit = _ALIKE * (typical if len(channels) > 3 else min(typical, _NOISE_FREE))
        for pair in channels[np.argwhere(np.triu(unlike < limit) & (typical > _NOISE_FREE))].tolist():
            touching = [twins for twins in found if set(pair) & set(twins.channels)]
            members = set(pair).union(*(twins.channels for twins in touching))
            takes = {take}.union(*(twins.takes for twins in touching))
            found = [twins for twins in found if twins not in touching]
            found.append(Twins(tuple(sorted(members)), tuple(sorted(takes))))
    return found
