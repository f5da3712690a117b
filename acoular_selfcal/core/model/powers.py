"""One scoring step on the powers of the sources, the diffuse field and the noise, with gains and positions held."""

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array, adjoint, applied_to, diagonals, power, ratio, row_products
from .covariance import Field, LowRankModel, Model

#: Beyond so many channels, bounds on the noise cost more than the rest of the step.
_FEW_CHANNELS = 32
#: A step leaves at least this share of a noise or diffuse power. At zero, the next weights would be useless.
_LEAST_LEFT = 0.05
#: No channel has less than this share of the median noise: 17 dB below it.
_QUIETEST = 0.02


def improved_field(model: Model, correlated: bool, gains: Array, loading: float, pattern: Array | None) -> Field:
    """Return powers that fit better. No channel's noise falls below `loading` times its level.

    With a `pattern` (F, Q), the noise is one multiple of it in each bin.
    """
    field, filters = model.field, model.filters
    count = filters.shape[2]
    sources = diagonals(field.powers)
    scores = adjoint(model.steering) @ model.residuals
    floor = np.maximum(_noise_floor(model, gains), loading * diagonals(model.csm))
    diffuse = field.diffuse
    if isinstance(model, LowRankModel):
        fitted = nonnegative_step(power(model.overlap), diagonals(scores), sources)
        explained = applied_to(power(filters), fitted - sources)
        noise = np.maximum(field.noise * (1 + (model.excess_diagonal - explained) / model.inverse_diagonal), floor)
    else:
        information, score = _joint_system(model, diagonals(scores))
        lower = [np.zeros_like(sources), floor] + [_LEAST_LEFT * diffuse[:, None]] * (model.coherence is not None)
        values = [sources, field.noise] + [diffuse[:, None]] * (model.coherence is not None)
        bounds = np.hstack(lower)
        if pattern is None and model.size > _FEW_CHANNELS:
            solution = np.maximum(
                bounds + _step_with_free_noise(information, score, np.hstack(values) - bounds, count, model.size),
                bounds,
            )
        elif pattern is None:
            solution = bounds + nonnegative_step(information, score, np.hstack(values) - bounds)
        else:
            merge = merging(pattern, count, information.shape[1])
            bounds[:, count : count + model.size] = np.maximum(
                loading * diagonals(model.csm), _LEAST_LEFT * field.noise
            )
            score = score + applied_to(information, np.hstack(values) - bounds)
            merged = merge.swapaxes(1, 2) @ information @ merge
            rise = nonnegative_step(merged, (score[:, None] @ merge)[:, 0], np.zeros(merged.shape[:2]))
            solution = bounds + applied_to(merge, rise)
        fitted, noise = solution[:, :count], solution[:, count : count + model.size]
        if model.coherence is not None:
            diffuse = solution[:, -1]
    if correlated:
        return Field(_cross_powers(model, scores), diffuse, noise)
    return Field(fitted[:, :, None] * np.eye(count, dtype=complex), diffuse, noise)


def _step_with_free_noise(information: Array, score: Array, start: Array, first: int, size: int) -> Array:
    """Like `nonnegative_step`, but without bounds on the noise, which is most of the unknowns and rarely at one."""
    noise = slice(first, first + size)
    rest = np.delete(np.arange(start.shape[1]), noise)
    coupling = information[:, noise][..., rest]
    follow = np.linalg.solve(information[:, noise, noise], np.concatenate([score[:, noise, None], coupling], axis=2))
    absorbed = coupling.swapaxes(1, 2) @ follow
    # At high frequencies a diffuse field is noise, and all of its information is absorbed.
    own = information[:, rest[:, None], rest] * (1 + 1e-6 * np.eye(len(rest)))
    solution = start.copy()
    solution[:, rest] = nonnegative_step(own - absorbed[..., 1:], score[:, rest] - absorbed[..., 0], start[:, rest])
    solution[:, noise] += follow[..., 0] - applied_to(follow[..., 1:], (solution - start)[:, rest])
    return solution


def merging(pattern: Array, first: int, total: int) -> Array:
    """Return the matrices that turn one parameter into the Q that start at `first`, and keep the others."""
    size = pattern.shape[1]
    merge = np.tile(np.delete(np.eye(total), np.arange(first + 1, first + size), axis=1), (len(pattern), 1, 1))
    merge[:, first : first + size, first] = pattern
    return merge


def _noise_floor(model: Model, gains: Array) -> Array:
    """Keep any one channel from being taken as free of noise, which would let it dictate the sources' signals."""
    noise, levels = model.field.noise, power(gains)
    middle = noise.shape[1] // 2
    after = np.partition(noise, middle)[:, middle, None]
    before = np.partition(noise / levels, middle)[:, middle, None]
    return np.maximum(_QUIETEST * np.minimum(after, before * levels), _LEAST_LEFT * noise)


def _joint_system(model: Model, source_scores: Array) -> tuple[Array, Array]:
    """Return Fisher matrix and score of source powers, noise and diffuse power, in that order."""
    count, size = source_scores.shape[1], model.size
    total = count + size + (model.coherence is not None)
    information = np.empty((len(source_scores), total, total))
    information[:, :count, :count] = power(model.overlap)
    information[:, count : count + size, :count] = power(model.filters)
    information[:, :count, count : count + size] = information[:, count : count + size, :count].swapaxes(1, 2)
    information[:, count : count + size, count : count + size] = power(model.inverse)
    scores = [source_scores, model.excess_diagonal]
    if model.coherence is not None:
        weighted = model.inverse @ model.coherence
        own = np.einsum('fij,fji->f', weighted, weighted).real
        column = [
            ((weighted @ model.filters) * model.steering.conj()).sum(axis=1).real,
            row_products(weighted, model.inverse).real,
            own[:, None],
        ]
        information[:, -1] = information[:, :, -1] = np.hstack(column)
        scores.append(
            (np.einsum('fij,fji->f', model.quotient, weighted).real - diagonals(weighted).sum(axis=1))[:, None]
        )
    return information, np.hstack(scores)


def _cross_powers(model: Model, scores: Array) -> Array:
    """Take the full step on the sources' cross-spectra, and keep them positive semidefinite as the array sees them."""
    values, vectors = np.linalg.eigh(model.overlap)
    values = np.maximum(values, 1e-7 * values[:, -1:] + np.finfo(float).tiny)
    root, inverse_root = vectors * values[:, None] ** 0.5, vectors * values[:, None] ** -0.5
    whitened = adjoint(root) @ model.field.powers @ root + adjoint(inverse_root) @ scores @ inverse_root
    strengths, mixtures = np.linalg.eigh(whitened)
    factor = inverse_root @ (mixtures * np.sqrt(strengths.clip(0))[:, None])
    return factor @ adjoint(factor)


def square_roots(matrices: Array) -> Array:
    """Return factors with ``factor @ factor.T = matrix``, also where rounding has left one slightly indefinite."""
    try:
        return np.linalg.cholesky(matrices + 1e-7 * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return vectors * np.sqrt(np.maximum(values, 1e-7))[:, None]


def nonnegative_step(information: Array, score: Array, start: Array) -> Array:
    """Return the non-negative maximum of each bin's quadratic model around `start`."""
    size = start.shape[1]
    if not size:
        return start
    scale = np.sqrt(ratio(1.0, np.einsum('fii->fi', information)))
    matrix = information * scale[:, :, None] * scale[:, None, :] + 1e-8 * np.eye(size)
    target = score * scale + applied_to(matrix, ratio(start, scale))
    free = (start > 0) | (score > 0)
    solution = np.linalg.solve(
        np.where(free[:, :, None] & free[:, None], matrix, np.eye(size)), (target * free)[..., None]
    )
    slack = target - (matrix @ solution)[..., 0]
    solution = solution[..., 0]
    wrong = np.flatnonzero(np.where(free, solution < 0, slack > 0).any(axis=1))
    if len(wrong):
        factors = square_roots(matrix[wrong])
        targets = np.linalg.solve(factors, target[wrong, :, None])[..., 0]
        for index, factor, reduced in zip(wrong, factors, targets, strict=True):
            solution[index] = nnls(factor.T, reduced, maxiter=50 * size)[0]
    return solution * scale
