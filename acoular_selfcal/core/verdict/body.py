"""Recognise a body that the steering leaves out: the later a channel hears a source, the duller it hears it."""

import numpy as np

from ..arrays import DB_PER_NEPER, ratio
from ..findings import Finding
from .arrivals import Arrivals

#: Shading of so many nepers RMS is no chance if it is so many standard errors large: 0.35 dB, and 1 dB.
_FAINT, _STRONG = (0.04, 5.0), (0.12, 2.5)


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
    sensors = ', or the sensors differ in just that way' if count == 1 else ''
    return Finding(
        'scattering_body',
        f'Channels that face away from a source hear its high frequencies less, by {DB_PER_NEPER * rms:.1f} dB RMS. '
        f'Either a housing shades them, or the source is directional{sensors}. Use a steering vector that includes the '
        'body: for a hard sphere, --sphere or RigidSphereSteeringVector. Or record many takes from all around.',
    )
