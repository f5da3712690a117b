"""The stages of the default estimator, in order. `pipeline` has screened the problem before."""

from .direct_sound import with_direct_sound
from .direct_sound.recorded import as_recorded
from .fit.correction import correct, settle_geometry
from .problem import Estimate, Problem, Solver
from .verdict.contest import contested_scene
from .verdict.judgement import judged, refusal, without_a_scene
from .verdict.microphones import Microphones
from .withholding import untouched


def fit_covariance(
    problem: Problem,
    pooling: bool = True,
    start: Solver | None = None,
    direct_sound: bool | None = None,
    position_tolerance: float | None = None,
) -> Estimate:
    """Estimate the gains. The settings are those of `CovarianceFit`; `start` is another estimator to start from."""
    if doubt := Microphones(problem).oversized():
        return untouched(problem, doubt)
    direct = with_direct_sound(problem, direct_sound, keep_bins=not pooling)
    ruling, fit = contested_scene(direct, start, position_tolerance)
    if fit is None or ruling.bad_channels:
        estimate = without_a_scene(direct, ruling)
    elif refused := refusal(direct, ruling, fit):
        estimate = refused
    else:
        settled, spreads = settle_geometry(fit, position_tolerance)
        correction = correct(settled, spreads, pooling, position_tolerance)
        estimate = judged(direct, ruling, fit, settled, correction)
    return estimate if direct is problem else as_recorded(estimate, direct, problem)
