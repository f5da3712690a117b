"""A linear Gaussian model whose priors' widths come from the data (empirical Bayes; MacKay 1992).

The log-likelihood is ``sᵀx - xᵀHx / 2``. Each unknown has the prior ``N(0, (scale · σ)²)``, where σ is common to its
component, and has a log-normal prior itself. The unknowns fall into blocks that share nothing but a few global ones,
so the cost grows only linearly with the number of blocks.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.special import fdtri, stdtrit

from ..arrays import Array, applied_to, ratio, robust_variance
from ..batches import in_threads, slices

#: The component of an unknown whose prior is just its scale.
FIXED = -1
#: The search for the spreads ends when a step promises less than this in log-evidence.
_TOLERANCE = 0.1
_MOST_STEPS, _OUTLIER_ROUNDS = 25, 2
#: In standard deviations: the point at which `raised` matches the tails, passed once in a thousand.
_FAR_TAIL = 3.3
#: The share of the runs in which most levels, or most phases, may be outside their bars: one in a hundred for both.
_ALL_OUTSIDE = 0.005
#: The data say nothing of an unknown whose prior variance they reduce by less than this share.
_UNDETERMINED = 1e-3
#: A log spread moves by at most this much in a step, and tries this share of a step that fails.
_LONGEST_STEP, _SHORTER = 1.5, 0.3
#: A falling spread is damped by only this share, since overshooting downwards is soon put right.
_FALLING = 0.2
#: Fewer unknowns than this show no spread that one of them could stand out of.
_SMALLEST_FAMILY = 4
#: Degrees of freedom from which Fisher's F is a χ².
_COUNTLESS = 1e9


@dataclass(frozen=True, eq=False)
class Likelihood:
    """H and s for B blocks of n local unknowns, and G global ones."""

    #: (B, n, n), (B, n, G) and (G, G).
    local: Array
    coupling: Array
    shared: Array
    #: (B, n) and (G).
    local_score: Array
    shared_score: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """The widths of all unknowns, the blocks' first."""

    #: Each unknown's scale and component, (B·n + G).
    scales: Array
    components: Array
    #: Mean (C) and precision (C, C) of the components' log σ.
    centres: Array
    precision: Array

    @cached_property
    def members(self) -> Array:
        """1 where an unknown belongs to a component, (B·n + G, C)."""
        return (self.components[:, None] == np.arange(len(self.centres))).astype(float)

    def deviations(self, logs: Array) -> Array:
        """Return each unknown's standard deviation, given the components' log σ."""
        return self.scales * np.exp(np.append(logs, 0)[self.components])


class Posterior:
    """The distribution of the unknowns for given spreads.

    In units of their priors its precision is ``I + D H D``. Its covariance is ``ownᵀ own`` within each block, plus
    ``loadings loadingsᵀ`` from the global unknowns.
    """

    def __init__(self, likelihood: Likelihood, prior: Prior, logs: Array) -> None:
        self.prior, self.logs, self.deviations = prior, logs.copy(), prior.deviations(logs)
        shape, split = likelihood.local_score.shape, likelihood.local_score.size
        local, shared = self.deviations[:split].reshape(shape), self.deviations[split:]
        self.own, self.loadings = np.empty(likelihood.local.shape), np.empty((len(self.deviations), len(shared)))
        self._parts = slices(shape[0], likelihood.coupling[0].size)
        coupling, loadings = np.empty(likelihood.coupling.shape), self.loadings[:split].reshape(*shape, -1)

        def eliminate(part: slice) -> tuple[Array, float]:
            self.own[part], volume = _inverse_roots(likelihood.local[part] * local[part, :, None] * local[part, None])
            np.matmul(self.own[part] * local[part, None], likelihood.coupling[part], out=coupling[part])
            flat = _stacked(coupling[part])
            return flat.T @ flat, volume

        def follow(part: slice) -> None:
            moved = _stacked(self.own[part].swapaxes(1, 2) @ coupling[part])
            np.matmul(moved, -shared[:, None] * roots[0].T, out=_stacked(loadings[part]))

        absorbed, own_volume = map(sum, zip(*in_threads(eliminate, self._parts), strict=True))
        roots, shared_volume = _inverse_roots(((likelihood.shared - absorbed) * np.outer(shared, shared))[None])
        in_threads(follow, self._parts)
        self.loadings[split:] = roots[0].T
        pull = self.own @ (likelihood.local_score * local)[..., None]
        shared_pull = roots[0] @ ((likelihood.shared_score - pull.ravel() @ _stacked(coupling)) * shared)
        self.standardised = self.loadings @ shared_pull
        self.standardised[:split] += (self.own.swapaxes(1, 2) @ pull).ravel()
        self._volume = own_volume + shared_volume
        self.likelihood = likelihood

    @property
    def mean(self) -> Array:
        """The expected value of each unknown."""
        return self.standardised * self.deviations

    @cached_property
    def determined(self) -> Array:
        """The share of each unknown's prior variance that the data remove."""
        own = np.einsum('bij,bij->bj', self.own, self.own).ravel()
        return 1 - np.append(own, np.zeros(self.loadings.shape[1])) - np.vecdot(self.loadings, self.loadings)

    @property
    def variances(self) -> Array:
        """The variance of each unknown."""
        return (1 - self.determined).clip(0) * self.deviations**2

    def gain_over(self, other: 'Posterior') -> float:
        """Return how much likelier these spreads are than the other's, as a logarithm.

        Both evidences are huge numbers, so the difference is taken in the unknowns instead.
        """
        shape, split = self.likelihood.local_score.shape, self.likelihood.local_score.size
        step, middle = self.mean - other.mean, (self.mean + other.mean) / 2
        local, shared, terms = middle[:split].reshape(shape), middle[split:], self.likelihood
        local_slope = terms.local_score - applied_to(terms.local, local) - terms.coupling @ shared
        shared_slope = terms.shared_score - np.tensordot(local, terms.coupling, 2) - terms.shared @ shared
        return float(step @ np.append(local_slope, shared_slope) - self._penalty() + other._penalty())

    def _penalty(self) -> float:
        unusual = self.logs - self.prior.centres
        return float(
            self._volume + (self.standardised @ self.standardised + unusual @ self.prior.precision @ unusual) / 2
        )

    @property
    def slope(self) -> Array:
        """Of the log-posterior of the log spreads: ``Σ (x² - determined)`` over each component, and its prior's."""
        pull = self.prior.precision @ (self.logs - self.prior.centres)
        return (self.standardised**2 - self.determined) @ self.prior.members - pull

    @cached_property
    def curvature(self) -> Array:
        """Its Fisher matrix: ``2 Σ (I - covariance)²`` over each pair of components, within the blocks."""
        (blocks, size), split = self.likelihood.local_score.shape, self.likelihood.local_score.size
        local, shared = self.loadings[:split].reshape(blocks, size, -1), self.loadings[split:]
        inner, outer = self.prior.members[:split].reshape(blocks, size, -1), self.prior.members[split:]

        def of_blocks(part: slice) -> Array:
            own, members = self.own[part], inner[part]
            within = (np.eye(size) - own.swapaxes(1, 2) @ own - local[part] @ local[part].swapaxes(1, 2)) ** 2
            # This only steers the steps, so its largest product may be in single precision.
            covariance = _stacked(local[part]).astype(np.float32) @ shared.T.astype(np.float32)
            crossed = _stacked(members).T.astype(np.float32) @ np.square(covariance, out=covariance) @ outer
            return _stacked(members).T @ _stacked(within @ members) + crossed + crossed.T

        total = np.sum(in_threads(of_blocks, self._parts), axis=0)
        total += outer.T @ (np.eye(len(shared)) - shared @ shared.T) ** 2 @ outer
        values, vectors = np.linalg.eigh(2 * total)
        return (vectors * values.clip(0)) @ vectors.T + self.prior.precision

    def shifted(self, step: Array) -> 'Posterior':
        """Return this posterior with its mean moved by a step in units of the priors."""
        moved = copy.copy(self)
        moved.standardised = self.standardised + step
        return moved

    def with_spreads(self, logs: Array) -> 'Posterior':
        """Return the posterior for other log spreads."""
        return Posterior(self.likelihood, self.prior, logs)


def most_probable(likelihood: Likelihood, prior: Prior, logs: Array) -> Posterior:
    """Climb from the given log spreads to the most probable ones, by Fisher scoring."""
    posterior = Posterior(likelihood, prior, logs)
    for _ in range(_MOST_STEPS):
        slope = posterior.slope
        # Far below its optimum a spread has a steep slope and no curvature yet. This limits its step to about one.
        step = np.linalg.solve(posterior.curvature + np.diag(np.abs(slope) * np.where(slope > 0, 1, _FALLING)), slope)
        if step @ slope < 2 * _TOLERANCE:
            break
        for share in (1, _SHORTER):
            trial = posterior.with_spreads(posterior.logs + share * step.clip(-_LONGEST_STEP, _LONGEST_STEP))
            if trial.gain_over(posterior) > 0:
                break
        else:
            break
        posterior = trial
    return posterior


def with_outliers(posterior: Posterior, families: list[Array], rate: float) -> Posterior:
    """Give an unknown that is far from the rest of its family a prior of its own, so that it neither shrinks nor pulls.

    Each of the `families` lists unknowns with one prior. By Student's t, chance gives one outlier in `rate` of them.
    """
    plain = posterior.prior
    for _ in range(_OUTLIER_ROUNDS):
        scales, components = plain.scales.copy(), plain.components.copy()
        determined = posterior.determined.clip(_UNDETERMINED, 1)
        # What the data and the priors of all the others say of each unknown, and the variance of that.
        said, noise = posterior.mean / determined, posterior.deviations**2 * (1 - determined) / determined
        for family in families:
            family = family[(determined[family] > _UNDETERMINED) & (plain.components[family] != FIXED)]
            if len(family) < _SMALLEST_FAMILY:
                continue
            values = said[family] - np.median(said[family])
            limit = stdtrit(len(family) - 2, rate / 2 / len(family)) ** 2
            far = family[values**2 > limit * np.maximum(robust_variance(values), noise[family])]
            scales[far], components[far] = np.abs(said[far]), FIXED
        if np.array_equal(components, posterior.prior.components):
            break
        prior = replace(plain, scales=scales, components=components)
        posterior = most_probable(posterior.likelihood, prior, posterior.logs)
    return posterior


def raised(posterior: Posterior, most: float) -> Array:
    """Return log spreads so much higher that normal errors reach as far as Student's, but `most` deviations at most.

    A spread from n degrees of freedom has the log variance ``v = 1 / 2n``, and ``log(t / z) ≈ (z² + 1) v / 2``.
    """
    variance = np.diag(np.linalg.inv(posterior.curvature))
    return posterior.logs + np.minimum((_FAR_TAIL**2 + 1) / 2 * variance, most * np.sqrt(variance))


def joint_reach(loadings: Array, variances: Array, known_from: float = _COUNTLESS) -> float:
    """Return the factor on error bars with which two of them hold the RMS error of all channels but for `_ALL_OUTSIDE`.

    The errors have the covariance ``C = L Lᵀ + diag(v)``. Their squares add up to about a χ² whose degrees of
    freedom are ``tr(C)² / tr(C²)`` (Satterthwaite 1946). The factor is 1.4 for one pattern, and 1 from four on.
    If C is itself `known_from` only so many values, that χ² becomes Fisher's F.
    """
    shared = (loadings**2).sum(axis=1)
    squares = ((loadings.T @ loadings) ** 2).sum() + variances @ (2 * shared + variances)
    freedom = max(float(ratio((shared + variances).sum() ** 2, squares)), 1)
    return max(float(np.sqrt(fdtri(freedom, known_from, 1 - _ALL_OUTSIDE))) / 2, 1)


def _stacked(blocks: Array) -> Array:
    """Return (B, n, m) blocks below each other, (B·n, m)."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], -1)


def _inverse_roots(matrices: Array) -> tuple[Array, float]:
    """Return the inverse Cholesky factors of ``I + matrices``, and half the log-determinant of all."""
    size = matrices.shape[1]
    # Rounding can leave the information of nearly exact data slightly indefinite.
    matrices = matrices * (1 + 1e-12 * np.eye(size)) + np.eye(size)
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors / np.sqrt(values.clip(1))[:, None]).swapaxes(1, 2), float(np.log(values.clip(1)).sum() / 2)
    inverses = np.array([lapack.dtrtri(factor.T)[0].T for factor in factors])
    return inverses, float(np.log(np.einsum('bii->bi', factors)).sum())
