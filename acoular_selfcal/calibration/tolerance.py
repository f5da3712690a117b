"""Whether the channels' errors are within a tolerance, allowing for their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from .table import Calibration
from .third_octaves import BandErrors, ThirdOctaves, channel_states

PASS, FAIL, INCONCLUSIVE, REFERENCE = 'pass', 'fail', 'inconclusive', 'reference'

RULE = (
    'A channel passes if |error| + U is within the tolerance in every band, for level and phase. '
    'It fails if |error| − U is beyond it in any band, or if it is bad. Otherwise it is inconclusive.'
)


@dataclass(frozen=True)
class Decisions:
    """'pass', 'fail' or 'inconclusive'. A channel that the others are measured against is 'reference'."""

    level_db: float
    phase_deg: float
    #: For each band and channel, (B, Q).
    level: Array
    phase: Array
    #: For each channel.
    channels: list[str]

    def in_band(self, band: int, channel: int) -> str:
        """Return the decision on level and phase together."""
        return _together([self.level[band, channel], self.phase[band, channel]])


def decide(calibration: Calibration, bands: ThirdOctaves, tolerance: Sequence[float]) -> Decisions:
    """Apply the `RULE` with a tolerance of ± (dB, degrees). An unreliable calibration decides nothing."""
    if np.shape(tolerance) != (2,) or not all(0 < limit < np.inf for limit in tolerance):
        raise ValueError(f'The tolerance must be two positive numbers, in dB and in degrees, not {tolerance}.')
    level, phase = _decided(bands.level, tolerance[0]), _decided(bands.phase, tolerance[1])
    settled = {'bad': FAIL, 'reference': REFERENCE} if calibration.reliable else {}
    channels = [
        settled.get(state) or _together([*level[:, q], *phase[:, q]])
        for q, state in enumerate(channel_states(calibration))
    ]
    return Decisions(float(tolerance[0]), float(tolerance[1]), level, phase, channels)


def _decided(errors: BandErrors, limit: float) -> Array:
    size, margin = np.abs(errors.values), errors.uncertainties
    return np.select([size + margin <= limit, size - margin > limit], [PASS, FAIL], INCONCLUSIVE)


def _together(decisions: list[str]) -> str:
    return FAIL if FAIL in decisions else PASS if set(decisions) == {PASS} else INCONCLUSIVE
