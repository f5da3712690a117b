"""The two points at which a result is judged: once the scene is found, and once the gains are."""

from dataclasses import replace

import numpy as np

from ..findings import Finding
from ..fit.correction import Correction
from ..fit.misfit import Misfit, misfit_of
from ..fit.notes import notes_on
from ..fit.result import estimate_of
from ..fit.state import Fit
from ..problem import Estimate, Problem, no_estimate
from ..withholding import too_uncertain, untouched, withheld
from .body import fitted_body
from .gain_doubts import has_repairs, on_the_gains
from .hidden import allowing_for_hidden_delays
from .ruling import Ruling
from .scene_doubts import before_the_gains, may_be_noise, poor_fit

_NO_SOURCE = Finding('no_source', 'No source was found. Check the geometry and the grid, or record a louder source.')


def without_a_scene(problem: Problem, ruling: Ruling) -> Estimate:
    """Return the answer where the ruling names bad channels or a fault, or where no source was found."""
    if ruling.bad_channels:
        return replace(no_estimate(problem), bad_channels=ruling.bad_channels)
    return untouched(problem, ruling.doubt or _NO_SOURCE)


def refusal(problem: Problem, ruling: Ruling, fit: Fit) -> Estimate | None:
    """Return the answer that corrects nothing, if the scene is no basis for a correction."""
    misfit = misfit_of(fit)
    doubt = may_be_noise(fit) or ruling.doubt or before_the_gains(fit, misfit, ruling.notes)
    return untouched(problem, doubt, (misfit.per_bin, misfit.per_channel)) if doubt else None


def judged(problem: Problem, ruling: Ruling, searched: Fit, settled: Fit, correction: Correction) -> Estimate:
    """Return as much of the correction as is sound. The fits are those before and after the geometry was settled."""
    estimate = estimate_of(correction)
    logs = correction.logs[0] + 1j * np.asarray(estimate.phases)
    beyond, total = correction.delay_sizes
    # If the fit has undone most of the converters' delays, they only stood in for misplaced microphones.
    ruled = [note for note in ruling.notes if note.code != 'converter_delays' or beyond <= total]
    notes = tuple({one.code: one for one in (*notes_on(correction), *fitted_body(correction), *ruled)}.values())
    # Converters' delays that have beaten their rivals are worth repairing, however uncertain the rest is.
    unsure = None if has_repairs(notes) else too_uncertain(logs, np.sqrt(correction.variance))
    # Gains that are free in a few bins can make a scene fit that the pooled ones do not.
    poor = poor_fit(correction.fit, Misfit(*estimate.misfits)) if estimate.misfits else None
    doubt = on_the_gains(settled, correction, notes) or unsure or poor
    if doubt:
        return withheld(problem, estimate, doubt)
    return allowing_for_hidden_delays(replace(estimate, notes=notes), searched)
