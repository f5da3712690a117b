"""What a calibration was made from, in plain words."""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any

from ..blocks.geometry.medium import flow_in_words
from ..calibration import Calibration


def takes_of(calibration: Calibration) -> list[Mapping[str, Any]]:
    """Return what the calibration records of each take. Settings are free in form, and older ones have none of it."""
    provenance = calibration.settings.get('provenance')
    takes = provenance.get('takes') if isinstance(provenance, Mapping) else None
    return [take for take in takes if isinstance(take, Mapping)] if isinstance(takes, list | tuple) else []


def in_ranges(numbers: Iterable[int]) -> str:
    """Return '0-3, 7', in the given order."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ', '.join(f'{run[0]}-{run[-1]}' if len(run) > 2 else ', '.join(map(str, run)) for run in runs)


def unusual_inputs(calibration: Calibration) -> dict[str, str]:
    """Return, by heading, what the calibration rests on that a reader of its result would not assume."""
    found, takes = {}, takes_of(calibration)
    if takes and 'channels' in takes[0]:
        found['Picked'] = f"the file's channels {in_ranges(takes[0]['channels'])}, counted from 0 in that order"
    if any(mach := calibration.settings.get('mach') or ()):
        found['Flow'] = f'uniform, {flow_in_words(mach)}'
    speed = calibration.stated_speed_of_sound
    if speed and any(take.get('stated_speed_of_sound') == speed for take in takes):
        found['Medium'] = f'{speed:g} m/s, as the recording states'
    return found
