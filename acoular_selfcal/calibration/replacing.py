"""Keeping the fields that depend on each other in agreement through `dataclasses.replace`.

A program may replace `mic_positions`, or keep only some channels or sources, without naming the fields that were
estimated from them. Those must then follow, and not describe another array. Likewise, `findings` and its views
follow whichever of them was replaced.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import Array
from .findings import VIEWS, for_channels


def following_changes(given: Mapping[str, Any], original: Mapping[str, Any]) -> dict[str, Any]:
    """Return new values for the fields that were only inherited from the original. None stands for the default."""
    values: dict[str, Any] = {}
    channels = _matching_columns(given['mic_positions'], original['mic_positions'])
    for name in ('refined_positions', 'position_std'):
        values[name] = None if channels is None else original[name][:, channels]
    # The channels of a vector sensor share their place, and only their axes tell them apart.
    channels = _matching_columns(_places_and_axes(given), _places_and_axes(original))
    for name in ('refined_axes', 'axis_std_deg'):
        values[name] = None if channels is None else original[name][..., channels]

    sources = _matching_columns(given['source_positions'], original['source_positions'])
    same_centre = np.array_equal(given['mic_positions'], original['mic_positions'])
    still_true = sources is not None and given['far_field'] == original['far_field']
    still_true = still_true and (original['far_field'] or same_centre)
    values['source_ranges'] = original['source_ranges'][sources] if still_true else None

    was_stated = original['speed_of_sound'] == original['settings'].get('speed_of_sound')
    if was_stated and not given['speed_of_sound_std']:
        values['speed_of_sound'] = None

    if given['findings'] is original['findings']:
        values['findings'] = for_channels(original['findings'], _new_positions(given, original))
    else:
        values |= dict.fromkeys(VIEWS)
    return {name: value for name, value in values.items() if given[name] is original[name]}


def _new_positions(given: Mapping[str, Any], original: Mapping[str, Any]) -> dict[int, int]:
    """Return where the original channels stand now, as far as their numbers or their count tell."""
    before, now = original['channel_numbers'].tolist(), np.ravel(given['channel_numbers']).tolist()
    if all(number in before for number in now):
        return {before.index(number): position for position, number in enumerate(now)}
    is_same_count = np.shape(given['gains'])[-1:] == (len(before),)
    return {position: position for position in range(len(before)) if is_same_count}


def _places_and_axes(fields: Mapping[str, Any]) -> Any:
    """Return the stated positions above the stated axes (6, Q), or None if the two do not fit each other."""
    parts = fields['mic_positions'], fields['mic_axes']
    return np.vstack(parts) if np.ndim(parts[0]) == 2 and np.shape(parts[0]) == np.shape(parts[1]) else None


def _matching_columns(points: Any, original: Array) -> Array | None:
    """Return where each of the points, given as columns, stood among the original ones, or None if any is new."""
    if np.array_equal(points, original):
        return np.arange(original.shape[1])
    if np.ndim(points) != 2 or len(points) != len(original) or not original.size:
        return None
    equal = (np.asarray(points)[:, :, None] == original[:, None]).all(axis=0)
    return equal.argmax(axis=1) if equal.any(axis=1).all() else None
