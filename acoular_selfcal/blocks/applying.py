"""Fitting a stored calibration to the channels and frequencies of another recording."""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import acoular as ac

import numpy as np

from ..calibration import Calibration
from ..calibration.same_array import check_same_array, geometries_of
from ..calibration.selection import check_some_usable
from ..core.arrays import Array
from ..core.interpolation import interpolate_gains
from .geometry.sensors import sensors_of
from .messages import warn_if_unreliable, warn_of_bad_channels, warn_user
from .recordings import Numbering, chain, channel_numbering

# Of the highest calibrated frequency. The bins at 0 Hz and at half the sample rate are never solved.
_BAND_MARGIN = 0.02


@dataclass(frozen=True, eq=False)
class AppliedCalibration:
    """A calibration, and which of its channels a recording has."""

    calibration: Calibration
    #: For each channel of the recording, its position in the calibration.
    columns: Array
    numbering: Numbering
    source: Any
    mics: ac.MicGeom | None

    @property
    def bad_positions(self) -> list[int]:
        """Which of the recording's channels the calibration names as bad."""
        return np.flatnonzero(np.isin(self.columns, self.calibration.bad_channels)).tolist()

    def usable_positions(self) -> Array:
        """Return the others, of which there must be one."""
        usable = np.delete(np.arange(len(self.columns)), self.bad_positions)
        check_some_usable(len(usable))
        return usable

    def without_bad_channels(self) -> 'AppliedCalibration':
        """Return the calibration of the usable channels alone."""
        columns, numbering = self.columns[self.usable_positions()], self.numbering.without(self.bad_positions)
        return replace(self, columns=columns, numbering=numbering, mics=None)

    def check_steering(self, steer: ac.SteeringVector) -> None:
        """Refuse anything but a steering vector for all channels of the recording."""
        if not isinstance(steer, ac.SteeringVector):
            raise TypeError(
                f'A stored calibration needs the steering vector of all channels, not {type(steer).__name__}. '
                'Pass acoular.SteeringVector(grid=..., mics=...).'
            )
        self.check_geometry(steer.mics)

    def gains_at(self, frequencies: Array) -> Array:
        """Return the gains (F, Q) of the recording's channels."""
        known, columns = self.calibration, self.columns
        return interpolate_gains(known.frequencies, known.gains[:, columns], known.delays[columns], frequencies)

    def check_geometry(self, mics: ac.MicGeom | None) -> None:
        """Refuse a geometry that is neither the stated nor the refined one."""
        if mics is None:
            return
        # Velocity axes are only told from pressure here, so the speed of sound does not matter.
        sensors = sensors_of(mics, 343.0)
        if sensors.count != len(self.columns):
            raise ValueError(f'The recording has {len(self.columns)} channels, but the geometry has {sensors.count}.')
        check_same_array(*geometries_of(self.calibration, self.columns), [sensors.positions], sensors.axes)

    def warn(self, frequencies: Array, dropped: Container[int] = ()) -> None:
        """Warn of bad channels that are still in use, of an unreliable result, and of frequencies outside its band."""
        known = self.calibration
        bad = {at: known.bad_reasons[self.columns[at]] for at in self.bad_positions if at not in dropped}
        warn_of_bad_channels(bad, self.numbering.numbers, self.source, self.mics)
        warn_if_unreliable(known)
        if mark := next((getattr(origin, 'correction', None) for origin in chain(self.source)), None):
            warn_user(f'The recording is corrected already, and is now corrected again. Its mark says: {mark}')
        solved = known.frequencies[known.solved]
        if not (solved.size and frequencies.size):
            return
        margin = _BAND_MARGIN * known.frequencies.max()
        if frequencies.min() < solved.min() - margin or frequencies.max() > solved.max() + margin:
            warn_user(
                f'The calibration covers the band from {solved.min():g} to {solved.max():g} Hz, and is applied from '
                f'{frequencies.min():g} to {frequencies.max():g} Hz. Outside its band the gains are extrapolated.'
            )


def fitted_to(
    calibration: Calibration | None, source: Any, num_channels: int, mics: ac.MicGeom | None
) -> AppliedCalibration:
    """Match the channels of a recording to those of a calibration, or say why they do not belong together."""
    if calibration is None:
        raise ValueError('No calibration is set. Pass calibration=Calibration.load(...).')
    if mics is None and source is not None:
        # A simulated source knows its geometry.
        origin = getattr(chain(source)[0], 'mics', None)
        mics = origin if isinstance(origin, ac.MicGeom) and origin.num_mics == num_channels else None
    numbering = channel_numbering(source, num_channels, mics)
    applied = AppliedCalibration(calibration, _columns(calibration, numbering), numbering, source, mics)
    applied.check_geometry(mics)
    return applied


def _columns(calibration: Calibration, recording: Numbering) -> Array:
    numbers, count = calibration.channel_numbers, len(calibration.channel_numbers)
    total = calibration.num_channels_total
    if recording.total == total or (total > count and np.array_equal(recording.numbers, numbers)):
        position_of = {number: position for position, number in enumerate(numbers)}
        if lacking := [int(number) for number in recording.numbers if number not in position_of]:
            raise ValueError(
                f'The calibration was made without the channels {lacking}. Mask them in this recording too, with '
                f'invalid_channels={sorted(lacking + recording.masked)}, or calibrate again.'
            )
        return np.array([position_of[number] for number in recording.numbers])
    # One of the two was written to a file after masking, and numbers the remaining channels from 0.
    if recording.total == count:
        return recording.numbers
    if total == count == len(recording.numbers):
        return np.arange(count)
    raise ValueError(
        f'The calibration is for another array: it has {count} channels, and the recording has '
        f'{len(recording.numbers)}{f" of {recording.total}" if recording.masked else ""}.'
    )
