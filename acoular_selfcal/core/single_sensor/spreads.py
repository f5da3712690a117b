"""The joint prior of the sizes of one sensor's curves, from those in `model.priors`. The data choose the sizes."""

import numpy as np

from ..arrays import Array
from ..model.priors import OF_FIELD, OF_KINDS, OF_PATTERNS, OF_QUALITY, PATTERN_QUALITY, QUALITY, ROUGH_TONES, Spread
from .regression import Spreads
from .sensor import Sensor

#: With fewer looks than this, the priors size the flaws of the patterns, and the data hardly do.
FEW_LOOKS = 3
ALL = OF_QUALITY | OF_KINDS | OF_PATTERNS | OF_FIELD
INDEX = {name: index for index, name in enumerate(ALL)}


def spreads_for(sensor: Sensor, has_few_bins: bool, quality: float | None = None) -> Spreads:
    """Return the prior of the log spreads, for sensors of any quality or for errors of exp(quality) times usual."""
    table = ALL | ({'rough': ROUGH_TONES} if has_few_bins else {})
    table['elevation'] = table['elevation']._replace(usual=max(table['elevation'].usual, sensor.usual_unseen_share))
    usual, widths = np.array(list(table.values())).T
    gains, patterns = _marked(OF_QUALITY) * QUALITY, _marked(OF_PATTERNS) * PATTERN_QUALITY
    covariance = np.diag(widths**2 - gains**2 - patterns**2) + np.outer(patterns, patterns)
    if quality is None:
        return Spreads(np.log(usual), np.linalg.inv(covariance + np.outer(gains, gains)))
    return Spreads(np.log(usual) + quality * _marked(OF_QUALITY), np.linalg.inv(covariance))


def _marked(table: dict[str, Spread]) -> Array:
    return np.array([name in table for name in ALL], float)
