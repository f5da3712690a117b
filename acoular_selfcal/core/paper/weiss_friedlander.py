"""Weiss and Friedlander (1990): MUSIC for the directions and a closed form for the gains, in turn."""

from functools import partial

import numpy as np
from scipy.linalg import null_space

from ..arrays import Array
from ..beamforming.peaks import Chart
from ..model.bound import moved, resolution, tangents
from ..model.manifold import Manifold
from ..problem import Estimate, Problem
from .all_bins import solve_bins
from .bins import Bin, BinFailedError, BinResult

#: The iteration ends once the cost changes by less than this share.
_SETTLED = 1e-5
#: Of the resolution: the step of the finite differences.
_STEP = 1e-4


def solve_weiss_friedlander(problem: Problem, iterations: int = 200) -> Estimate:
    """Estimate the gains in each bin, starting from gains of 1."""
    manifold = problem.manifold
    if (problem.num_sources or 1) >= manifold.sensors.count:
        raise ValueError('WeissFriedlander needs fewer sources than channels. Use CoarraySDP or CovarianceFit.')
    chart = Chart.of_directions(manifold.grid) if manifold.far_field else Chart.of_points(manifold.grid, ())
    return solve_bins(problem, 'WeissFriedlander', partial(_solve_bin, manifold, chart.neighbours, iterations))


def _solve_bin(manifold: Manifold, neighbours: Array, iterations: int, task: Bin) -> BinResult:
    """Lower ``Σ ‖Uᴴ diag(g) a(θ)‖²``, for the noise subspace U, over θ and g in turn until it stops falling."""
    channels, known, signal = len(task.csm), task.num_known, task.resolved.signal
    noise = null_space(signal.conj().T)
    if not noise.size:
        raise BinFailedError('there are too few snapshots or too many sources for a noise subspace')
    projector = noise @ noise.conj().T
    scale = task.tied[min(task.references)] if task.references else task.tied.mean(axis=0)
    grid = task.steering[:, known:]

    gains, cost = np.ones(channels, dtype=complex), np.inf
    for _ in range(iterations):
        nulls = noise.conj().T * gains
        lengths = np.abs(gains) ** 2 @ np.abs(grid) ** 2
        misses = np.where(lengths > 0, np.sum(np.abs(nulls @ grid) ** 2, axis=0) / np.maximum(lengths, 1e-300), np.inf)
        peaks = np.flatnonzero((misses <= misses[neighbours].min(axis=1)) & (lengths > 0))
        peaks = peaks[np.argsort(misses[peaks])][: max(signal.shape[1], known)]
        # Each known source takes the place of the peak most like it.
        for source in task.steering[:, :known].T[: len(peaks)]:
            peaks = np.delete(peaks, np.argmax(np.abs(source.conj() @ task.dictionary[0][:, known + peaks])))
        waves = np.hstack(
            [task.steering[:, :known], _refined(manifold, task.frequency, nulls, manifold.grid[:, peaks])]
        )
        waves /= np.linalg.norm(waves, axis=0)

        form = task.tied.T @ (projector * (waves.conj() @ waves.T)) @ task.tied
        solution = np.linalg.solve(form + 1e-12 * np.eye(len(form)), scale)
        gains = task.tied @ solution / (scale @ solution)
        previous, cost = cost, float(1 / (scale @ solution).real)
        if abs(previous - cost) < _SETTLED * cost + 1e-13:
            break
    return task.result_for(1 / gains)


def _refined(manifold: Manifold, frequency: float, nulls: Array, points: Array) -> Array:
    """Return the responses (Q, N) at MUSIC's peaks between the grid points, found by Gauss-Newton steps."""
    band, count = np.array([frequency]), points.shape[1]
    if not count:
        return np.zeros((nulls.shape[1], 0))
    axes = tangents(manifold, points, on_grid=True) * resolution(manifold, frequency, points)
    for _ in range(2):
        probes = np.hstack([points, *(moved(manifold, points, _STEP * axis) for axis in axes)])
        waves = np.nan_to_num(manifold.steering(band, probes)[0])
        misses = (waves @ nulls.T / np.linalg.norm(waves, axis=1, keepdims=True)).reshape(-1, count, len(nulls))
        slopes = (misses[1:] - misses[0]) / _STEP
        normal = np.einsum('anq,bnq->nab', slopes.conj(), slopes).real + 1e-9 * np.eye(len(axes))
        steps = np.linalg.solve(normal, -np.einsum('anq,nq->na', slopes.conj(), misses[0]).real[..., None])
        points = moved(manifold, points, np.einsum('acn,na->cn', axes, steps[..., 0].clip(-1, 1)))
    return manifold.steering(band, points)[0].T
