"""Refine gains, sources and geometry together, and give the correction with its errors."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, ratio
from ..batches import in_threads
from ..likelihood.assessment import settle
from ..likelihood.lines import fitted_lines, line_powers, line_shapes
from ..likelihood.variance_components import Posterior
from ..model.covariance import Field
from .caution import as_plane_waves, axis_errors, errors, line_covariance, on_the_grid, restrained, share_of_curves
from .joint import JointModel
from .layout import Evidence
from .paths import measure_paths
from .patterns import beyond_patterns, curve_flaws, departure_of
from .pooling import UNKNOWN, Pooled, pool
from .readings import Readings, linear_share, read_gains
from .rebinning import in_bins
from .scatter import bin_overlap, error_inflation
from .state import Fit
from .trend import Trend
from .unknowns import FLAW, SENSOR

#: In nepers and radians: about 0.2 dB and 1°.
NOTEWORTHY = 0.02
#: The most rounds in the guide bins, and in all bins.
_GUIDE_ROUNDS, _FULL_ROUNDS = 6, 3
#: A step is linear enough to be the last if it changes the gains by less than this, RMS, in nepers and radians.
_LINEAR = 0.03
#: Flaws that are smooth over frequency show in no scatter. As for the lines, there is a path's and a channel's, each
#: taken to be as large as those that do.
_SMOOTH_FLAWS = 2
#: The rounds go on while any one gain changes by more than this, beyond so many of its standard errors.
_LINEAR_ALONE, _BEYOND_ERRORS = 8 * _LINEAR, 3
#: In wavelengths. A microphone that is further off may have been moved to a neighbouring optimum.
_FAR_OFF = 0.25
#: The factor on the sensors' spread that shows whether their prior, and not the data, decided the phases.
_FAR_WORSE = 10


@dataclass(frozen=True, eq=False)
class Correction:
    """The final log gains and their variances, level first and phase second, (2, F, Q), and what goes with them."""

    logs: Array
    variance: Array
    #: The refined sources and geometry, in all bins.
    fit: Fit
    #: The gains in each bin by itself, and the sensors' lines (4, Q).
    readings: Readings
    lines: Array
    #: The RMS standard error of each of those four.
    line_std: Array
    #: The standard errors of the displacements (3, Q), or None if the positions are held, and of the log slowness.
    displacement_std: Array | None
    slowness_std: float
    #: The standard errors (Q) of the angles by which the velocity axes are turned, or None if they are held.
    axis_std: Array | None
    #: The spread of the paths' flaws at the middle of the band, in nepers and in radians.
    disagreement: Array
    #: How far the patterns of vector sensors are from ideal, RMS in units of the pressure.
    departure: float
    #: By how many nepers RMS a housing tilts the paths' levels across the band.
    shade: float
    #: Whether the smallest correction decided what the data did not, and whether a smooth trend was left alone.
    left_open: bool
    trend_left: bool
    #: Whether the sources were held at the elevation of a grid of azimuths, and the delays depend on that.
    holds_elevation: bool
    #: Whether all sound that is strong enough to confirm anything comes from one place.
    is_from_one_place: bool

    @property
    def delay_sizes(self) -> tuple[float, float]:
        """The RMS of the delays in seconds: beyond those that were taken out beforehand, and with them."""
        problem = self.fit.bands[0].problem
        delays = -self.lines[-1] / (2 * np.pi * problem.frequencies[-1])
        return delays.std(), problem.whole_delays(delays).std()


def settle_geometry(fit: Fit, position_tolerance: float | None) -> tuple[Fit, Array | None]:
    """Bring sources, geometry and the gains' lines near their optimum in a few bins. Also return the spreads."""
    shapes, spreads, step = line_shapes(fit.ramp), None, None
    if not fit.is_broadband:
        return fit, spreads
    lines = fitted_lines(fit.logs, fit.ramp)
    curves = (fit.logs - shapes @ lines) * fit.measures_curves()
    fit = fit.changed(logs=shapes @ lines + curves, unsettled=2)
    for _ in range(_GUIDE_ROUNDS):
        fields, misfit = _settled_fields(fit)
        model = _joint_model(replace(fit, fields=fields), lines, misfit, np.ones(len(shapes)), 1.0, position_tolerance)
        posterior = model.solve(spreads)
        spreads, before, (fit, lines) = posterior.logs, fit, model.stepped(posterior, step)
        fit, step = replace(fit, logs=shapes @ lines + curves), lines - model.evidence.lines
        if _change(fit, before) < _LINEAR:
            break
    level = lines[0] + lines[1] * shapes[:, 1].real.mean()
    return replace(fit, lines=np.array([level, lines[2], lines[3]])), spreads


def correct(fit: Fit, spreads: Array | None, pooling: bool, position_tolerance: float | None) -> Correction:
    """Read the gains in all bins, pool them over frequency, and split their lines into sensors, geometry and flaws."""
    problem = fit.bands[0].problem
    fit = in_bins(fit, np.arange(len(problem.frequencies)))
    shapes, step = line_shapes(fit.ramp), None
    for _ in problem.progress(range(_FULL_ROUNDS), 'Fitting the gains'):
        readings = read_gains(fit)
        overlap = bin_overlap(fit, readings)
        roughness, inflation = error_inflation(fit, readings, overlap)
        values = np.array([readings.logs.real, readings.logs.imag])
        precision = np.array(np.split(readings.precision, 2, axis=1)) / roughness[:, None]
        smooth = 1 + _SMOOTH_FLAWS * _flawed_share(fit, readings.misfit, inflation, overlap)
        # Curves on which several takes agree are kept in full, and only their error bars allow for smooth flaws.
        distrust = 1 if readings.has_witnesses else smooth
        precision /= distrust
        before, flaws = fit, curve_flaws(fit, spreads)
        pooled, lines, fit, misfit = _pooled_step(fit, readings, values, precision, overlap, flaws)
        curves = fit.logs - shapes @ lines
        model = _joint_model(fit, lines, misfit, inflation, overlap, position_tolerance)
        posterior = model.solve(spreads)
        spreads = posterior.logs
        held = on_the_grid(model, posterior)
        applied = as_plane_waves(model, restrained(model, held))
        fit, lines = model.stepped(applied, step)
        fit, step = replace(fit, logs=shapes @ lines + curves), lines - model.evidence.lines
        # A resonance of a single channel, too, takes more than one step.
        change = np.abs(fit.logs - before.logs) ** 2 - _BEYOND_ERRORS**2 * sum(one.curve_variance for one in pooled)
        if _change(fit, before) < 2 * _LINEAR and change.max() < _LINEAR_ALONE**2:
            break

    covariance, displacement_std, slowness_std = errors(model, posterior, applied)
    curves, variance = np.empty((2, *values.shape))
    trend_left = False
    for index in range(2):
        curve, own = _curves(pooled[index], values[index], precision[index] * overlap, pooling)
        own = own * (inflation / roughness * smooth / distrust)[:, None]
        curve, of_patterns = beyond_patterns(curve, flaws, problem.manifold.sensors.kinds)
        trend = Trend(curve, problem.manifold.sensors)
        curves[index] = curve - trend.foreign * trend.values
        variance[index] = _relative(own + of_patterns, fit) + trend.foreign * trend.chance[:, None]
        trend_left |= trend.foreign * trend.values.std() > NOTEWORTHY
    if pooling and fit.is_broadband:
        share = share_of_curves(curves, variance, line_powers(lines.var(axis=1), fit.ramp).sum())
        # What is left alone must lie within two standard errors.
        curves, variance = share * curves, variance + ((1 - share) * curves / 2) ** 2
    bases = np.array([shapes.real, shapes.imag])
    return Correction(
        bases @ lines + curves,
        variance + np.einsum('pfk,qkl,pfl->pfq', bases, covariance, bases, optimize=True),
        fit,
        readings,
        lines,
        np.sqrt(np.einsum('qkk->k', covariance) / len(covariance)),
        displacement_std if model.refines_positions else None,
        slowness_std,
        axis_errors(model, posterior) if model.refines_axes else None,
        disagreement=np.hypot(
            *(np.exp(posterior.logs[FLAW]) * (shapes.real + shapes.imag).mean(axis=0)).reshape(2, 2).T
        ),
        departure=departure_of(fit, posterior.logs),
        shade=model.shade(posterior),
        left_open=_is_left_open(model, posterior, shapes.imag.mean(axis=0)),
        trend_left=trend_left,
        holds_elevation=bool((model.lines(held) - model.lines(posterior))[-1].std() > NOTEWORTHY / 2),
        is_from_one_place=model.coordinates.holds_speed,
    )


def is_far_off(fit: Fit) -> bool:
    """Whether some channel has moved by more than a quarter of a wavelength at the middle of the band."""
    band, moved = fit.bands[0], fit.bands[0].space.displacements
    wavelength = band.problem.manifold.speed_of_sound / np.median(band.problem.frequencies)
    return moved is not None and bool(np.linalg.norm(moved, axis=0).max() > _FAR_OFF * wavelength)


def _pooled_step(
    fit: Fit, readings: Readings, values: Array, precision: Array, overlap: float, flaws: Array
) -> tuple[list[Pooled], Array, Fit, Array]:
    """Pool the (2, F, Q) values. Return that, its lines, the fit at those gains, and its misfit (T, F).

    Where patterns add `flaws` (Q), only the joint model can tell them from the lines, so it moves those.
    """
    frequencies, shapes = fit.bands[0].problem.frequencies, line_shapes(fit.ramp)
    pooled = in_threads(lambda part: pool(frequencies, values[part], precision[part], overlap), range(len(values)))
    level, phase = (one.basis @ one.lines for one in pooled)
    lines = fitted_lines(np.where(flaws > 0, fit.logs, level + 1j * phase), fit.ramp)
    kinds = fit.bands[0].problem.manifold.sensors.kinds
    level, phase = (beyond_patterns(one.curves, flaws, kinds)[0] for one in pooled)
    moved = replace(fit, logs=shapes @ lines + level + 1j * phase, fields=readings.fields, unsettled=1)
    fields, misfit = _settled_fields(moved)
    return pooled, lines, replace(moved, fields=fields), misfit


def _settled_fields(fit: Fit) -> tuple[tuple[Field, ...], Array]:
    """Return each take's field at the fit's gains, and the misfit (T, F)."""
    found = [
        settle(band, scene, fit.logs, field, slowness=fit.slowness, steps=fit.unsettled, stiff=fit.is_broadband)
        for band, scene, field in zip(fit.bands, fit.scenes, fit.fields, strict=True)
    ]
    return tuple(field for field, _ in found), np.array([misfit for _, misfit in found])


def _joint_model(
    fit: Fit, lines: Array, misfit: Array, inflation: Array, overlap: float, position_tolerance: float | None
) -> JointModel:
    """Measure the paths. Each bin counts by its averages, over its misfit (T, F) and its `inflation` (F)."""
    weights = np.array([band.weights(own) for band, own in zip(fit.bands, misfit, strict=True)]) / inflation
    paths = {
        index: measure_paths(fit, index, weights[index] * linear_share(fit, index, fit.fields[index]))
        for index, scene in enumerate(fit.scenes)
        if scene.count and weights[index].any()
    }
    flawed = np.sqrt(_flawed_share(fit, misfit, inflation, overlap))
    return JointModel(Evidence(fit, lines, paths, float(flawed), position_tolerance))


def _flawed_share(fit: Fit, misfit: Array, inflation: Array, overlap: float) -> float:
    """Return the share of a typical bin's error variance that is not sampling noise."""
    weights = np.array([band.weights(own) for band, own in zip(fit.bands, misfit, strict=True)]) / inflation
    nominal = np.array([band.averages for band in fit.bands]) / overlap
    return float(np.clip(1 - np.median(weights[nominal > 0] / nominal[nominal > 0]), 0, 1))


def _change(fit: Fit, before: Fit) -> float:
    """Return by how much the gains or the displacements' phases have changed, RMS over channels and bins."""
    change = fit.logs - before.logs
    new, old = (one.bands[0].space.displacements for one in (fit, before))
    moved = 0 if new is None else np.sqrt(np.mean((new - (0 if old is None else old)) ** 2))
    wavenumber = 2 * np.pi * fit.bands[0].frequencies.mean() / fit.bands[0].space.manifold.speed_of_sound
    return float(np.hypot(np.sqrt(change.var(axis=1).mean()), wavenumber * moved))


def _curves(pooled: Pooled, values: Array, precision: Array, pooling: bool) -> tuple[Array, Array]:
    """Return what is added to the lines (F, Q), and its variance."""
    if pooling or len(values) == 1:
        return pooled.curves, pooled.curve_variance
    return (values - pooled.basis @ pooled.lines) * (precision > 0), np.where(
        precision > 0, ratio(1.0, precision), UNKNOWN
    )


def _relative(variance: Array, fit: Fit) -> Array:
    """Add the references' own variance, unless the fit already held them at gain 1."""
    references = list(fit.bands[0].problem.references)
    if not references or fit.held:
        return variance
    return variance + variance[:, references].mean(axis=1, keepdims=True) / len(references)


def _is_left_open(model: JointModel, posterior: Posterior, mid_band: Array) -> bool:
    """Whether the phases would be far less certain if sensors could be ten times worse than these are."""
    looser = posterior.logs.copy()
    looser[SENSOR] += np.log(_FAR_WORSE)
    found, alone = (
        np.mean(mid_band @ line_covariance(model, one) @ mid_band)
        for one in (posterior, posterior.with_spreads(looser))
    )
    return bool(alone > 2 * found + NOTEWORTHY**2)
