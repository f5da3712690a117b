"""Recognise electrical pick-up, which one sensor would otherwise take for a source between its axes.

It has the same phase and the same ratio of levels at all frequencies, whatever the gains. Unlike a plane wave, its
velocity is not as strong as its pressure, or it stays while the sources change.
"""

import numpy as np

from ..arrays import DB_PER_NEPER, Array, diagonals, power
from ..findings import Finding
from ..problem import Problem
from .bands import Bands
from .looks import Look, purity
from .sensor import Sensor

#: In nepers and radians: the median change over the bands that pick-up may show. Few sensors are matched so well.
_STEADY = 0.035
#: The most by which its strength differs between the channels, and the fewest bands that show it to be steady.
_UNEVEN, _FEWEST_BANDS = 5.0, 6
#: It may stand out in a part of the band only, so it is judged by one in so many bands, the best ones.
_ONE_IN = 3
#: In nepers, 1.2 dB: from here on, its velocity does not suit its pressure.
_NO_WAVE = 0.14
#: With less than this share of the power it hardly moves the gains.
_LEAST_SHARE = 0.15
#: Takes hear different sources if the mean of their CSMs is this much further from rank one than their common part,
#: or than each of them is in some bands.
_DIFFERENT = 0.1
_REMEDY = 'Check the supply, the grounding and the cables, or play the sound louder.'


def pickup(problem: Problem, sensor: Sensor, bands: Bands, looks: list[Look]) -> Finding | None:
    """Return a doubt if what all takes have in common, or all looks, is no sound."""
    for name, parts in (('takes', problem.takes), ('sources', looks)):
        each = np.array([bands.sums(part.csm) for part in parts])
        each = each[:, (diagonals(each).sum(axis=2) > 0).all(axis=0)]
        if len(each) < 2 or each.shape[1] < _FEWEST_BANDS:
            continue
        each = each / diagonals(each).sum(axis=2)[..., None, None] + np.finfo(np.float32).eps * np.eye(sensor.count)
        # The harmonic mean keeps only what every one has.
        common = np.linalg.inv(np.linalg.inv(each).mean(axis=0))
        best = np.argsort(-np.linalg.eigvalsh(common)[:, -1])[: _best_count(len(common))]
        common, share = common[best], float(np.median(np.linalg.eigvalsh(common[best])[:, -1]))
        mixed = purity(each.mean(axis=0))
        differences = np.sort(np.mean([purity(one) for one in each], axis=0) - mixed)[-len(best) :]
        is_apart = max(np.median(purity(common) - mixed[best]), np.median(differences)) > _DIFFERENT
        if share > _LEAST_SHARE and is_apart and _is_steady(_vectors(common)):
            text = (
                f'All {name} come with one signal that has {share:.0%} of their power and reaches all channels in '
                f'phase, as electrical pick-up does. {_REMEDY} If it is a steady source, switch it off.'
            )
            return Finding('electrical_pickup', text)
    return None


def or_pickup(doubt: Finding, sensor: Sensor, bands: Bands, looks: list[Look]) -> Finding:
    """Return the doubt, with pick-up as another cause if the first look may be that. Mere levels look the same."""
    csm = bands.sums(looks[0].csm)[bands.sums(looks[0].averages) > 0]
    vectors = _vectors(csm[np.argsort(-purity(csm))[: _best_count(len(csm))]])
    if len(vectors) < _FEWEST_BANDS or sensor.is_velocity.all() or not _is_steady(vectors):
        return doubt
    excess = _balance(vectors, sensor)
    if (abs(excess) if sensor.rank == 3 else excess) < _NO_WAVE:
        return doubt
    text = (
        f'Either there is electrical pick-up, since a signal reaches all channels in phase with '
        f'{DB_PER_NEPER * excess:+.1f} dB of velocity against a plane wave, or the levels are that far off. '
        f'{_REMEDY} Otherwise: {doubt.text}'
    )
    return Finding('electrical_pickup', text)


def _best_count(bands: int) -> int:
    return max(bands // _ONE_IN, _FEWEST_BANDS)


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
