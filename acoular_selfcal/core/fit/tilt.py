"""Ask whether the delays rise evenly across the array, by more than independent sensors would.

To plane waves such a tilt is a turn of all sources, so the prior on the sensors removes it. Near sources show it: a
turned one no longer suits both the curvature of its wavefront and the fall of its level.
"""

from dataclasses import replace

import numpy as np

from ..model.bound import THIN, span
from .joint import JointModel
from .lines import COEFFICIENTS
from .unknowns import FLAW, TREND, Unknowns, joined
from .variance_components import FIXED, Posterior, most_probable

#: In seconds, RMS: the tilt that a multiplexer, a late half of the array or a flow may give.
_TILT = 25e-6
#: A hidden tilt leaves the sources in dispute. It is looked for where they are so many times as much as usual.
_DISPUTE = 3.0
#: In nepers, about 0.1 dB: the levels of a more directional source say nothing of its place.
_EVEN = 0.01
#: The odds at which it is found.
_FOUND = 20


def hidden_tilt(model: JointModel, posterior: Posterior) -> float:
    """Return the RMS of that tilt in seconds, or 0 if the takes do not ask for one."""
    disputes, usual = [FLAW[-1], TREND[-1]], posterior.prior.centres
    if not model.refines_positions or (posterior.logs - usual)[disputes].max() < np.log(_DISPUTE):
        return 0.0
    if posterior.logs[[FLAW[0], TREND[0]]].max() > np.log(_EVEN):
        return 0.0
    offsets = model.sensors.positions - model.space.centre
    modes = offsets.T @ span(offsets, THIN)
    count, top = modes.shape[1], 2 * np.pi * model.evidence.fit.bands[0].problem.frequencies[-1]
    effects = np.zeros((model.size, COEFFICIENTS, model.count, count))
    effects[:, -1] = (modes / modes.std(axis=0))[:, None]
    tilts = Unknowns(effects, np.ones(count), np.full(count, FIXED))
    likelihood, prior = model.likelihood_of(joined(model.shared_unknowns, tilts)), posterior.prior
    held, free = (
        replace(
            prior,
            scales=np.append(prior.scales, size * tilts.scales),
            components=np.append(prior.components, tilts.components),
        )
        for size in (0, top * _TILT)
    )
    settled = posterior.logs.copy()
    settled[[*FLAW, *TREND]] = np.minimum(settled, usual)[[*FLAW, *TREND]]
    tilted = most_probable(likelihood, free, settled)
    is_found = tilted.gain_over(Posterior(likelihood, held, posterior.logs)) > np.log(_FOUND)
    return float(is_found * np.linalg.norm(tilted.mean[-count:]) / top)
