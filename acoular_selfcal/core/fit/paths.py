"""What a take says of each path from a source to a channel: its level, its phase and its time of arrival.

A path's transfer function may differ from the model's by a factor ``exp(d)``. Over frequency, d is a line in level and
a line in phase. Errors of the sensors, of the geometry and of the sound field all act through these four numbers.
For vector sensors, d is added instead, in units of the pressure; see `patterns`.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, adjoint, diagonals, power, ratio
from ..batches import map_bins
from ..likelihood.assessment import Batch
from ..likelihood.lines import COEFFICIENTS, line_shapes
from ..model.covariance import Model
from ..model.information import LEAST_SHARED
from ..model.powers import square_roots
from .state import Fit

#: With this many channels for each source and for the common factor, their coupling is below a sixth.
_CHANNELS_PER_SOURCE = 6
#: The cost of coupled channels grows with the cube of their paths. So many take about a second.
_MOST_COUPLED_PATHS = 200


class Paths(NamedTuple):
    """The quadratic model of one take's log-likelihood in the lines of its paths, ordered (Q, 4, S).

    Small arrays form one block. In large ones, each channel is nearly independent of the others, and is a block.
    """

    #: (B, n, n) and (B, n).
    information: Array
    score: Array
    #: The number S of sources, or 1 for an extended source, whose points share their paths.
    sources: int

    @property
    def noise(self) -> Array:
        """The typical standard error (4, S) of each coefficient of a source's paths; at most one radian or neper."""
        blocks, members = len(self.score), self.score.shape[1] // COEFFICIENTS // self.sources
        information = self.information.reshape(blocks, *(members, COEFFICIENTS, self.sources) * 2)
        own = np.einsum('bmksmls->skl', information) / (blocks * members)
        return np.sqrt(np.einsum('skk->ks', np.linalg.inv(own + np.eye(COEFFICIENTS))))


def measure_paths(fit: Fit, index: int, weights: Array) -> Paths:
    """Return score and Fisher matrix of one take, whose bins are worth `weights` (F) averages."""
    band, scene, size = fit.bands[index], fit.scenes[index], fit.logs.shape[1]
    extended, shapes = fit.is_extended(index), line_shapes(fit.ramp)
    coupled = _are_coupled(fit)
    shapes = (shapes.real + shapes.imag).reshape(-1, 2, 2)

    def work(rows: Array) -> tuple[Array, Array]:
        batch = Batch(band, rows, scene, fit.logs, fit.slowness)
        model = batch.model(fit.fields[index][rows])
        units = batch.factors[0] * batch.pressures if fit.has_patterns else model.steering
        residuals = model.residuals - _mixing(model, model.residuals) if scene.correlated else model.residuals
        pulls = 2 * (residuals @ model.field.powers)
        # What is common to all channels is the source's power, whose score is left over from a bound or a last step.
        common = model.steering * model.inverse_diagonal[..., None]
        along, norm = ((model.steering.conj() * part).sum(axis=1) for part in (pulls, common))
        pulls = (pulls - common * ratio(along, norm.real)[:, None]) * units.conj()
        pulls = pulls.sum(axis=2, keepdims=True) if extended else pulls
        weighted = shapes[rows] * weights[rows, None, None]
        score = np.einsum('fkl,kfqn->qkln', weighted, np.array([pulls.real, pulls.imag]))
        if coupled:
            fisher = _coupled(model, units, band.tied_noise, scene.correlated, extended)
        else:
            fisher = _uncoupled(model, units, extended)
        # (level or phase, the same) × (constant or slope, the same) × (B, m, S, m, S)
        summed = np.array(
            [
                [np.tensordot(weighted[:, a, :, None] * shapes[rows, b, None], fisher[a][b], (0, 0)) for b in (0, 1)]
                for a in (0, 1)
            ]
        )
        return summed.transpose(4, 5, 0, 2, 6, 7, 1, 3, 8)[None], score[None]

    entries = (size * scene.count) ** 2 * 2 if coupled else size**2
    information, score = (part.sum(axis=0) for part in map_bins(work, np.flatnonzero(weights > 0), entries))
    blocks = len(information)
    length = score.size // blocks
    return Paths(information.reshape(blocks, length, length), score.reshape(blocks, length), score.shape[-1])


def _are_coupled(fit: Fit) -> bool:
    """Whether the sources take up so much of the array's freedom that its channels are far from independent.

    Channels that are close together hear alike. At mid-band they count as ``tr(Γ)² / tr(Γ²)`` of a diffuse field's Γ.
    """
    band, counts = fit.bands[0], [scene.count for scene in fit.scenes]
    manifold = band.problem.manifold
    if not fit.is_broadband or manifold.sensors.has_velocity:
        return band.small
    if not band.small and manifold.sensors.count * sum(counts) > _MOST_COUPLED_PATHS:
        return False
    coherence = manifold.coherence(np.median(band.problem.frequencies, keepdims=True))
    return bool(diagonals(coherence).sum() ** 2 / power(coherence).sum() < _CHANNELS_PER_SOURCE * (max(counts) + 1))


def _terms(model: Model) -> tuple[Array, Array]:
    """Return ``W V`` and ``Vᴴ W V`` for ``V = A P``, the partner of every change of the steering vectors."""
    powers = model.field.powers
    return model.filters @ powers, powers @ model.overlap @ powers


def _mixing(model: Model, vectors: Array) -> Array:
    """Return the part of (F, Q, M) vectors that another correlation of the sources would explain."""
    ridge = 1e-9 * diagonals(model.overlap).max(axis=1)[:, None, None] * np.eye(model.overlap.shape[1])
    return model.filters @ np.linalg.solve(model.overlap + ridge, adjoint(model.steering) @ vectors)


def _coupled(model: Model, units: Array, tied_noise: bool, correlated: bool, summed: bool) -> list[list[Array]]:
    """Return the Fisher matrices (F, 1, Q, S, Q, S) between levels and phases, with powers and noise profiled out.

    For ``dM = U Vᴴ + V Uᴴ`` and ``U = units ∘ d``, the information is ``2 Re tr(Uᴴ W U Vᴴ W V + (Vᴴ W U)²)``.
    """
    steering, inverse, (filtered, signal) = model.steering, model.inverse, _terms(model)
    bins, size, count = steering.shape
    if correlated:
        inverse = inverse - _mixing(model, inverse)
    # The coupling to the powers and to the noise, (F, Q, N, nuisances), and their own information.
    leading, trailing = (inverse @ steering).conj(), model.field.powers @ model.overlap
    own = power(model.overlap)
    if not tied_noise:
        leading, trailing = (
            np.concatenate([leading, inverse.conj()], 2),
            np.concatenate([trailing, adjoint(filtered)], 2),
        )
        crossed = power(model.filters)
        own = np.block([[own, crossed.swapaxes(1, 2)], [crossed, power(model.inverse)]])
    scale = np.sqrt(ratio(1.0, np.einsum('fii->fi', own)))
    root = np.linalg.inv(square_roots(own * scale[:, :, None] * scale[:, None]))
    if summed:
        through = steering @ adjoint(filtered)
        plain, twisted = inverse * (steering @ signal @ adjoint(steering)).conj(), through * through.swapaxes(1, 2)
        coupling, count = 2 * leading * (steering @ trailing), 1
    else:
        plain = (units.conj()[..., None] * inverse[:, :, None])[..., None] * (
            units[:, None, None] * signal.conj()[:, None, :, None]
        )
        through = units[..., None, None] * filtered.conj().swapaxes(1, 2)[:, None, :, :, None]
        twisted = through * through.transpose(0, 3, 4, 1, 2)
        coupling = 2 * units[..., None] * leading[:, :, None] * trailing[:, None]
    plain, twisted = (part.reshape(bins, size * count, -1) for part in (plain, twisted * (not correlated)))
    coupling = coupling.reshape(bins, size * count, -1) @ (root * scale[:, None]).swapaxes(1, 2)
    level, phase = np.ascontiguousarray(coupling.real), -coupling.imag
    mixed = -2 * (plain.imag + twisted.imag) - level @ phase.swapaxes(1, 2)
    parts = [
        [2 * (plain.real + twisted.real) - level @ level.swapaxes(1, 2), mixed],
        [mixed.swapaxes(1, 2), 2 * (plain.real - twisted.real) - phase @ phase.swapaxes(1, 2)],
    ]
    return [[part.reshape(bins, 1, size, count, size, count) for part in row] for row in parts]


def _uncoupled(model: Model, units: Array, summed: bool) -> list[list[Array]]:
    """Return the blocks (F, Q, 1, S, 1, S) of the same matrices that lie within one channel."""
    steering, (filtered, signal) = model.steering, _terms(model)
    shared = model.inverse_diagonal * np.vecdot(steering, steering @ signal).real
    # What a channel shares with itself alone could just as well be its noise.
    alone = np.vecdot(steering, filtered).real ** 2
    useful = 2 * np.maximum(1 - ratio(alone, shared), LEAST_SHARED)
    if summed:
        plain = (useful * shared)[..., None, None].astype(complex)
    else:
        weighted = (useful * model.inverse_diagonal)[..., None] * units.conj()
        plain = weighted[..., None] * units[:, :, None] * signal.conj()[:, None]
    plain = plain[:, :, None, :, None]
    return [[plain.real, -plain.imag], [plain.imag, plain.real]]
