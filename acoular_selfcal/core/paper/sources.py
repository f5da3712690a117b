"""Sources for the whole band, from the spectra on the grid and the corrected cross-spectra."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.spatial import KDTree

from ..arrays import Array
from ..model.bound import moved, resolution, tangents
from ..model.identifiability import design_frequency
from ..model.manifold import Manifold
from .atoms import coarray_columns, packed

_BINS_FOR_POSITIONS = 6
# Without a source count, peaks down to this share of the strongest are sources.
_WEAKEST = 0.1
# The bins for the positions are spread over this share of all, the best ones.
_BEST_BINS = 0.7
# Grid points below this share of the strongest power are empty: 40 dB.
_EMPTY = 1e-4
# A peak gathers the power within so many resolution cells or grid steps, which takes in the diagonal neighbours.
_REACH = 1.5
# Of a peak's radius: the step of the finite differences. The start is close, so a few evaluations do.
_STEP, _MOST_EVALUATIONS = 1e-4, 12


def locate_sources(
    manifold: Manifold, frequencies: Array, csm: Array, spectra: Array, known: Array, count: int | None
) -> Array:
    """Return the known sources, and peaks of the spectra (F, K + D) refined off the grid, (3, N)."""
    # The design frequency resolves the most that can be resolved without grating lobes.
    ratios = frequencies / design_frequency(manifold)
    weights = np.minimum(ratios, 1 / ratios) ** 2
    pooled = weights @ (spectra / np.maximum(spectra.sum(axis=1, keepdims=True), 1e-300))
    powers, points, radii = _peaks(manifold, float(frequencies[np.argmax(weights)]), pooled, known)
    wanted = min(count - known.shape[1], len(powers)) if count else int(np.sum(powers > _WEAKEST))
    if wanted < 1:
        return known

    ranked = np.argsort(-weights)
    bins = ranked[np.unique(np.linspace(0, _BEST_BINS * len(ranked), _BINS_FOR_POSITIONS).astype(int))]
    misfits = [_misfit_function(matrix, known.shape[1] + wanted) for matrix in csm[bins]]

    def residuals(sources: Array) -> Array:
        responses = np.nan_to_num(manifold.steering(frequencies[bins], np.hstack([known, sources])))
        return np.concatenate([misfit(waves) for misfit, waves in zip(misfits, responses, strict=True)])

    # A strong peak may be another's mirror image or grating lobe, so it gives way to a weaker one that fits better.
    chosen, spare = list(range(wanted)), range(wanted, min(len(powers), 3 * wanted))
    for candidate in spare:
        options = [chosen, *([*chosen[:place], candidate, *chosen[place + 1 :]] for place in range(wanted))]
        chosen = min(options, key=lambda option: np.linalg.norm(residuals(points[:, option])))
    return np.hstack([known, _refined(manifold, residuals, points[:, chosen], radii[chosen])])


def _peaks(manifold: Manifold, frequency: float, pooled: Array, known: Array) -> tuple[Array, Array, Array]:
    """Return the peaks apart from the known sources, strongest first: relative powers, centroids (3, P) and radii."""
    used = np.union1d(np.flatnonzero(pooled > _EMPTY * pooled.max()), np.arange(known.shape[1]))
    points, pooled = np.hstack([known, manifold.grid])[:, used], pooled[used]
    step = np.minimum(KDTree(manifold.grid.T).query(points.T, k=[2])[0][:, 0], np.ptp(manifold.grid, axis=1).max())
    reach = _REACH * np.maximum(resolution(manifold, frequency, points), step)
    peaks: list[list[float]] = []
    while pooled.any() or len(peaks) < known.shape[1]:
        centre = len(peaks) if len(peaks) < known.shape[1] else int(np.argmax(pooled))
        near = np.linalg.norm(points - points[:, [centre]], axis=0) <= reach[centre]
        peaks.append([pooled[near].sum(), reach[centre], *(points[:, near] @ pooled[near])])
        pooled[near] = 0
    table = np.reshape(peaks, (-1, 5))
    others = table[known.shape[1] :]
    powers, radii, *moments = others[np.argsort(-others[:, 0])].T
    return powers / table[:, 0].max(initial=1e-300), moved(manifold, moments / powers, np.zeros((3, 1))), radii


def _refined(manifold: Manifold, residuals: Callable[[Array], Array], start: Array, radii: Array) -> Array:
    """Return the sources with the least residuals within the radii around the start."""
    axes = tangents(manifold, start, on_grid=True) * radii

    # Counted from 1, since the steps of the finite differences and the first trust region scale with the values.
    def sources(values: Array) -> Array:
        return moved(manifold, start, np.sum(axes * (values - 1).reshape(len(axes), 1, start.shape[1]), axis=0))

    ones = np.ones(len(axes) * start.shape[1])
    if not ones.size:
        return start
    fit = least_squares(
        lambda x: residuals(sources(x)), ones, bounds=(0, 2), diff_step=_STEP, ftol=_STEP, max_nfev=_MOST_EVALUATIONS
    )
    return sources(fit.x)


def _misfit_function(csm: Array, count: int) -> Callable[[Array], Array]:
    """Return the residual as a function of the responses (N, Q): of the signal subspace if there is room for one."""
    crowded = 2 * count > len(csm)
    if crowded:
        target = packed(csm).ravel() / np.linalg.norm(csm)
    else:
        # Unlike the co-array, the subspace does not mind correlated sources.
        values, vectors = np.linalg.eigh(csm / np.linalg.norm(csm))
        target = vectors[:, -count:] * np.sqrt(values[-count:] - values[-count - 1])

    def residual(waves: Array) -> Array:
        matrix = _design(waves) if crowded else waves.T
        return np.ravel(matrix @ np.linalg.lstsq(matrix, target)[0] - target).view(float)

    return residual


def _design(waves: Array) -> Array:
    """Return the packed cross-spectra (Q², N + 1) of unit sources with the responses (N, Q), and of unit noise."""
    return np.column_stack([coarray_columns(np.nan_to_num(waves.T)), np.eye(waves.shape[1]).ravel()])


def source_powers(manifold: Manifold, frequencies: Array, csm: Array, sources: Array) -> Array:
    """Return the powers (F, N) of the sources that fit the corrected CSMs best."""
    powers = np.zeros((len(frequencies), sources.shape[1]))
    for row, waves, matrix in zip(powers, manifold.steering(frequencies, sources), csm, strict=True):
        size = np.linalg.norm(matrix)
        row[:] = size * nnls(_design(waves), packed(matrix).ravel() / size)[0][:-1]
    return powers
