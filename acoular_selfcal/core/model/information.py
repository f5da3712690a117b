"""Score and Fisher matrix of gains and positions in each bin, per average, with the powers profiled out.

Gains are 2Q real numbers: the log levels, then the phases.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, adjoint, ratio, row_products
from .covariance import Model
from .powers import merging

#: A channel that seems to share sound with itself alone keeps this share of its curvature, so that steps stay bounded.
LEAST_SHARED = 0.05


class Information(NamedTuple):
    """The quadratic model of the log-likelihood."""

    #: (F, 2Q, 2Q), or its diagonal (F, 2Q) where that stands for it.
    gains: Array
    #: (F, 2Q, X) and (F, X, X).
    mixed: Array
    positions: Array
    #: (F, 2Q) and (F, X).
    gain_score: Array
    position_score: Array

    def weighted(self, weights: Array) -> 'Information':
        """Return the information of as many averages in each bin."""
        return Information(*(part * weights.reshape(-1, *[1] * (part.ndim - 1)) for part in self))

    def merged(self, columns: Array) -> 'Information':
        """Return it for other position coordinates, of which the present ones are the (X, X') combinations."""
        positions = columns.T @ self.positions @ columns
        return Information(self.gains, self.mixed @ columns, positions, self.gain_score, self.position_score @ columns)


def _alike(parts: list[Information]) -> list[Information]:
    """Return the information of each take with full matrices, if any of them has those."""
    if len({part.gains.ndim for part in parts}) == 1:
        return parts
    identity = np.eye(parts[0].gains.shape[1])
    return [part._replace(gains=part.gains[..., None] * identity) if part.gains.ndim == 2 else part for part in parts]


def summed(parts: list[Information]) -> Information:
    """Return the information of several takes together."""
    return Information(*(sum(column[1:], column[0]) for column in zip(*_alike(parts), strict=True)))


def exact_information(
    model: Model, correlated: bool, slopes: Array, owners: Array, pattern: Array | None
) -> Information:
    """Return the full matrices, at a cost of channels³.

    All derivatives of M but the diffuse one have the form ``u vᴴ + v uᴴ``, which gives the Fisher matrix in three
    matrix products.
    """
    field, steering, size = model.field, model.steering, model.size
    driven = steering @ field.powers
    sound = driven @ adjoint(steering)
    if model.coherence is not None:
        sound += field.diffuse[:, None, None] * model.coherence
    identity = np.broadcast_to(np.eye(size, dtype=complex), sound.shape)
    if correlated:
        # Changes that keep the rank of P. Others would leave the positive semidefinite matrices.
        first, second = np.indices(field.powers.shape[1:]).reshape(2, -1)
        sources, partners = (
            np.concatenate([steering[..., first], 1j * steering[..., first]], axis=2),
            driven[..., np.tile(second, 2)],
        )
    else:
        sources, partners = steering, driven
    u, v = [identity, 1j * identity, slopes, identity, sources], [sound, sound, driven[..., owners], identity, partners]
    left, right = np.concatenate(u, axis=2), np.concatenate(v, axis=2)
    weighted_left, right_adjoint = model.inverse @ left, adjoint(right)
    crossed = right_adjoint @ weighted_left
    fisher = (
        crossed * crossed.swapaxes(1, 2)
        + (adjoint(left) @ weighted_left) * (right_adjoint @ model.inverse @ right).conj()
    )
    fisher = 2 * fisher.real
    score = 2 * ((model.excess @ left) * right.conj()).sum(axis=1).real
    if model.coherence is not None:
        coherence = model.coherence * (field.diffuse > 0)[:, None, None]
        sandwich = model.inverse @ coherence @ model.inverse
        fisher = np.pad(fisher, ((0, 0), (0, 1), (0, 1)))
        fisher[:, -1, :-1] = fisher[:, :-1, -1] = 2 * ((sandwich @ left) * right.conj()).sum(axis=1).real
        fisher[:, -1, -1] = row_products(sandwich, coherence).real.sum(axis=1)
        score = np.pad(score, ((0, 0), (0, 1)))

    # The powers were just fitted; what is left of their score presses on a bound, and must not move the gains. But
    # cross-powers meet no bound and settle slowly, and the gains would take a huge step in their stead.
    kept, gains = 2 * size + len(owners), 2 * size
    score[:, kept : kept + size] = 0
    if pattern is not None:
        merge = merging(pattern, kept, fisher.shape[1])
        fisher, score = merge.swapaxes(1, 2) @ fisher @ merge, (score[:, None] @ merge)[:, 0]
    scale = np.sqrt(ratio(1.0, np.einsum('fii->fi', fisher)[:, kept:]))
    nuisance = fisher[:, kept:, kept:] * scale[:, :, None] * scale[:, None] + 1e-7 * np.eye(scale.shape[1])
    coupling = fisher[:, kept:, :kept] * scale[:, :, None]
    follow = np.linalg.solve(nuisance, coupling)
    reduced = fisher[:, :kept, :kept] - coupling.swapaxes(1, 2) @ follow
    if correlated:
        score[:, :kept] -= ((score[:, kept:] * scale)[:, None] @ follow)[:, 0]
    return Information(
        reduced[:, :gains, :gains],
        reduced[:, :gains, gains:],
        reduced[:, gains:, gains:],
        score[:, :gains],
        score[:, gains:kept],
    )


def diagonal_information(model: Model, slopes: Array, owners: Array, tied_noise: bool) -> Information:
    """Return the sources' information for a large array, where each gain is nearly independent of the others.

    The score is exact, so iteration ends at the same point as with full matrices. What matters for the positions is
    the small part of their information that the gains cannot absorb, and that is worked out without the shortcut.
    """
    steering, powers = model.steering, model.field.powers
    pulls = model.residuals @ powers
    signal = powers @ model.overlap @ powers
    driven = steering @ signal
    heard = row_products(driven, steering).real
    # What a channel shares with itself alone says nothing of its phase, and of its level only if its noise is tied.
    shared, alone = model.inverse_diagonal * heard, row_products(model.filters @ powers, steering).real ** 2
    phase = np.maximum(shared - alone, LEAST_SHARED * shared)
    curvature = 2 * np.hstack([shared + alone if tied_noise else phase, phase])
    mixed = np.zeros((*curvature.shape, len(owners)))
    positions = np.zeros((len(slopes), len(owners), len(owners)))
    if len(owners):
        projector = model.inverse - model.filters @ powers @ adjoint(model.filters)
        gain_matrix = projector * (driven.conj() @ steering.swapaxes(1, 2))
        projected, partners = projector @ slopes, driven[..., owners].conj()
        coupling = partners * projected
        # How the gains would follow a moving source: exact where they can mimic it, then improved by Jacobi sweeps.
        follow = ratio(partners * slopes, heard[..., None])
        safe = ratio(model.field.noise, heard)[..., None]
        for _ in range(2):
            follow += safe * (coupling - gain_matrix @ follow)
        left = coupling - gain_matrix @ follow
        mixed = curvature[..., None] * as_real(follow)
        own = (adjoint(slopes) @ projected) * signal[:, owners][:, :, owners].conj()
        positions = 2 * (own - adjoint(coupling) @ follow - adjoint(follow) @ left).real
        positions += as_real(follow).swapaxes(1, 2) @ mixed
    return Information(
        curvature,
        mixed,
        positions,
        2 * as_real(row_products(pulls, steering)),
        2 * (slopes.conj() * pulls[..., owners]).sum(axis=1).real,
    )


def as_real(values: Array) -> Array:
    """Stack real and imaginary parts along the channels, the second axis."""
    return np.concatenate([values.real, values.imag], axis=1)


def as_complex(values: Array) -> Array:
    """Undo `as_real`."""
    real, imaginary = np.split(values, 2, axis=1)
    return real + 1j * imaginary
