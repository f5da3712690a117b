"""The model ``M = G (A P Aᴴ + d Γ) Gᴴ + diag(σ)`` of a stack of bins, set against the measured R.

With ``W = M⁻¹``, every score of the likelihood is a product with ``E = W R W - W``. Without a diffuse field M is
diagonal plus low rank, and nothing costs more than channels² per source.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..._support.lazy import lazy
from ..arrays import Array, adjoint, diagonals, row_products

#: Beyond so many channels, one matrix takes longer to invert than Python takes to call LAPACK for it.
_WORTH_A_LOOP = 24


@dataclass(frozen=True, eq=False)
class Field:
    """The powers in each bin."""

    #: The sources' cross-spectra (F, N, N), the diffuse power (F), and the noise after the gains (F, Q).
    powers: Array
    diffuse: Array
    noise: Array

    def __getitem__(self, bins: Array) -> 'Field':
        return Field(self.powers[bins], self.diffuse[bins], self.noise[bins])

    def __setitem__(self, bins: Array, field: 'Field') -> None:
        self.powers[bins], self.diffuse[bins], self.noise[bins] = field.powers, field.diffuse, field.noise

    def with_sources(self, kept: Array, added: int = 0) -> 'Field':
        """Return the field of the kept sources, and of new ones that are silent so far."""
        powers = self.powers[:, kept][:, :, kept]
        return Field(np.pad(powers, ((0, 0), (0, added), (0, added))), self.diffuse, self.noise)


class Model:
    """A model in which W is formed in full.

    `parts` (K, F, Q, N) holds the steering vectors times the gains: the sources' main part first, then what the
    window spreads. `coherence` includes the gains too, and is None without a diffuse field.
    """

    def __init__(self, csm: Array, parts: Array, coherence: Array | None, field: Field) -> None:
        self.csm, self.parts, self.coherence, self.field = csm, parts, coherence, field
        self.steering = parts[0]
        self.size = csm.shape[1]

    @lazy
    def columns(self) -> Array:
        """All parts side by side, (F, Q, K·N)."""
        return np.concatenate(list(self.parts), axis=2)

    @lazy
    def matrix(self) -> Array:
        """M."""
        matrix = np.concatenate(list(self.parts @ self.field.powers), axis=2) @ adjoint(self.columns)
        if self.coherence is not None:
            matrix += self.field.diffuse[:, None, None] * self.coherence
        matrix.reshape(len(matrix), -1)[:, :: self.size + 1] += self.field.noise
        return matrix

    @lazy
    def inverse(self) -> Array:
        """W."""
        return self._inverted[0]

    @lazy
    def _inverted(self) -> tuple[Array, Array]:
        return _inverse_and_log_determinant(self.matrix)

    @lazy
    def quotient(self) -> Array:
        """``W R``."""
        return self.inverse @ self.csm

    @lazy
    def inverse_diagonal(self) -> Array:
        """The diagonal of W."""
        return diagonals(self.inverse)

    def solve(self, vectors: Array) -> Array:
        """Return ``W @ vectors``."""
        return self.inverse @ vectors

    @lazy
    def filters(self) -> Array:
        """``W A``, (F, Q, N)."""
        return self.solve(self.steering)

    @lazy
    def overlap(self) -> Array:
        """``Aᴴ W A``, (F, N, N)."""
        return adjoint(self.steering) @ self.filters

    @lazy
    def residuals(self) -> Array:
        """``E A``, (F, Q, N)."""
        return self.quotient @ self.filters - self.filters

    @lazy
    def excess(self) -> Array:
        """E."""
        return self.quotient @ self.inverse - self.inverse

    @lazy
    def excess_diagonal(self) -> Array:
        """The diagonal of E."""
        return row_products(self.quotient, self.inverse).real - self.inverse_diagonal

    def cost(self) -> Array:
        """Return the negative log-likelihood per average, (F)."""
        return self._inverted[1] + diagonals(self.quotient).sum(axis=1)

    def scatter(self) -> Array:
        """Return the squared norm of the whitened residual, (F). Sampling alone gives about channels² / averages."""
        squares = np.einsum('fij,fji->f', self.quotient, self.quotient).real
        return squares - 2 * diagonals(self.quotient).sum(axis=1) + self.size


class LowRankModel(Model):
    """A model without a diffuse field, in which ``W = D⁻¹ - B C Bᴴ`` for the noise D and ``B = D⁻¹ columns``."""

    def __init__(self, csm: Array, parts: Array, field: Field) -> None:
        super().__init__(np.ascontiguousarray(csm, dtype=complex), parts, None, field)
        count = parts.shape[3]
        powers = np.zeros((len(csm), len(parts) * count, len(parts) * count), complex)
        for start in range(0, powers.shape[1], max(count, 1)):
            powers[:, start : start + count, start : start + count] = field.powers
        self._precision = 1 / field.noise
        self._scaled = self.columns * self._precision[..., None]
        self._capacitance = np.eye(powers.shape[1]) + powers @ (adjoint(self.columns) @ self._scaled)
        self._undone = np.linalg.inv(self._capacitance)
        self._core = self._undone @ powers
        self._left = self._scaled @ self._core

    @property
    def inverse_parts(self) -> tuple[Array, Array, Array]:
        """The diagonal of D⁻¹, ``B C`` and B."""
        return self._precision, self._left, self._scaled

    @lazy
    def _seen(self) -> Array:
        return self.csm @ self._scaled

    @lazy
    def _projected(self) -> Array:
        return adjoint(self._scaled) @ self._seen

    @lazy
    def inverse(self) -> Array:
        """W."""
        inverse = -self._left @ adjoint(self._scaled)
        inverse.reshape(len(inverse), -1)[:, :: self.size + 1] += self._precision
        return inverse

    @lazy
    def inverse_diagonal(self) -> Array:
        """The diagonal of W."""
        return self._precision - row_products(self._left, self._scaled).real

    def solve(self, vectors: Array) -> Array:
        """Return ``W @ vectors``."""
        return self._precision[..., None] * vectors - self._left @ (adjoint(self._scaled) @ vectors)

    @lazy
    def filters(self) -> Array:
        """``W A``, (F, Q, N)."""
        return self._scaled @ self._undone[..., : self.steering.shape[2]]

    @lazy
    def residuals(self) -> Array:
        """``E A``, (F, Q, N)."""
        return self.solve(self._seen @ self._undone[..., : self.steering.shape[2]]) - self.filters

    @lazy
    def excess(self) -> Array:
        """E."""
        return self.solve(adjoint(self.solve(self.csm))) - self.inverse

    @lazy
    def excess_diagonal(self) -> Array:
        """The diagonal of E."""
        mixed = self._left @ self._projected - 2 * self._precision[..., None] * self._seen
        return diagonals(self.csm) * self._precision**2 + row_products(mixed, self._left).real - self.inverse_diagonal

    def _trace(self) -> Array:
        return (diagonals(self.csm) * self._precision).sum(axis=1) - row_products(self._core, self._projected).real.sum(
            1
        )

    def cost(self) -> Array:
        """Return the negative log-likelihood per average, (F)."""
        return np.log(self.field.noise).sum(axis=1) + np.linalg.slogdet(self._capacitance)[1] + self._trace()

    def scatter(self) -> Array:
        """Return the squared norm of the whitened residual, (F)."""
        precision = self._precision[..., None]
        plain = (precision * (np.square(self.csm.view(float)) @ precision.repeat(2, axis=1))).sum(axis=(1, 2))
        mixed = row_products(self._seen @ self._core, precision * self._seen).real.sum(axis=1)
        inner = self._core @ self._projected
        return plain - 2 * mixed + np.einsum('fij,fji->f', inner, inner).real - 2 * self._trace() + self.size


def _inverse_and_log_determinant(matrices: Array) -> tuple[Array, Array]:
    """LAPACK's routines for positive definite matrices take half the time, once that outweighs a loop in Python."""
    size = matrices.shape[1]
    if size > _WORTH_A_LOOP:
        lower, pivots = matrices.copy(), np.empty(matrices.shape[:2])
        for matrix, own in zip(lower, pivots, strict=True):
            if lapack.zpotrf(matrix.T, overwrite_a=True)[1]:
                break
            own[:] = matrix.diagonal().real
            lapack.zpotri(matrix.T, overwrite_c=True)
        else:
            inverse = lower + adjoint(lower)
            inverse.reshape(len(inverse), -1)[:, :: size + 1] /= 2
            return inverse, 2 * np.log(pivots).sum(axis=1)
    return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
