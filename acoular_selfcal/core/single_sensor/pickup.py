"""Recognise electrical pick-up, which one sensor would otherwise take for a source between its axes.

It has the same phase and the same ratio of levels at all frequencies, whatever the gains. Unlike a plane wave, its
velocity is not as strong as its pressure, or it stays while the sources change.
"""

import numpy as np

from ..arrays import DB_PER_NEPER, Array, diagonals, power, ratio
from ..findings import Finding
from ..problem import Problem
from .bands import Bands
from .looks import Look
from .sensor import Sensor

#: In nepers and radians: the median change over the bands that pick-up may show. Few sensors are matched so well.
_STEADY = 0.035
#: The most by which its strength differs between the channels, and the fewest bands that show it to be steady.
_UNEVEN, _FEWEST_BANDS = 5.0, 6
#: In nepers, 1.2 dB: from here on, its velocity does not suit its pressure.
_NO_WAVE = 0.14
#: With less than this share of the power it hardly moves the gains.
_LEAST_SHARE = 0.15
#: Takes hear different sources if the mean of their CSMs is this much further from rank one than their common part.
_DIFFERENT = 0.1
#: Of so many looks, the others show the sensor's own ratio of velocity to pressure.
_WITNESSES = 3


def pickup(problem: Problem, sensor: Sensor, bands: Bands, looks: list[Look]) -> Finding | None:
    """Return a doubt if a look, or what all takes have in common, is no sound."""
    if len(bands.sizes) < _FEWEST_BANDS or sensor.is_velocity.all():
        return None
    if len(problem.takes) > 1:
        takes = np.array([bands.sums(take.csm) for take in problem.takes])
        takes += 1e-9 * diagonals(takes).max(axis=(0, 2))[:, None, None] * np.eye(sensor.count)
        # The harmonic mean keeps only what every take has.
        common, mean = np.linalg.inv(np.linalg.inv(takes).mean(axis=0)), takes.mean(axis=0)
        share = float(np.median(np.linalg.eigvalsh(common)[:, -1] / diagonals(mean).sum(axis=1)))
        if share > _LEAST_SHARE and _is_steady(_vectors(common)) and _purity(common) > _purity(mean) + _DIFFERENT:
            return _doubt(f'All takes share a signal with {share:.0%} of their power', 'a steady source, switch it off')
    vectors = [_vectors(bands.sums(look.csm)[bands.sums(look.averages) > 0]) for look in looks]
    balance = np.array([_balance(own, sensor) for own in vectors])
    for number, own in enumerate(vectors):
        excess = balance[number] - (np.median(np.delete(balance, number)) if len(looks) >= _WITNESSES else 0)
        if len(own) >= _FEWEST_BANDS and _is_steady(own) and abs(excess) > _NO_WAVE:
            what = f'One signal has a velocity of {DB_PER_NEPER * excess:+.1f} dB against a plane wave'
            return _doubt(what, 'sound, add takes from other directions')
    return None


def _doubt(what: str, otherwise: str) -> Finding:
    text = (
        f'{what}, and reaches all channels in phase, as electrical pick-up does. Check the supply, the grounding and '
        f'the cables, or play the sound louder. If it is {otherwise}.'
    )
    return Finding('electrical_pickup', text)


def _vectors(csm: Array) -> Array:
    """Return the principal vectors, (K, Q)."""
    return np.linalg.eigh(csm)[1][..., -1]


def _balance(vectors: Array, sensor: Sensor) -> float:
    """Return the median log amplitude of the velocity over that of the pressure."""
    powers = power(vectors) + np.finfo(float).eps
    return float(np.median(np.log(powers[:, sensor.is_velocity].sum(axis=1) / powers[:, sensor.pivot]))) / 2


def _is_steady(vectors: Array) -> bool:
    logs = np.log(vectors * vectors.sum(axis=1, keepdims=True).conj() + np.finfo(float).tiny)
    levels = np.median(logs.real, axis=0)
    return bool(np.median(np.abs(logs - levels), axis=0).max() < _STEADY and np.ptp(levels) < np.log(_UNEVEN))


def _purity(csm: Array) -> float:
    """Return the median of ``tr(C²) / tr(C)²``, which is 1 for rank one."""
    return float(np.median(ratio(power(csm).sum(axis=(1, 2)), diagonals(csm).sum(axis=1) ** 2)))
