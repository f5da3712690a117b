"""Measure how much the sources disagree about the gains. What they disagree on does not average out over bins."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, ratio
from ..model.information import source_disagreement
from .scene import COMPACT
from .state import Fit


@dataclass(frozen=True, eq=False)
class Disagreement:
    """How much the sources' own opinions of the gains' lines differ, beyond noise."""

    #: The variance that this leaves in the level, and in the phase at the top of the band if it were all delay.
    level: float = 0.0
    delay: float = 0.0
    #: The error of the microphone positions that would explain it, per axis, in metres.
    displacement: float = 0.0
    #: By how much it multiplies the variance of the source positions.
    factor: float = 1.0
    #: The precision with which one source measures its path to one channel, per square metre.
    path_precision: float = 0.0


def disagreement(fit: Fit, inflation: Array) -> Disagreement:
    """Compare the sources of all takes. `inflation` (F) is how much noisier each bin is than its weight says."""
    if any(scene.count > COMPACT or scene.correlated for scene in fit.scenes) or sum(s.count for s in fit.scenes) < 2:
        return Disagreement()
    asked, precision = [], []
    for index in range(len(fit.scenes)):
        own = [
            np.concatenate(part) for part in zip(*(source_disagreement(m) for _, m in fit.models(index)), strict=True)
        ]
        asked.append(own[0])
        precision.append(2 * own[1] * (fit.weights[index] / inflation)[:, None, None])
    wishes, weights = np.concatenate(asked, axis=2), np.concatenate(precision, axis=2)
    ramp = (fit.ramp if fit.ramp.any() else np.ones(1))[:, None, None]
    space = fit.bands[0].space
    sources = np.hstack([scene.positions for scene in fit.scenes])
    towards = sources[:, None] - space.manifold.sensors.positions[..., None] * (not space.manifold.far_field)
    towards /= np.linalg.norm(towards, axis=0)

    def between(values: Array, shape: Array) -> tuple[float, Array, Array]:
        total = (weights * shape**2).sum(axis=0)
        opinions = ratio((weights * shape * values).sum(axis=0), total)
        share = ratio(total, total.sum(axis=1, keepdims=True))
        squares = (total * (opinions - (share * opinions).sum(axis=1, keepdims=True)) ** 2).sum(axis=1)
        # One wayward channel is no flaw of the whole scene.
        squares = np.minimum(squares, 8 * np.median(squares))
        freedom = len(squares) * (total.shape[1] - 1)
        return max(squares.sum() - freedom * 1.3 - 4 * np.sqrt(2 * freedom), 0), total, share

    variances = []
    for values, shape in ((wishes.real, np.ones_like(ramp)), (wishes.imag, ramp)):
        excess, total, share = between(values, shape)
        variances.append(float(ratio(excess, (total * (1 - share)).sum()) * np.median((share**2).sum(axis=1))))
    # A misplaced microphone looks delayed by its offset along the direction of the sound.
    mean = (towards * share).sum(axis=2, keepdims=True)
    offset = float(ratio(excess, (total * ((towards - mean) ** 2).sum(axis=0)).sum()))
    wavenumber = 2 * np.pi * fit.bands[0].problem.frequencies[-1] / space.manifold.speed_of_sound
    return Disagreement(
        level=variances[0],
        delay=max(variances[1], offset * float(np.median((mean**2).sum(axis=0)))),
        displacement=np.sqrt(offset) / wavenumber,
        factor=1 + excess / (len(total) * (total.shape[1] - 1)),
        path_precision=float(np.median(total)) * wavenumber**2,
    )
