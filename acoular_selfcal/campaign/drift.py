"""How each channel changes from recording to recording."""

import math
from collections import defaultdict
from pathlib import Path

from ..calibration import Calibration
from ..calibration.comparison import compare_calibrations
from ..calibration.summary import channel_name
from .records import Change, ChannelDrift


def changes_since(baseline: Calibration, calibration: Calibration, recording: Path) -> list[Change]:
    """Return the change of each channel. It is NaN for one that is bad in either calibration."""
    comparison = compare_calibrations(baseline, calibration)
    columns = comparison.channel_numbers, comparison.level_db, comparison.phase_deg, comparison.significant
    return [
        Change(recording, channel, level, phase, significant, bad=position in calibration.bad_channels)
        for position, (channel, level, phase, significant) in enumerate(
            zip(*(c.tolist() for c in columns), strict=True)
        )
    ]


def drift_table(baseline: Calibration, changes: list[Change]) -> list[ChannelDrift]:
    """Return a row for each channel."""
    histories = defaultdict(list)
    for change in changes:
        histories[change.channel].append(change)
    return [
        ChannelDrift(
            channel=channel,
            name=channel_name(baseline, channel),
            largest_level_change_db=_largest([change.level_change_db for change in history]),
            largest_phase_change_deg=_largest([change.phase_change_deg for change in history]),
            times_drifted=sum(change.significant for change in history),
            first_drifted_in=next((change.recording for change in history if change.significant), None),
            times_bad=sum(change.bad for change in history),
        )
        for channel, history in sorted(histories.items())
    ]


def _largest(values: list[float]) -> float:
    return max(filter(math.isfinite, values), key=abs, default=math.nan)
