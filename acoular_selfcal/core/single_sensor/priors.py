"""What is expected of one sensor's gains and patterns, and of the sound field, before any recording.

Each entry is the usual size of one kind of curve, whose shape is in `model`. The data choose the size.
"""

import numpy as np

from ..arrays import DB_PER_NEPER, Array
from ..model import priors
from ..model.priors import Spread
from .regression import Spreads
from .sensor import Sensor

#: In Hz: where flaws that grow, alias and fall with frequency have the size of their priors.
GROWN, ALIASED, FALLEN = 3000.0, 6000.0, 300.0
#: With fewer looks than this, the priors size the flaws of the patterns, and the data hardly do.
FEW_LOOKS = 3
#: Of the gains, which all go with the sensor's quality. Beside the lines: a smooth curve, and one with five times the
#: detail, in nepers and radians; and the scatter of the corner of a high-pass, in Hz.
OF_QUALITY = {
    'level': priors.LEVEL,
    'slope': priors.LEVEL_SLOPE,
    'phase': priors.PHASE,
    'delay': priors.DELAY,
    'curve': Spread(0.15 / DB_PER_NEPER, 1.5),
    'detail': Spread(0.02 / DB_PER_NEPER, 2.0),
    'corner': Spread(3.0, 1.7),
}
#: Pressure and velocity may come from different transducers, or follow another convention: the level of one against
#: the other, and a curve between them. Both are nothing as a rule, and can be anything.
OF_KINDS = {'offset': Spread(0.01, 2.0), 'response': Spread(0.003, 2.0)}
#: Of a pattern's departure from ideal, as a share of the pressure, for the real and the imaginary part: the same at
#: all frequencies, exactly or roughly; growing with frequency, exactly, roughly or in waves; rising steeply
#: where capsules alias; and falling. Their squares add up to about that of `priors.PATTERN`.
OF_PATTERNS = {
    'constant': Spread(0.015, 1.6),
    'flat': Spread(0.012, 1.4),
    'linear': Spread(0.015, 1.6),
    'growing': Spread(0.02, 1.4),
    'wavy': Spread(0.007, 1.5),
    'aliased': Spread(0.003, 1.8),
    'falling': Spread(0.005, 1.5),
}
#: Of the sound field. Sampling, ripple and mixture are factors on what theory gives, see `model`. Bands may be rough,
#: and levels unsteady from look to look, in nepers. The error of a stated direction is in radians, that of a source's
#: nearness is a share of the usual one, and the elevation is the share of the velocity that two axes miss.
OF_FIELD = {
    'sampling': Spread(1.2, 0.6),
    'ripple': Spread(0.1, 1.5),
    'rough': Spread(0.003, 2.5),
    'mixture': Spread(0.5, 0.5),
    'unsteady': Spread(1e-4, 2.2),
    'aim': Spread(np.radians(1.5), 1.0),
    'nearness': Spread(0.7, 0.5),
    'elevation': Spread(1 - np.cos(priors.ON_THE_GRID), priors.ELEVATION.width),
}
ALL = OF_QUALITY | OF_KINDS | OF_PATTERNS | OF_FIELD
INDEX = {name: index for index, name in enumerate(ALL)}
#: The standard deviation of the quality, as a logarithm, and that of what all flaws of the patterns have in common.
QUALITY = float(np.sqrt(priors.ALIKE)) * priors.LEVEL.width
_PATTERN_QUALITY = 0.8
#: A steady tone cannot be told from its reflections, which are about half as strong in a room.
_ROUGH_TONES = Spread(0.1, 1.5)


def spreads_for(sensor: Sensor, has_few_bins: bool, quality: float | None = None) -> Spreads:
    """Return the prior of the log spreads, for sensors of any quality or for errors of exp(quality) times usual."""
    table = ALL | ({'rough': _ROUGH_TONES} if has_few_bins else {})
    table['elevation'] = table['elevation']._replace(usual=max(table['elevation'].usual, sensor.usual_unseen_share))
    usual, widths = np.array(list(table.values())).T
    gains, patterns = _marked(OF_QUALITY) * QUALITY, _marked(OF_PATTERNS) * _PATTERN_QUALITY
    covariance = np.diag(widths**2 - gains**2 - patterns**2) + np.outer(patterns, patterns)
    if quality is None:
        return Spreads(np.log(usual), np.linalg.inv(covariance + np.outer(gains, gains)))
    return Spreads(np.log(usual) + quality * _marked(OF_QUALITY), np.linalg.inv(covariance))


def _marked(table: dict[str, Spread]) -> Array:
    return np.array([name in table for name in ALL], float)
