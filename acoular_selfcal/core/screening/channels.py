"""Find the channels that are of no use: dead ones, those with noise alone, and copies."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, diagonals, ratio, remove_gains
from ..findings import Finding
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


@dataclass(frozen=True)
class Twins:
    """Channels that carry one signal, and the takes in which they do."""

    channels: tuple[int, ...]
    takes: tuple[int, ...]


def dead(where: str = '', level: float = 0.0) -> Finding:
    """Return the finding on a channel whose power is `level` times the others'."""
    size = f'its level is {-10 * np.log10(level):.0f} dB below the others' if level > 1e-15 else 'it carries no signal'
    return Finding('dead_channel', f'dead: {size}{where}. {_REMEDY}')


def silent_finding(where: str, level: float) -> Finding:
    """Return the finding on a channel that hears no source, and whose power is `level` times the others'."""
    if level <= _FAINT:
        return dead(where, level)
    size = f'{10 * np.log10(level):+.0f} dB against the others'
    return Finding('noise_only', f'noise only: it hears none of the sources{where}, at a level of {size}. {_REMEDY}')


def find_silent(result: Survey, powers: Array) -> dict[int, float]:
    """Return the channels that share no sound with the others in a take, each with its power over theirs."""
    levels = ratio(powers, np.quantile(powers, 0.75, method='higher'))
    silent = (powers <= 0) & powers.any()
    if result.is_telling and len(powers) > 2:
        chance, bins = 1 / result.averages, result.usable.sum()
        excess = result.coherence.sum(axis=1) / (len(powers) - 1) - chance
        # Its coherence with one strong source is a single draw per bin, however many channels hear that.
        scatter = chance * (0.2 + 4 * np.sqrt(2 / bins) + 4 / bins)
        typical = np.quantile(excess, 0.75)
        # Many sources can cancel each other's coherence in one bin, but not across a band.
        is_clear = max(scatter, 0.007) < 0.3 * typical and (bins >= 8 or typical > (0.15 if len(powers) > 12 else 0.6))
        # In a diffuse field a remote channel shares little with most others, but still some with its neighbour.
        alone = result.coherence.max(axis=1) - chance < 3 * scatter + 5e-3 * typical
        silent |= (excess < scatter + 1e-3 * typical) & alone & ((levels <= _FAINT) | is_clear)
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
        if not result.is_telling or len(channels) < 3:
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
