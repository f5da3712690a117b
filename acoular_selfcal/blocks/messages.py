"""Warnings about a calibration, in the channel numbers that the user's script needs."""

import re
import sys
import warnings
from collections.abc import Mapping
from types import FrameType
from typing import Any

from ..calibration import Calibration
from ..calibration.summary import consequence_of_doubt
from ..core.arrays import Array
from ..core.errors import SelfCalWarning
from .recordings import geometry_numbering, source_numbering


def warn_user(message: str) -> None:
    """Raise a `SelfCalWarning` that points at the user's line, however deep in Acoular it arose."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get('__name__', '').partition('.')[0] in ('acoular', 'acoular_selfcal', 'traits'):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SelfCalWarning, stacklevel=level)


def name_channels(text: str, numbers: Array) -> str:
    """Replace each ``{channel:N}`` by the channel's position in the CSM, and its unmasked number if that differs."""
    return re.sub(r'\{channel:(\d+)\}', lambda match: _channel_name(int(match[1]), numbers), text)


def _channel_name(position: int, numbers: Array) -> str:
    return f'channel {position}' + ('' if numbers[position] == position else f' (unmasked {numbers[position]})')


def warn_if_unreliable(calibration: Calibration) -> None:
    """Raise one warning with all reasons."""
    if not calibration.reliable:
        opening = f'The calibration is not reliable: {consequence_of_doubt(calibration)}.'
        warn_user(' '.join([opening, *calibration.reasons]))


def warn_of_bad_channels(reasons: Mapping[int, str], numbers: Array, source: Any, mics: Any) -> None:
    """Raise one warning that names the channels at these positions, and gives the complete mask without them."""
    if not reasons:
        return
    named = '; '.join(f'{_channel_name(bad, numbers)}: {reason.rstrip(".")}' for bad, reason in reasons.items())
    mask = source_numbering(source, len(numbers)).without(list(reasons)).masked
    geometry_mask = mask if mics is None else geometry_numbering(mics).without(list(reasons)).masked
    if source is None:
        remedy = f'set invalid_channels={geometry_mask} on the geometry, and drop rows and columns {mask} of the CSM'
    elif mask == geometry_mask:
        remedy = f'set invalid_channels={mask} on the MaskedTimeSamples, the geometry and any Calib'
    else:
        remedy = f'set invalid_channels={mask} on the MaskedTimeSamples, and {geometry_mask} on the geometry'
    replacing = ', in place of the present masks' if len(mask) > len(reasons) else ''
    warn_user(
        f'No gain can repair {named}. These stay as recorded. To go on without them, call without_bad_channels on the '
        f'calibrated spectra or samples, or give apply the flag --without-bad-channels. Or {remedy}{replacing}.'
    )
