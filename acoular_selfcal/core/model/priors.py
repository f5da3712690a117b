"""What is expected of sensors, geometry and sources before any recording.

Each kind of error is normally distributed with a spread that the data choose. A `Spread` says only which spreads are
usual, and gives way to the first few channels that show another.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import DB_PER_NEPER


class Spread(NamedTuple):
    """A log-normal prior on a standard deviation: its median, and the standard deviation of its logarithm."""

    usual: float
    width: float

    @property
    def rms(self) -> float:
        """The standard deviation to reckon with where the data have no say in it: ``E[σ²] = usual² exp(2 width²)``."""
        return float(self.usual * np.exp(self.width**2))


#: Sensors range from matched measuring microphones to drifted capsules, a factor of 20 either way. In nepers: their
#: level, and its change across the band. In radians and seconds: their phase and their delay.
LEVEL, LEVEL_SLOPE = Spread(0.5 / DB_PER_NEPER, 1.5), Spread(0.2 / DB_PER_NEPER, 1.5)
PHASE, DELAY = Spread(np.radians(2), 1.5), Spread(3e-6, 1.5)
#: The correlation between those four: sensors that are well matched in one respect tend to be so in all.
ALIKE = 0.7
#: Error of a stated position per axis, in metres: from a circuit board's 0.03 mm to a tape measure's 3 mm.
POSITION = Spread(0.3e-3, 1.2)
#: Relative error of the stated speed of sound. In air, 0.2 % is about 1 °C.
SPEED = Spread(0.002, 1.3)
#: The tolerance that the speed of sound is reported with where the data say nothing of it: 6 °C.
SPEED_TOLERANCE = 0.01
#: The usual distance of sources in metres where none is stated. One over it is also the spread of that prior.
SOURCE_RANGE = 1.5
#: For a large array, that distance grows to so many of its radii: nobody stands a source inside the array.
SOURCE_RADII = 3
#: The share of the grids of directions whose sources are so far away that their waves are plane.
DISTANT = 0.1
#: The share by which the sources' range may differ from that of a grid of points.
STATED_RANGE = 0.3
#: The scatter between the sources' curvatures, as a share of the error that they have in common.
CURVATURE = Spread(0.5, 1.0)
#: In radians: so wide that it decides nothing but an angle on which the recording does not depend.
DIRECTION = 0.3
#: A channel is a case of its own, such as an inverted one, if chance gives so large an error in this share of arrays.
OUTLIER_RATE = 0.01
#: How far the elevations of sources scatter that are meant to stand at one height, in radians.
ELEVATION = Spread(np.radians(2), 1.5)
#: Within three times the usual scatter, they count as standing at one height, or in the plane of a grid.
ON_THE_GRID = 3 * ELEVATION.usual
#: What the model lacks is usually as large as the scatter that it causes over frequency, within this width.
FLAW_WIDTH = 0.7
#: A trend across the array can be far larger, since directivity and refraction cause no scatter at all.
TREND_WIDTH = 1.5
#: By how much a housing favours the side that faces a source, in nepers and radians: from an open frame to a sphere.
SHADING = Spread(0.003, 2.0)
#: How far a vector sensor's pattern is from ideal, in units of the pressure: from a simulation's to a small probe's.
PATTERN = Spread(0.03, 1.5)
#: RMS in the same unit: twice what measured capsules have, and half of what a velocity channel hears, is no pattern.
WORST_PATTERN = 0.28
#: A velocity channel with less than this share of the sound lies across it, within 18°, and hears mostly its flaws.
AUDIBLE = 0.1
#: The odds at which the takes refute an explanation that needs less correction.
REFUTED = 100
#: The power of a departure that lines over frequency miss, as a share of what they hold.
CURVED_SHARE = 0.3
#: How far a vector sensor is turned about each axis, in radians: from a machined holder to a stand set up by eye.
TURN = Spread(np.radians(1), 1.2)
#: Even a recording that fits may hide flaws of this share of its sampling error.
HIDDEN_FLAW = 0.1
#: In nepers and radians. The powers of correlated sources, or of an extended source's many points, can mimic a trend of
#: 0.1 dB or 0.6° without any misfit. The places of such points can mimic 6°: of the delays' tilt and curvature, and in
#: a poor fit of any trend in phase.
MIMICKED_BY_POWERS, MIMICKED_BY_PLACES = 0.01, 0.1
#: The prior's width for what must be free, in nepers and radians.
FREE = 3.0

# A single vector sensor has more kinds of curves, whose shapes are in `single_sensor.model`.

#: In Hz: where flaws that grow, alias and fall with frequency have the size of their priors.
GROWN, ALIASED, FALLEN = 3000.0, 6000.0, 300.0
#: Of the gains, which all go with the sensor's quality. Beside the lines: a smooth curve, and one with five times the
#: detail, in nepers and radians; and the scatter of the corner of a high-pass, in Hz.
OF_QUALITY = {
    'level': LEVEL,
    'slope': LEVEL_SLOPE,
    'phase': PHASE,
    'delay': DELAY,
    'curve': Spread(0.15 / DB_PER_NEPER, 1.5),
    'detail': Spread(0.02 / DB_PER_NEPER, 2.0),
    'corner': Spread(3.0, 1.7),
}
#: Pressure and velocity may come from different transducers, or follow another convention: the level of one against
#: the other, and a curve between them. Both are nothing as a rule, and can be anything.
OF_KINDS = {'offset': Spread(0.01, 2.0), 'response': Spread(0.003, 2.0)}
#: Of a pattern's departure from ideal, as a share of the pressure, for the real and the imaginary part: the same at
#: all frequencies, exactly or roughly; growing with frequency, exactly, roughly or in waves; rising steeply
#: where capsules alias; and falling. Their squares add up to about that of `PATTERN`.
OF_PATTERNS = {
    'constant': Spread(0.015, 1.6),
    'flat': Spread(0.012, 1.4),
    'linear': Spread(0.015, 1.6),
    'growing': Spread(0.02, 1.4),
    'wavy': Spread(0.007, 1.5),
    'aliased': Spread(0.003, 1.8),
    'falling': Spread(0.005, 1.5),
}
#: Of the sound field. Sampling, ripple and mixture are factors on what theory gives, see the model. Bands may be rough,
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
    'elevation': Spread(1 - np.cos(ON_THE_GRID), ELEVATION.width),
}
#: The standard deviation of the quality, as a logarithm, and that of what all flaws of the patterns have in common.
QUALITY, PATTERN_QUALITY = float(np.sqrt(ALIKE)) * LEVEL.width, 0.8
#: A steady tone cannot be told from its reflections, which are about half as strong in a room.
ROUGH_TONES = Spread(0.1, 1.5)
