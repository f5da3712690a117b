"""Find slips in an array of vector sensors, whose channels hear any source at the same instant as their microphone."""

import numpy as np

from ..arrays import Array
from ..limits import ORDINARY_DELAY
from .arrivals import Arrivals, peaks_of
from .changes import STRAYS, WHOLE, slip, spoilt_frames
from .recording import Recording, Spoilt
from .steps import best_split, column_medians

#: The fewest excerpts on either side of a slip, and the fewest sensors among which a channel can stand out.
_FEWEST_EXCERPTS, _FEWEST_SENSORS = 3, 4
#: The other sensors keep their lags to within this share of a slip.
_STEADY = WHOLE / 2


def find_slips_in_sensors(recording: Recording, arrivals: Arrivals, usable: Array) -> list[Spoilt]:
    """Return the frames after a channel has slipped against the others of its sensor, however the sources change."""
    velocity, pressure = recording.sensors.with_microphones
    if len(np.unique(pressure)) < _FEWEST_SENSORS:
        return []
    peaks = peaks_of(arrivals.coherence[:, velocity] * arrivals.coherence[:, pressure].conj())
    heard = peaks.clear & usable[:, velocity] & usable[:, pressure]
    lags = peaks.lags - np.nan_to_num(
        column_medians(peaks.lags, heard & (heard.cumsum(axis=0) <= 2 * _FEWEST_EXCERPTS - 1))
    )
    # Across the sound, a channel follows an echo or a flaw of its pattern, and so do the others along that axis.
    kinds, unrest = recording.sensors.kinds[velocity], np.where(heard, np.abs(lags), np.inf)
    for alike in np.unique(kinds)[:, None] == kinds:
        unrest[:, alike] = np.where(heard[:, alike], np.median(unrest[:, alike], axis=1, keepdims=True), np.inf)
    sizes, starts = np.array([_step(*own) for own in zip(lags.T, unrest.T, strict=True)]).T
    found = {}
    for index in np.flatnonzero(sizes):
        # If the velocity channels of a sensor agree, it is their microphone that has slipped.
        is_pressure = ((pressure == pressure[index]) & (sizes == sizes[index])).sum() > 1
        number = int(recording.numbers[(pressure if is_pressure else velocity)[index]])
        frames = spoilt_frames(
            recording,
            arrivals,
            np.arange(len(lags)) >= starts[index],
            heard[:, index] & (unrest[:, index] < _STEADY * abs(sizes[index])),
        )
        found[number] = slip(number, frames, sizes[index])
    return list(found.values())


def _step(lags: Array, unrest: Array) -> tuple[int, int]:
    """Return the whole samples by which (S) lags step once and for all, or 0, and the first excerpt after that.

    Excerpts count if the `unrest` (S) of the other sensors is small beside the step.
    """
    sizes = np.unique(np.abs(lags[np.isfinite(unrest)]).round())
    # A larger one may be an echo's, which one sensor can follow and its neighbours not.
    for size in sizes[sizes <= ORDINARY_DELAY][::-1]:
        rows = np.flatnonzero(unrest < _STEADY * size)
        split = best_split(lags[rows], _FEWEST_EXCERPTS)
        if split is None or abs(abs(split.size) - size) >= WHOLE * size:
            continue
        if np.mean(split.deviations > WHOLE * max(size, 2)) <= STRAYS:
            return round(split.size), int(rows[split.first])
    return 0, 0
