"""Damped Fisher scoring on gains and source positions together.

Each channel's log gain scatters from bin to bin around a line: a level, a phase and a delay. The lines have a wide
prior of their own. It decides nothing that the data decide, and picks the smallest correction where they cannot.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, applied_to, robust_variance
from ..likelihood.band import SMALL_ARRAY
from ..likelihood.scene import COMPACT, RANGE
from ..model.information import as_complex, as_real
from .state import Fit, on_lines

#: The least spread that the prior allows the lines: 3 dB and 20°.
_WIDE = 0.35
#: The spread that the prior allows a source's curvature, in units of the usual one.
_NEAR = 2.0
#: The longest step in any log gain, and in a source's coordinates.
LONGEST_GAIN_STEP, _LONGEST_MOVE = 1.0, 0.3
#: The most iterations, and the gain in log-likelihood that ends them: after a small change of the model, after a new
#: source, and for a final answer from a few bins.
BRIEFLY, FULLY, EXACTLY = (3, 2.0), (8, 2.0), (30, 0.02)
#: Points that stand for an extended source can creep on for ever, to no effect on the gains. They stop at this gain in
#: log-likelihood for each entry of the matrices.
_CREEPING = 0.003
#: Levenberg and Marquardt's damping: its first value, its factor, the value at which it ends, and the most attempts.
_FIRST_DAMPING, _DAMPING_FACTOR, _LEAST_DAMPING, _ATTEMPTS = 3e-3, 10, 1e-4, 5
#: A channel beyond this squared number of standard deviations gets a prior as wide as that number times its error.
_OUTLIER = 9
#: The share of the prior's hold on the channels' common factor that is released. The rest keeps the system regular.
_RELEASED = 0.999


def refine(fit: Fit, iterations: int, tolerance: float = 1.0) -> Fit:
    """Improve gains and positions until a step promises less than `tolerance` in log-likelihood."""
    damping = 0.0
    if (
        fit.logs.shape[1] > SMALL_ARRAY
        and fit.tests_lines
        and max(scene.count for scene in fit.scenes) > COMPACT
        and not fit.is_consistent()
    ):
        tolerance = max(tolerance, _CREEPING * fit.logs.size * fit.logs.shape[1])
    for _ in range(iterations):
        system = _System(fit, fit.weights)
        for _ in range(_ATTEMPTS):
            trial, promised = system.step(damping)
            if promised < tolerance:
                return fit
            if system.objective(trial) < system.objective(fit):
                break
            damping = max(_DAMPING_FACTOR * damping, _FIRST_DAMPING)
        else:
            return fit
        fit, damping = trial, damping / _DAMPING_FACTOR * (damping > _LEAST_DAMPING)
    return fit


class _System:
    """The normal equations of one step: the gains are eliminated bin by bin, which leaves lines and positions."""

    def __init__(self, fit: Fit, weights: Array) -> None:
        self.fit, self.weights = fit, weights
        self.information = fit.information(self.weights)
        self.size = fit.logs.shape[1]
        self.line_precision = _line_precision(fit, is_diagonal=self.information.gains.ndim == 2)
        self.precision = fit.scatter**-2 if fit.scatter else 0.0

    def objective(self, fit: Fit) -> float:
        """Return the negative log-posterior, with the weights and priors of this step."""
        deviation, lines = as_real(fit.logs - on_lines(fit.lines, fit.ramp)), fit.lines.ravel()
        prior = self.precision * np.sum(deviation**2) + lines @ self.line_precision @ lines
        return float(np.sum(self.weights * fit.costs) + (prior + np.sum(_nearness(fit)[0] ** 2)) / 2)

    def step(self, damping: float) -> tuple[Fit, float]:
        """Return the next fit, and the gain in log-posterior that it promises."""
        fit = self.fit
        matrix, score = self.position_terms(damping)
        if not fit.scatter:
            move = np.linalg.solve(matrix, score)
            return fit.moved(move * _within(_lengths(fit, move), _LONGEST_MOVE)), float(move @ score) / 2

        size, reduced = self.size, self.without_gains(damping)
        line_pull = reduced.line_pull - self.line_precision @ fit.lines.ravel()
        system = np.block(
            [[reduced.lines + self.line_precision, reduced.coupling], [reduced.coupling.T, matrix - reduced.absorbed]]
        )
        target = np.concatenate([line_pull + reduced.line_score, score - reduced.absorbed_score])
        line_step, move = np.split(np.linalg.solve(system, target), [3 * size])
        carried = self.precision * as_real(on_lines(line_step.reshape(3, -1), fit.ramp))
        covariance = reduced.covariance
        carried = applied_to(covariance, carried) if covariance.ndim == 3 else covariance * carried
        gain_step = reduced.solved[..., 0] - reduced.solved[..., 1:] @ move + carried
        promised = float(np.sum(gain_step * reduced.pull) + line_step @ line_pull + move @ score) / 2

        shrink = min(_within(_lengths(fit, move), _LONGEST_MOVE), _within(gain_step, LONGEST_GAIN_STEP))
        logs, lines = fit.logs + shrink * as_complex(gain_step), fit.lines + shrink * line_step.reshape(3, -1)
        return replace(fit.moved(shrink * move), logs=logs, lines=lines), promised

    def position_terms(self, damping: float) -> tuple[Array, Array]:
        """Return curvature and score of the positions at fixed gains."""
        matrix, score = self.information.positions.sum(axis=0), self.information.position_score.sum(axis=0)
        matrix = matrix + np.diag((damping + 1e-12) * np.abs(np.diag(matrix)) + _LONGEST_MOVE**-2)
        nearness, slopes = _nearness(self.fit)
        return matrix + np.diag(slopes**2), score - slopes * nearness

    def without_gains(self, damping: float) -> '_Reduced':
        """Eliminate each bin's gains by Schur's complement, with their covariance ``(H + I / scatter²)⁻¹``."""
        fit, information, precision = self.fit, self.information, self.precision
        size, ramp = self.size, fit.ramp
        deviation = as_real(fit.logs - on_lines(fit.lines, ramp))
        pull = information.gain_score - precision * deviation
        sides = np.concatenate([pull[..., None], information.mixed], axis=2)
        moments = np.array([ramp**0, ramp, ramp**2])
        if information.gains.ndim == 3:
            curvature = information.gains * (1 + damping * np.eye(2 * size))
            covariance = np.linalg.inv(curvature + precision * np.eye(2 * size))
            solved, sums = covariance @ sides, np.tensordot(moments, precision * covariance @ curvature, 1)
        else:
            curvature = information.gains * (1 + damping)
            covariance = 1 / (curvature + precision)
            solved = covariance[..., None] * sides
            sums = (moments @ (precision * covariance * curvature))[:, :, None] * np.eye(2 * size)

        def gathered(values: Array) -> Array:
            return precision * np.concatenate([values.sum(axis=0), np.tensordot(ramp, values[:, size:], 1)])

        lines = np.block([[sums[0], sums[1][:, size:]], [sums[1][size:], sums[2][size:, size:]]])
        coupling, absorbed = gathered(solved), np.tensordot(information.mixed, solved, ((0, 1), (0, 1)))
        return _Reduced(
            lines,
            coupling[:, 1:],
            coupling[:, 0],
            gathered(deviation),
            absorbed[:, 1:],
            absorbed[:, 0],
            covariance,
            solved,
            pull,
        )


class _Reduced(NamedTuple):
    lines: Array
    coupling: Array
    line_score: Array
    line_pull: Array
    absorbed: Array
    absorbed_score: Array
    covariance: Array
    solved: Array
    pull: Array


def _line_precision(fit: Fit, is_diagonal: bool) -> Array:
    """Return the prior's precision (3Q, 3Q). A channel far from the others is left free, so it pulls on nothing."""
    size, held = fit.lines.shape[1], fit.held
    free = ~np.isin(np.arange(size), held)
    # A factor common to all channels costs nothing, unless nothing else would hold it in place.
    relative = bool(held) or is_diagonal
    precision = np.zeros((3 * size, 3 * size))
    deviations = fit.lines - np.median(fit.lines, axis=1, keepdims=True)
    spreads = np.maximum(robust_variance(deviations), _WIDE**2)
    for index, (deviation, spread) in enumerate(zip(deviations, spreads, strict=True)):
        own = 1 / np.where(deviation**2 > _OUTLIER * spread, _OUTLIER * deviation**2, spread)
        block = np.diag(own) - _RELEASED * relative * np.outer(own * free, own * free) / max((own * free).sum(), 1e-30)
        precision[index * size : (index + 1) * size, index * size : (index + 1) * size] = block
    return precision


def _nearness(fit: Fit) -> tuple[Array, Array]:
    """Return each coordinate's curvature in units of its prior, and the slope of that. Only free ranges have one."""
    space, values, slopes = fit.bands[0].space, [], []
    for scene in fit.scenes:
        axes, sources = np.nonzero(space.movable(scene))
        slopes.append((np.array(space.axes)[axes] == RANGE) * space.frees_range / _NEAR)
        values.append(slopes[-1] * space.curvatures(scene.positions)[sources] / space.usual_curvature)
    return np.concatenate(values), np.concatenate(slopes)


def _lengths(fit: Fit, move: Array) -> Array:
    """Return the step with free ranges as changes of curvature, which turn the phases no more than radians do."""
    return move * np.where(_nearness(fit)[1] > 0, fit.bands[0].space.usual_curvature, 1)


def _within(step: Array, limit: float) -> float:
    return limit / max(np.abs(step).max(initial=0), limit)
