"""Delays of the converters that a recording can neither show nor rule out, since they only turn its sources.

A multiplexer that runs along a line is one, and a late half of a ring of four another. They are too rare to correct
on suspicion, but `reliable` promises that the error bars hold, so the bars allow for them.
"""

from dataclasses import replace

import numpy as np

from ..findings import Finding
from ..fit.state import Fit
from ..problem import Estimate
from . import rivals
from .arrivals import fitted_arrivals
from .rivals import STATED, Rival
from .ruling import is_a_tilt, weighed

#: The odds at which the arrivals rule a pattern out.
_REFUTED = 20
#: The share of the pattern that joins the standard errors: two of them then hold it with a little to spare.
_SHARE = 0.6


def hidden_delays(fit: Fit) -> Rival | None:
    """Return the largest pattern within one sample that is a tilt of the delays and that the sources allow."""
    problem = fit.bands[0].problem
    if fit.is_anchored or not problem.sample_freq:
        return None
    halves = [rivals.late_group(problem, rivals.second_half(problem), 1, late, is_whole=True) for late in (1, -1)]
    patterns = [one for one in (*rivals.multiplexers(problem), *halves) if is_a_tilt(problem, one.delays)]
    if not patterns or not (arrivals := fitted_arrivals(fit)):
        return None
    stated, *costs = weighed(problem, arrivals, [STATED, *patterns]).cost
    allowed = [one for one, cost in zip(patterns, costs, strict=True) if cost < stated + np.log(_REFUTED)]
    return max(allowed, key=lambda one: float(np.std(np.asarray(one.delays))), default=None)


def allowing_for_hidden_delays(estimate: Estimate, fit: Fit) -> Estimate:
    """Return the estimate with such a pattern within two standard errors, and a note on it."""
    if (rival := hidden_delays(fit)) is None:
        return estimate
    problem, delays = fit.bands[0].problem, np.asarray(rival.delays)
    delays = delays - delays[list(problem.references) or slice(None)].mean()
    note = Finding(
        'hidden_delays',
        f'This recording cannot rule out that {rival.claim}, since that would only turn the sources. The error bars '
        'allow for it. A source at a stated place, or two reference channels, would narrow them.',
    )
    # A near source that is turned also seems nearer to one end of the array.
    space, delays = fit.bands[0].space, _SHARE * delays
    nearness = space.located(np.hstack([scene.positions for scene in fit.scenes]))[1].clip(0).mean()
    return replace(
        estimate,
        std_level=np.hypot(np.asarray(estimate.std_level), nearness * problem.manifold.speed_of_sound * delays),
        std_phase=np.hypot(np.asarray(estimate.std_phase), 2 * np.pi * np.outer(problem.frequencies, delays)),
        notes=(*estimate.notes, note),
    )
