"""What tones must show. Their reflections are coherent with them, and pass for gains."""

import numpy as np

from ..arrays import DB_PER_NEPER
from ..findings import Finding
from ..fit.correction import Correction
from ..fit.state import FREE, Fit
from ..likelihood.lines import line_shapes
from ..problem import Problem
from ..screening.tones import count_tones, is_tonal

#: In nepers and radians, about 0.2 dB and 1.5°: a correction this small does no harm.
_HARMLESS = 0.025
#: Tones within this ratio share their reflections.
_NEIGHBOURS = 1.5


def unconfirmed_tones(fit: Fit, correction: Correction, is_disputed: bool) -> Finding | None:
    """Return a doubt on a correction from tones, unless other tones or takes confirm it."""
    problem = fit.bands[0].problem
    if not is_tonal(problem):
        return None
    if is_disputed:
        return tone_doubt(problem, 'its sources disagree on the channels')
    size = float(np.sqrt(2 * correction.logs.var(axis=2).mean()))
    # A sensor's phase may follow a line, since it may be late. Its level hardly changes from tone to tone.
    readings = correction.readings.logs
    phases = (readings - line_shapes(correction.fit.ramp) @ correction.lines).imag
    scatter = np.sqrt((readings.real - readings.real.mean(axis=0) + 1j * phases).var(axis=1).mean())
    # A line passes through any two tones, and neighbouring ones share their reflections.
    spare = (1 - 2 / count_tones(problem)) * (problem.frequencies[-1] > _NEIGHBOURS * problem.frequencies[0])
    # They agree if they leave their lines by less than half the correction, and by no more than sensors do.
    is_confirmed = scatter**2 < spare * min(size / 2, FREE) ** 2
    # Takes confirm each other only in the tones that they share.
    is_confirmed |= correction.readings.has_witnesses and not fit.is_flawed()
    if size < _HARMLESS or is_confirmed:
        return None
    level, phase = correction.logs.std(axis=2).mean(axis=1)
    return tone_doubt(problem, f'it misses the model by {DB_PER_NEPER * level:.1f} dB and {np.degrees(phase):.0f}°')


def tone_doubt(problem: Problem, finding: str) -> Finding:
    """Return the doubt on tones, given what was found as a clause."""
    count = count_tones(problem)
    return Finding(
        'tones',
        f'The sound consists of {"one tone" if count == 1 else f"{count} tones"}, and {finding}. That is either the '
        'array or reflections, which tones cannot tell apart. Record broadband noise or a sweep.',
    )
