"""What real vector sensors add to the joint model: patterns that are not ideal, and a turn of each sensor.

Across a velocity axis the ideal response is zero, and no factor describes what a real sensor hears there. So a path is

    gain · exp(flaw) · (ideal response + pressure · departure)

and is measured in units of that pressure. A change of its logarithm counts times the ideal pattern: times the real
one, a larger gain would pay by making all departures look smaller.
"""

import numpy as np

from ..arrays import Array, diagonals, power, ratio
from ..likelihood.lines import COEFFICIENTS, fitted_lines, line_powers, line_shapes
from ..model import priors
from ..model.wavefronts import velocities
from .pooling import NORMAL_UP_TO
from .state import Fit
from .unknowns import PATTERN

#: Departures in directions θ apart correlate by ``exp(κ (cos θ - 1))``. This κ holds harmonics up to the third order.
_SMOOTHNESS = 3.0
#: The share of a departure that no other direction has, such as the rest of a room.
_UNSHARED = 0.2
#: Departures go with the RMS of a channel's own pattern, which for pressure is √3 times that for velocity. These two
#: have a mean square of 1 in a sensor. Were they equal, the pressure's excess would pass for errors of the gains.
_OF_VELOCITY, _OF_PRESSURE = np.sqrt([2 / 3, 2])
#: A curve that is so many times what the pattern gives, and what the channels of its kind have, is the channel's own.
_RESONANCE = 3.0
#: Lines are fitted to this many frequencies, between which only the near field changes.
_NODES = 12
#: In units of the pressure squared: what a channel exactly across the sound hears, and the least power of a curve.
_NOTHING = 1e-12
#: A source counts as having at least this share of the strongest one's power in its take: that of a floor's echo.
_FAINTEST = 0.1


class Patterns:
    """The patterns at the S sources of the given takes, in their order."""

    def __init__(self, fit: Fit, takes: list[int]) -> None:
        space, scenes = fit.bands[0].space, [fit.scenes[index] for index in takes]
        nodes, frequencies = fit.nodes(_NODES)
        ramp, points = fit.ramp[nodes], np.hstack([scene.positions for scene in scenes])
        shapes, steering = line_shapes(ramp), space.steering(frequencies, points)
        pressures = space.pressures(frequencies, points, steering)
        #: The lines of the present departures, (Q, 4, S).
        self.departures = np.concatenate([_departures(fit, index) for index in takes], axis=2).swapaxes(0, 1)
        patterns = ratio(steering * pressures.conj(), power(pressures))
        self._through = fitted_lines(patterns[..., None] * shapes[:, None, None], ramp)
        along = velocities(space.manifold, frequencies, *space.located(points))
        levers = np.cross(space.turned_axes.T[:, None], along.transpose(0, 3, 2, 1))
        #: What a radian about x, y and z adds to the paths, (Q, 4, S, 3).
        self.turn_effects = fitted_lines(levers, ramp).swapaxes(0, 1)
        towards = space.bearings(points)[0].mean(axis=2)
        towards /= np.linalg.norm(towards, axis=0)
        # What is left of a room is the same beside all sources of a take, and so larger in units of a faint one.
        strengths = np.concatenate([_strengths(fit, index) for index in takes])
        alike = (1 - _UNSHARED) * np.exp(_SMOOTHNESS * (towards.T @ towards - 1)) + _UNSHARED * np.diag(1 / strengths)
        #: Turns independent unknowns into the departures at the sources, (S, S).
        self.mixing = np.linalg.cholesky(alike)
        heard = patterns.real.mean(axis=0)
        #: The size (Q) of each channel's departures.
        self.sizes = np.where(space.manifold.sensors.pressure == 0, _OF_VELOCITY, _OF_PRESSURE)
        weighted = heard * strengths
        spread, weight = np.vecdot(weighted, weighted @ alike) + _NOTHING, np.vecdot(weighted, heard) + _NOTHING
        #: The variance (Q) that departures of unit variance give a gain fitted to them with the sources' strengths W:
        #: ``aᵀ W K W a / (aᵀ W a)²``.
        self.leverage = self.sizes**2 * spread / weight**2
        #: The channels (Q) that lie across the sound. Whatever they hear, that is no gain.
        self.is_across = self.leverage >= 1 / priors.AUDIBLE

    def through(self, effects: Array) -> Array:
        """Return what changes (Q, 4, S, ...) of the paths' logarithms add to them in units of the pressure."""
        return np.einsum('kqsl,qls...->qks...', self._through, effects, optimize=True)

    def with_scale_held(self, information: Array, sources: range) -> Array:
        """Return a take's full Fisher matrix (1, n, n) with each source's strength measured along its ideal pattern.

        The likelihood is blind to a factor on a source's whole response, which could scale its departures away.
        """
        ideal = np.einsum('kqsl,st->qkslt', self._through[:, :, sources], np.eye(len(sources)))
        basis = np.linalg.qr(ideal.reshape(information.shape[1], -1))[0]
        return information + np.einsum('bii->', information) / len(basis) * basis @ basis.T


def departure_of(fit: Fit, spreads: Array) -> float:
    """Return the RMS over the band of the complex departures that have these log spreads, or 0 if there are none."""
    return fit.has_patterns * float(np.sqrt(line_powers(np.exp(2 * spreads[PATTERN]), fit.ramp).sum()))


def curve_flaws(fit: Fit, spreads: Array | None) -> Array:
    """Return the variance (Q) that patterns with these log spreads add to the curves of level and of phase."""
    sensors, takes = fit.bands[0].problem.manifold.sensors, [i for i, scene in enumerate(fit.scenes) if scene.count]
    if spreads is None:
        return np.zeros(sensors.count)
    if not fit.has_patterns:
        # Beside an extended source they are not measured, and count as usual.
        return sensors.in_vector_sensor * fit.is_broadband * priors.CURVED_SHARE * priors.PATTERN.usual**2
    departures = departure_of(fit, spreads) ** 2 / 2
    return sensors.in_vector_sensor * priors.CURVED_SHARE * departures * Patterns(fit, takes).leverage


def beyond_patterns(curves: Array, flaws: Array, kinds: Array) -> tuple[Array, Array]:
    """Return the sensors' part of (F, Q) curves to which the patterns add the variance `flaws` (Q), and its variance.

    This is Wiener's filter. The sensors' power is what the channels have beyond their flaws, the clearest first.
    """
    if not flaws.any():
        return curves, flaws
    powers = (curves**2).mean(axis=0)
    weights = 1 / (flaws + np.median(powers) + _NOTHING) ** 2
    # Echoes from the floor and the ceiling reach the channels along one axis, and ripple many of them.
    of_kind = np.zeros(len(powers))
    for kind in np.flatnonzero(np.bincount(kinds) > 2):
        of_kind[kinds == kind] = np.median(powers[kinds == kind])
    resonances = (powers - _RESONANCE**2 * np.maximum(flaws, of_kind)) * (flaws < NORMAL_UP_TO**2)
    # Those that stand out say nothing of the others.
    ordinary = np.minimum(powers, flaws + _RESONANCE**2 * np.median(powers))
    sensors = np.maximum(np.average(ordinary - flaws, weights=weights).clip(0), resonances)
    # A curve that is smaller than the least flaws may be there unseen.
    possible = sensors + flaws[flaws > 0].min()
    return curves * np.where(flaws > 0, ratio(sensors, sensors + flaws), 1), possible * flaws / (possible + flaws)


def _strengths(fit: Fit, index: int) -> Array:
    """Return the power (N) of each source of a take over that of the strongest."""
    powers = diagonals(fit.fields[index].powers)
    shares = ratio(powers, powers.sum(axis=1, keepdims=True)).mean(axis=0)
    return np.maximum(ratio(shares, shares.max()), _FAINTEST)


def _departures(fit: Fit, index: int) -> Array:
    scene = fit.scenes[index]
    return np.zeros((COEFFICIENTS, fit.logs.shape[1], scene.count)) if scene.departures is None else scene.departures
