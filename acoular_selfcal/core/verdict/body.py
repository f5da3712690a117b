"""Recognise a body that the steering leaves out: the later a channel hears a source, the duller it hears it."""

import numpy as np

from ..arrays import DB_PER_NEPER, ratio
from ..findings import Finding
from ..fit.correction import Correction
from ..fit.state import Fit
from .arrivals import Arrivals, has_witnesses

#: Shading of so many nepers RMS is no chance if it is so many standard errors large: 0.35 dB, and 1 dB.
_FAINT, _STRONG = (0.04, 5.0), (0.12, 2.5)
#: In nepers across the band, about 0.7 dB. Less shading than this is kept out of the gains without a word.
_WORTH_A_WORD = 0.08


def scattering_body(arrivals: Arrivals) -> Finding | None:
    """Return the finding if the channels' brightness falls with their time of arrival."""
    if arrivals.brightness is None:
        return None
    count, size = arrivals.times.shape
    lateness, dullness = (
        values - values.mean(axis=1, keepdims=True) for values in (arrivals.times, -arrivals.brightness)
    )
    if count > 1:
        # What all sources share is the sensors'.
        lateness, dullness = lateness - lateness.mean(axis=0), dullness - dullness.mean(axis=0)
    shading = float(ratio(np.sum(lateness * dullness), np.sqrt(np.sum(lateness**2))))
    freedom = max(count - 1, 1) * (size - 1) - 1
    error = np.sqrt(max(np.sum(dullness**2) - shading**2, 0) / freedom)
    rms = shading / np.sqrt(max(count - 1, 1) * size)
    if not any(rms > least and shading > significance * error for least, significance in (_FAINT, _STRONG)):
        return None
    return _finding(rms, may_be_sensors=count == 1)


def fitted_body(correction: Correction) -> tuple[Finding, ...]:
    """Return the finding if the joint fit has met shading, as it does also where sources play at once."""
    return (_finding(correction.shade, may_be_sensors=False),) if correction.shade >= _WORTH_A_WORD else ()


def body_among(notes: tuple[Finding, ...]) -> Finding | None:
    """Return the note on a housing, if there is one."""
    return next((note for note in notes if note.code == 'scattering_body'), None)


def without_refuted_body(notes: tuple[Finding, ...], fit: Fit) -> tuple[Finding, ...]:
    """Drop that note if its rival explains all: independent sources in the open, each loud in a band of its own."""
    body = body_among(notes)
    is_refuted = body is not None and fit.is_consistent() and has_witnesses(fit)
    return tuple(note for note in notes if not (is_refuted and note is body))


def _finding(rms: float, may_be_sensors: bool) -> Finding:
    sensors = ', or the sensors differ in just that way' if may_be_sensors else ''
    return Finding(
        'scattering_body',
        f'Channels that face away from a source hear its high frequencies less, by {DB_PER_NEPER * rms:.1f} dB RMS. '
        f'Either a housing shades them, or the source is directional{sensors}. Use a steering vector that includes the '
        'body: for a hard sphere, --sphere or RigidSphereSteeringVector. Or record many takes from all around.',
    )
