"""The model of the looks, as rows of a regression.

Look n has the dominant vector ``y ∝ g(f) ∘ (a(u) ∘ ν(f, r) + e(f))``, with the gains g, the ideal pattern a, the near
field ν, and an additive flaw e. With the current g and ν removed, its components at right angles to a are
``Bᵀ x = Bᵀ diag(a) δ log g + Bᵀ e``. Their real parts hold the levels and the direction, and their imaginary parts the
phases and the range. Flaws are smooth over frequency, so that they do not average out over the bands.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from ..arrays import Array, ratio
from ..model.priors import ALIASED, CURVATURE, FALLEN, FREE, GROWN, STATED_RANGE
from .bands import Bands
from .dominant import Dominant
from .regression import Rows
from .sensor import Sensor
from .spreads import INDEX

#: Correlation lengths, in units of the square root of the band's top frequency.
_SMOOTH, _WAVY, _DETAILED = 0.5, 0.2, 0.1
#: In Hz: below this, a flaw that falls with frequency grows no further.
_LEVELS_OFF = 100.0
#: The variance of a background's effect that is new in each band, over the part that lasts.
_NEW_IN_EACH = 0.25
#: The share of a flaw's variance that is the same in all bands.
_LASTING = 0.6
#: The share of a flaw's variance that passes for a gain even with looks from all around, since they seldom cover more
#: than a belt of elevations.
_COMMON = 0.05
#: As a gain it is the larger the less a channel hears, but only down to this mean square: the flaw's slope is limited.
_SELDOM = 0.08
#: In Hz: the usual corner of a high-pass, below which its scatter changes the level as much as the phase.
_CORNER = 50.0
#: What all sources may lose of their velocity by standing off the plane of two axes together: 13° of elevation.
_COMMON_ELEVATION = 0.025
#: Sound from an angle γ with the share ε of the power takes ``ε sin²γ / 2`` from a look's velocity, which is about the
#: anisotropy that it causes. Many echoes add up in that loss but partly cancel in the anisotropy, of which fewer than
#: three axes see only half. So this is the loss over the anisotropy, as simulated rooms give it.
_LOSS, _LOSS_IN_A_PLANE = 1.2, 2.2
#: The share by which that ratio differs from room to room.
_LOSS_SCATTER = 0.6
#: Cells with two talkers in them can pass for one with less velocity. A look lacks about this many times its impurity
#: times its rivalry, beyond the rivalry that talkers in turn have at their changes.
_OVERLAP, _IN_TURN = 4.0, 0.1
#: The impurity below which all looks and bands count alike.
_PURE = 0.01
#: Other sources add real vectors. This share of their variance reaches the phases, through the flaws of the patterns.
_INTO_PHASES = 0.05
#: The share by which a source's stated nearness may be off, and by which that of a grid of points may be at most.
_STATED_NEARNESS, _GRID_NEARNESS = 0.1, 2 * STATED_RANGE
#: In nepers and radians: the error below which nothing is trusted, and one that leaves a band without any say.
_FLOOR, _UNHEARD = 2e-4, 70.0
#: By how much a gain may change over an octave near 0 Hz, beside the near field.
_STEEP = 0.1
#: The scatter of gains that are not pooled, from band to band.
_UNPOOLED = 0.2


@dataclass(frozen=True, eq=False)
class State:
    """The point at which the model is linearised."""

    #: Log gains beyond the gross ones, with all that passes for them, (K, Q).
    logs: Array
    #: Each look's direction (N, 3), and one over its distance (N).
    directions: Array
    nearness: Array
    #: The variance (N, K) that is added where a look fits far worse than the others.
    outliers: Array


@dataclass(frozen=True, eq=False)
class Model:
    """What stays the same while the state changes."""

    sensor: Sensor
    bands: Bands
    references: tuple[int, ...]
    pooling: bool
    #: Which looks have a stated direction (N), and one over their stated distances, or NaN.
    is_stated: Array
    stated_nearness: Array
    #: The coarsest of the looks' resolutions, in Hz.
    resolution: float
    #: Each look's `rivalry`, (N).
    rivalry: Array

    @cached_property
    def contrasts(self) -> Array:
        """Orthonormal columns (Q, Q - 1) without the factor that all channels share."""
        return helmert(self.sensor.count).T

    @property
    def expected_nearness(self) -> Array:
        """One over the distance at which each look is expected, (N)."""
        return np.where(np.isnan(self.stated_nearness), self.sensor.usual_nearness, self.stated_nearness)

    @cached_property
    def gain_parts(self) -> dict[int, Array]:
        """The prior covariance (2, PK, PK) of the gains for a unit of each spread."""
        centres, top = self.bands.centres, self.bands.frequencies[-1]
        is_free = ~np.isin(np.arange(self.sensor.count), self.references)
        each = self.contrasts.T @ (is_free[:, None] * self.contrasts)
        is_velocity = self.sensor.is_velocity
        kind = (is_velocity if is_free[is_velocity].all() else ~is_velocity & is_free) @ self.contrasts
        ones, nothing = np.ones((len(centres),) * 2), np.zeros((len(centres),) * 2)
        smooth, detailed = self._matern(_SMOOTH), self._matern(_DETAILED)
        corner = 1 / (_CORNER + 1j * centres)
        own = {
            'level': (ones, nothing),
            'slope': (_square(centres / top - 0.5), nothing),
            'phase': (nothing, ones),
            'delay': (nothing, _square(2 * np.pi * centres)),
            'curve': (smooth, smooth),
            'detail': (detailed, detailed),
            'corner': (_square(corner.real), _square(corner.imag)),
        }
        between = {'offset': (ones, nothing), 'response': (smooth + ones, smooth + ones)}
        return {INDEX[name]: _spread_over(each, pair) for name, pair in own.items()} | {
            INDEX[name]: _spread_over(_square(kind), pair) for name, pair in between.items()
        }

    @cached_property
    def fixed_gains(self) -> Array:
        """The part of the gains' prior that has no spread to choose."""
        is_free = ~np.isin(np.arange(self.sensor.count), self.references)
        size = 0.0 if self.pooling else _UNPOOLED**2
        kernel = size * (np.eye(len(self.bands.centres)) + 1)
        return _spread_over(self.contrasts.T @ (is_free[:, None] * self.contrasts), (kernel, kernel))

    def gain_prior(self, variances: Array) -> Array:
        """Return the prior covariance of the gains alone, for the spreads' variances (S)."""
        return self.fixed_gains + sum(variances[index] * part for index, part in self.gain_parts.items())

    def nearness_slopes(self, nearness: Array) -> Array:
        """Return the derivative of ``log(1 + 1 / jkr)`` by 1 / r, (N, K)."""
        return 1 / (nearness[:, None] + 1j * self.sensor.wavenumbers(self.bands.centres))

    @property
    def nearness_spreads(self) -> tuple[Array, float]:
        """The width of each look's own nearness (N), and of that common to all, for a unit of their spread."""
        usual = self.sensor.usual_nearness * (1 if self.sensor.manifold.far_field else _GRID_NEARNESS)
        is_open = np.isnan(self.stated_nearness)
        own = np.where(is_open, CURVATURE.usual * usual, _STATED_NEARNESS * self.expected_nearness)
        return own, float(usual * is_open.mean())

    def common_nearness(self, state: State) -> Array:
        """Return what a unit of the nearness common to all looks adds to the complex curves, (PK)."""
        slopes = self.nearness_slopes(state.nearness.mean(keepdims=True))[0]
        return np.kron(self.sensor.is_velocity @ self.contrasts, slopes)

    def rows(self, state: State, found: Dominant) -> Rows:
        """Return the regression for the vectors that are `found` with the state's gains and near field removed."""
        sensor, count = self.sensor, len(self.bands.centres)
        ideal, across = sensor.pattern(state.directions), sensor.across(state.directions)
        # As long as the ideal pattern, and in phase with it.
        scale = np.exp(-1j * np.angle(found.vectors @ ideal[..., None])) * np.linalg.norm(ideal, axis=1)[:, None, None]
        vectors = found.vectors * scale
        # The slopes hold the ideal pattern and not the measured one, or a larger gain would pay by shrinking the flaws.
        # Nor do they hold the background's effect, which would take unequal noise for unequal gains.
        slopes = np.einsum('nqj,nq,qc->njc', across, ideal, self.contrasts)[:, :, None]
        left, curves = (vectors @ across).swapaxes(1, 2), state.logs @ self.contrasts
        values = left + (slopes * curves).sum(axis=3)
        values = np.array([values.real, values.imag])
        radial = self.radial(state)
        near = radial[..., None] * self.nearness_slopes(state.nearness)[:, None]
        values[1] += near.imag * (state.nearness - self.expected_nearness)[:, None, None]

        is_heard = found.averages > 0
        is_turn = np.arange(sensor.count - 1) < sensor.rank - 1
        own = _diagonal(np.where(is_heard, _FLOOR**2 + state.outliers, _UNHEARD**2))[:, None]
        own = own + _levels_only(FREE**2 * np.outer(~self.is_stated, is_turn)[..., None, None] * np.ones(count))
        own_parts, shared_parts = self._flaws(state, found)
        own_parts['aim'] = _levels_only(np.outer(self.is_stated, is_turn)[..., None, None] * np.ones(count))
        own_spread, common_spread = self.nearness_spreads
        near, common = near * own_spread[:, None, None], self.common_nearness(state) * common_spread
        own_parts['nearness'] = np.array([_square(near.real), _square(near.imag)])
        shared_parts['nearness'] = np.array([_square(common.real), _square(common.imag)])
        smear = self._smear()
        own = own + _diagonal(smear**2)
        shared = self.fixed_gains + self._of_velocity(_diagonal(smear**2))
        lost, doubt, common_doubt = self._losses(found)
        values[0] += (radial * lost[:, None])[..., None]
        own = own + _levels_only((radial * doubt[:, None])[..., None, None] ** 2 * np.ones(count))
        shared = shared + _levels_only(self._of_velocity(np.full((count, count), common_doubt**2)))
        if sensor.rank < 3:
            shared_parts['elevation'] = _levels_only(self._of_velocity(np.ones((count, count))))
            own_parts['elevation'] = _levels_only(radial[..., None, None] ** 2 * np.ones(count))
            shared = shared + max(_COMMON_ELEVATION, sensor.usual_unseen_share) ** 2 * shared_parts['elevation']

        def flat(part: Array) -> Array:
            return np.broadcast_to(part, (*values.shape, count)).reshape(2, -1, count, count)

        return Rows(
            (values * is_heard[:, None]).reshape(2, -1, count),
            np.array([slopes * is_heard[:, None, :, None]] * 2).reshape(2, -1, count, sensor.count - 1),
            flat(own),
            shared,
            {INDEX[name]: flat(part) for name, part in own_parts.items()},
            self.gain_parts | {INDEX[name]: part for name, part in shared_parts.items()},
        )

    def radial(self, state: State) -> Array:
        """Return what a change of all velocity against the pressure adds to each look's components, (N, Q - 1)."""
        velocity = self.sensor.pattern(state.directions) * self.sensor.is_velocity
        return np.einsum('nq,nqj->nj', velocity, self.sensor.across(state.directions))

    @cached_property
    def pattern_kernels(self) -> dict[str, Array]:
        """The covariance between the bands (K, K) of each kind of flaw of a pattern."""
        centres, wavy = self.bands.centres, self._matern(_WAVY)
        lasting = _LASTING + (1 - _LASTING) * self._matern(_SMOOTH)
        return {
            'constant': np.ones_like(lasting),
            'flat': lasting,
            'linear': _square(centres / GROWN),
            'growing': _square(centres / GROWN) * lasting,
            'wavy': _square(centres / GROWN) * wavy,
            'aliased': _square((centres / ALIASED) ** 3) * wavy,
            'falling': _square(FALLEN / np.hypot(centres, _LEVELS_OFF)) * (wavy + lasting) / 2,
        }

    def _flaws(self, state: State, found: Dominant) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the covariances of the flaws: in each row, and in what passes for gains."""
        sensor, count = self.sensor, len(self.bands.centres)
        own = dict(self.pattern_kernels)
        common = self.contrasts.T * self._common_shares(state) @ self.contrasts
        shared = {name: _spread_over(common, (one, one)) for name, one in self.pattern_kernels.items()}

        # An eigenvector's variance is λ₁ λ₂ / (λ₁ - λ₂)² over the averages. Echoes that stay coherent in a bin average
        # out over the bins alone.
        is_heard = found.averages > 0
        background = found.impurity * is_heard / sensor.count
        own['sampling'] = _diagonal(ratio(background * (1 + background), found.averages))[:, None]
        own['ripple'] = _diagonal(ratio(background * (1 + background), found.bins))[:, None]
        own['rough'] = np.eye(count)
        # A gain that changes during the recording spoils the levels alone.
        own['unsteady'] = _levels_only(np.ones((1, 1, count, count)))
        mixture = _square(found.anisotropy * is_heard) * (self.pattern_kernels['flat'] + _NEW_IN_EACH * np.eye(count))
        own['mixture'] = np.array([mixture, mixture * _INTO_PHASES])[:, :, None]
        return own, shared

    def _losses(self, found: Dominant) -> tuple[Array, Array, float]:
        """Return the share of its velocity (N) that a look lacks, its error (N), and the error common to all looks.

        Other sound never adds to the velocity, so its effect does not cancel between the looks. It is taken as the same
        in all bands: if it followed their noisy impurities, the fit would tell it from a gain by that noise alone.
        """
        weights = (found.averages > 0) / (found.impurity + _PURE) ** 2
        totals = weights.sum(axis=1)
        impurity, anisotropy = (ratio(np.vecdot(weights, part), totals) for part in (found.impurity, found.anisotropy))
        lost = (_LOSS if self.sensor.rank == 3 else _LOSS_IN_A_PLANE) * anisotropy
        overlap = _OVERLAP * (self.rivalry - _IN_TURN).clip(0)
        doubt = np.hypot(_LOSS_SCATTER * lost, overlap * impurity)
        return lost, doubt, float(ratio(totals @ doubt, totals.sum()))

    def _common_shares(self, state: State) -> Array:
        """Return the variance (Q) that a flaw's correlation κ between the looks adds to a gain, over the flaw's own.

        A gain takes up ``Σ aₙ eₙ / Σ aₙ²``, so that is ``Σ aₙ aₘ κₙₘ / (Σ aₙ²)²`` over different looks. κ has the
        harmonics of order 0 to 2, less the ideal pattern. Looks from all around cancel them, but not from one side.
        """
        ideal, cosines = self.sensor.pattern(state.directions).T, state.directions @ state.directions.T
        products, rank = _square(ideal), max(self.sensor.rank, 2)
        correlation = (1 + cosines + (rank * cosines**2 - 1) / (rank - 1) - products) / 3
        heard = (ideal**2).mean(axis=1) + _SELDOM
        pairs = (products * correlation * (1 - np.eye(len(cosines)))).mean(axis=(1, 2))
        return pairs.clip(0) / heard**2 + _COMMON / heard

    def _smear(self) -> Array:
        """Return the error (K) of bins that are wide for their frequency, whose sound is centred elsewhere.

        On a sloping spectrum the centre moves by about ``Δf² / f``, so the error is ``(Δf / f)²`` times the change
        of the log gain and the near field with log f.
        """
        centres = self.bands.centres
        steepness = _STEEP + self.sensor.usual_nearness / self.sensor.wavenumbers(centres)
        return steepness * np.minimum((self.resolution / centres) ** 2, 1)

    def _of_velocity(self, kernel: Array) -> Array:
        return np.kron(_square(self.sensor.is_velocity @ self.contrasts), kernel)

    def _matern(self, length: float) -> Array:
        """Return the Matérn 5/2 correlation between the bands, over the square root of frequency.

        That is ``(1 + d + d² / 3) exp(-d)``, with d their distance in lengths times √5.
        """
        axis = np.sqrt(self.bands.centres / max(self.bands.frequencies[-1], GROWN))
        distances = np.sqrt(5) * np.abs(axis[:, None] - axis) / length
        return (1 + distances + distances**2 / 3) * np.exp(-distances)


def _square(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def _diagonal(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


def _levels_only(kernel: Array) -> Array:
    return np.array([kernel, np.zeros_like(kernel)])


def _spread_over(channels: Array, kernels: tuple[Array, Array]) -> Array:
    return np.array([np.kron(channels, kernel) for kernel in kernels])
