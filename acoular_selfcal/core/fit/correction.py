"""Turn the readings of the single bins into the correction to apply, with its errors."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, ratio, robust_variance
from ..verdict.audit import has_grouped_delays
from .disagreement import Disagreement, disagreement
from .pooling import Pooled, pool
from .readings import Readings
from .realism import Residue, bin_overlap, distortion, error_inflation
from .refinement import Leeway, leeway
from .shrinkage import shrink, shrink_bins
from .state import Fit
from .trend import Trend

#: In nepers and radians: about 0.2 dB and 1°.
_NOTEWORTHY = 0.02
#: A flaw too slight to show in the misfit, such as a wrong speed of sound, bends levels and phases by less than this,
#: and nearly all of that is trend.
_SLIGHT, _ALL_TREND = (0.02, 0.2), 0.9
#: Without full Fisher matrices the curvature of the positions is an upper bound; simulations put it near this share.
_SHORTCUT_OPTIMISM = 0.7
#: The spread to expect of sensors where the array is too small to show it.
_USUAL_DRIFT = 0.15


@dataclass(frozen=True, eq=False)
class Correction:
    """The final log gains and their variances, level first and phase second, (2, F, Q)."""

    logs: Array
    variance: Array
    #: The pooled log gains before any shrinking, complex (F, Q), and their variance.
    pooled: Array
    pooled_variance: Array
    #: The step of the sources that goes with them.
    move: Array
    disagreement: Disagreement
    #: The variance of the delays between the channels, as phase at the top of the band, before any shrinking.
    delay_spread: float
    #: Whether the smallest correction decided what the data did not, and whether a smooth trend was left alone.
    left_open: bool
    trend_left: bool
    #: Whether a large correction was kept although it is all trend.
    all_trend: bool


def correct(fit: Fit, readings: Readings, residue: Residue, pooling: bool) -> Correction:
    """Pool, shrink, and keep the sound field's own distortions out of the gains."""
    problem = fit.bands[0].problem
    frequencies, references = problem.frequencies, list(problem.references)
    overlap = bin_overlap(fit, readings)
    inflation = error_inflation(fit, readings, residue, overlap)
    values = np.array([readings.logs.real, readings.logs.imag])
    precision = np.array(np.split(readings.precision, 2, axis=1)) / inflation[:, None]
    pooled = [pool(frequencies, *quantity, overlap) for quantity in zip(values, precision, strict=True)]

    # The positions rest on the fit's own bins, which share their errors only if they are close together.
    bins = fit.bands[0].bins
    crowding = np.maximum(inflation[bins] / np.gradient(bins), 1) if len(bins) > 1 else np.ones(1)
    differing = disagreement(fit, crowding)
    worth = fit.weights * (1 if fit.bands[0].exact else _SHORTCUT_OPTIMISM)
    freedom = leeway(fit, worth / crowding / max(differing.factor, fit.discount))
    shapes = np.column_stack([np.ones(len(frequencies)), frequencies / frequencies[-1] * (len(frequencies) > 1)])
    parts = [
        _Lines(pooled[0], shapes[:, :1], freedom.sensitivity[:1], differing.level, fit.held),
        _Lines(pooled[1], shapes, freedom.sensitivity[1:], differing.delay, fit.held),
    ]
    shrunk = shrink(
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.noise for part in parts]),
        np.concatenate([part.sensitivity for part in parts]),
        np.concatenate([part.usual for part in parts]),
        freedom,
        references,
    )

    logs, variance = np.empty((2, *values.shape))
    for index, (part, rows) in enumerate(zip(parts, np.split(np.arange(len(shrunk.values)), 2), strict=True)):
        if pooling or len(frequencies) == 1:
            logs[index] = part.basis @ shrunk.values[rows] + pooled[index].curves
            variance[index] = part.basis**2 @ shrunk.variance[rows] + _relative(pooled[index].curve_variance, fit)
        else:
            noise = np.where(precision[index] > 0, ratio(1 / overlap, precision[index]), 1e6)
            logs[index], own = shrink_bins(values[index] + part.basis @ (part.sensitivity @ shrunk.move), noise)
            variance[index] = _relative(own, fit)
        wandering = np.einsum('kqx,lqx->klq', shrunk.loadings[rows], shrunk.loadings[rows])
        variance[index] += np.einsum('fk,klq,fl->fq', part.basis, wandering, part.basis)

    whole = logs.copy()
    all_trend = _discount_trends(fit, distortion(fit, residue), logs, variance)
    trend_left = bool(np.sqrt(np.mean((whole - logs) ** 2, axis=(1, 2)).max()) > _NOTEWORTHY)

    if not fit.is_consistent() and any(scene.correlated for scene in fit.scenes):
        # Coherent reflections that the model misses bend the gains a little, and within their error bars.
        within = np.mean(logs.var(axis=2), axis=1) < np.minimum(4 * variance.mean(axis=(1, 2)), _USUAL_DRIFT**2 / 4)
        variance[within] += logs[within] ** 2
        logs[within] = 0

    level, phase = (part.basis @ part.lines + part.curves for part in pooled)
    slopes = np.linalg.lstsq(shapes, phase, rcond=None)[0][1] + freedom.sensitivity[2] @ shrunk.move
    return Correction(
        logs,
        variance,
        level + 1j * phase,
        np.sum([part.basis**2 @ part.line_variance + part.curve_variance for part in pooled], axis=0),
        shrunk.move,
        differing,
        delay_spread=float(robust_variance(slopes - np.median(slopes))),
        left_open=_is_left_open(fit, freedom, shapes.mean(axis=0), float(np.median(variance[1]))),
        trend_left=trend_left,
        all_trend=all_trend,
    )


def _discount_trends(fit: Fit, possible: Array, logs: Array, variance: Array) -> bool:
    """Take the sound field's trends out of the logs, in place. Return whether a suspicious one had to stay."""
    problem, suspicious = fit.bands[0].problem, False
    lone_source = sum(scene.count for scene in fit.scenes) == 1
    anchored = len(problem.references) > 1 or any(scene.num_known for scene in fit.scenes)
    for index, is_phase in enumerate((False, True)):
        trend = Trend(logs[index], problem.manifold.sensors, possible)
        explained = anchored or (is_phase and has_grouped_delays(fit))
        pure = trend.share > _ALL_TREND and not explained
        unsound = not fit.is_consistent() if is_phase else fit.is_flawed()
        if pure and (trend.rms < _SLIGHT[index] or lone_source or unsound):
            logs[index], added = trend.removed()
        else:
            # Half an array that is late is three quarters trend, and must not pass for the field's doing.
            logs[index], added = trend.reduced(lone_source and not explained and (not is_phase or trend.share > 0.8))
            suspicious |= pure and is_phase
        variance[index] += added
    return suspicious


def _relative(variance: Array, fit: Fit) -> Array:
    """Add the references' own variance, unless the fit already held them at gain 1."""
    references = list(fit.bands[0].problem.references)
    if not references or fit.held:
        return variance
    return variance + variance[:, references].mean(axis=1, keepdims=True) / len(references)


def _is_left_open(fit: Fit, freedom: Leeway, mid_band: Array, variance: float) -> bool:
    """Whether the data alone would leave the phases far less certain than the smallest correction does."""
    if not fit.held and len(fit.bands[0].problem.references) > 3:
        return False
    phases = np.tensordot(mid_band, freedom.sensitivity[1:], 1)
    phases -= phases.mean(axis=0)
    alone = np.sum(phases.T * np.linalg.solve(freedom.information, phases.T)) / len(phases)
    return bool(alone > 2 * variance + _NOTEWORTHY**2)


class _Lines:
    """The lines of one quantity, in coordinates in which neither their noise nor their spread is correlated."""

    def __init__(self, pooled: Pooled, shapes: Array, sensitivity: Array, flaw: float, held: list[int]) -> None:
        # How a unit of each of the fit's own line shapes shows in the pooled coefficients. The last is the flawed one.
        overlap = pooled.basis.T @ (pooled.weights[:, None] * shapes)
        flawed = overlap[:, -1] if shapes[:, -1].any() else overlap[:, 0]
        free = ~np.isin(np.arange(pooled.lines.shape[1]), held)
        typical = np.diag(np.median(pooled.line_variance[:, free], axis=1)) + flaw * np.outer(flawed, flawed)
        transform = np.linalg.inv(np.linalg.cholesky(typical))
        whitened = transform @ (pooled.lines - np.median(pooled.lines, axis=1, keepdims=True))
        lengths = np.linalg.norm(whitened, axis=0)
        whitened = whitened[:, lengths <= 3 * np.median(lengths)]
        transform = np.linalg.eigh(whitened @ whitened.T)[1].T @ transform

        self.basis = pooled.basis @ np.linalg.inv(transform)
        self.values = transform @ pooled.lines
        self.noise = (transform**2 @ pooled.line_variance + flaw * (transform @ flawed)[:, None] ** 2) * free
        self.usual = _USUAL_DRIFT**2 * ((transform @ overlap) ** 2).sum(axis=1)
        self.sensitivity = np.tensordot(transform @ overlap, sensitivity, 1)
