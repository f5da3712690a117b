"""The result of a calibration."""

import operator
import os
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np

from ..core.arrays import Array
from ..core.findings import Finding
from .file import read_fields, write_fields
from .findings import findings_and_views
from .frozen import FrozenDict, frozen_array, frozen_json
from .replacing import following_changes

_DEFAULT: Any = None
#: By this share a refined axis may be longer or shorter than the stated one, as when it is typed with three digits.
_SAME_LENGTH = 2e-3

# Each array's type, its axes, and the value that fills it if it is not given.
_ARRAYS: dict[str, tuple[type, str, float]] = {
    'frequencies': (float, 'F', 0),
    'gains': (complex, 'FQ', 1),
    'std_db': (float, 'FQ', 0),
    'std_deg': (float, 'FQ', 0),
    'solved': (bool, 'F', True),
    'delays': (float, 'Q', 0),
    'polarity': (int, 'Q', 1),
    'source_positions': (float, '3N', 0),
    'source_powers': (float, 'FN', 0),
    'source_takes': (int, 'N', 0),
    'source_ranges': (float, 'N', np.inf),
    'noise_powers': (float, 'FQ', 0),
    'misfit_before': (float, 'F', 0),
    'misfit_after': (float, 'F', 0),
    'channel_misfit_before': (float, 'Q', 0),
    'channel_misfit_after': (float, 'Q', 0),
    'mic_positions': (float, '3Q', 0),
    'mic_axes': (float, '3Q', 0),
    'refined_positions': (float, '3Q', 0),
    'position_std': (float, '3Q', 0),
    'refined_axes': (float, '3Q', 0),
    'axis_std_deg': (float, 'Q', 0),
    'channel_numbers': (int, 'Q', 0),
    'grid': (float, '3D', 0),
    'map_frequencies': (float, 'B', 0),
    'maps_before': (float, 'BD', 0),
    'maps_after': (float, 'BD', 0),
}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration:
    """Complex gains of Q channels in F bins, with what is known of their quality. It cannot be changed.

    Recorded = gain × true, so a late channel has a negative phase. Channels are positions in the CSM, counted from 0.
    In the shapes below, N counts the sources, D the grid's points and B the stored maps.

    Gains that are known from elsewhere need two fields only, and a single row of gains stands for all bins. Such gains
    count as exact and reliable, with an unknown geometry.

    Notes
    -----
    ``dataclasses.replace(calibration, ...)`` gives a changed copy, checked like any other. If you keep only some
    channels or sources, their refined positions and axes, ranges and findings follow. Other `mic_positions` drop the
    refined positions and axes, unless you give new ones too. Other `mic_axes` drop the refined axes alone.

    `reasons`, `notes`, `bad_channels` and `bad_reasons` are views of `findings`. The constructor and ``replace`` take
    either form, and the other follows. Where both are given, the view counts. A text without a finding gets the code
    'unspecified'. A reason among given `findings` sets `reliable` to False; with ``reasons=``, set it yourself.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> sc.Calibration(frequencies=[0, 24000], gains=[1.0, 0.9, -1.1]).save('known.h5')
    >>> known = sc.Calibration.load('known.h5')
    >>> known
    <Calibration of 3 channels in 2 bins, 0 to 24000 Hz, bad channels [], reliable>
    >>> known.gains.shape
    (2, 3)
    """

    #: The bins in Hz, (F).
    frequencies: Array
    #: Recorded = gain × true. Finite and nonzero, (F, Q).
    gains: Array
    #: The standard error of each gain's level in dB, (F, Q).
    std_db: Array = _DEFAULT
    #: The standard error of each gain's phase in degrees, (F, Q).
    std_deg: Array = _DEFAULT
    #: False where the bin itself gave no information, and its gains are filled in from other bins, (F).
    solved: Array = _DEFAULT
    #: Each `Finding`: first the reasons for doubt, then the bad channels, then the notes.
    findings: tuple[Finding, ...] = _DEFAULT
    #: Positions in the CSM of the channels that no gain can repair.
    bad_channels: list[int] = _DEFAULT
    #: The reason for each bad channel, by its position.
    bad_reasons: Mapping[int, str] = _DEFAULT
    #: False if the result is in doubt. It then corrects nothing, or only the levels.
    reliable: bool = True
    #: Why it is in doubt, as sentences. The first names the cause.
    reasons: tuple[str, ...] = _DEFAULT
    #: What else to know, such as a choice that the data left open.
    notes: tuple[str, ...] = _DEFAULT
    #: How late each channel is, in seconds, (Q). `gains` includes it.
    delays: Array = _DEFAULT
    #: +1, or -1 for an inverted channel, (Q). `gains` includes it.
    polarity: Array = _DEFAULT
    #: The sources' positions in metres, or unit directions if `far_field`, (3, N).
    source_positions: Array = _DEFAULT
    #: Their powers in the CSM's unit, (F, N).
    source_powers: Array = _DEFAULT
    #: The take in which each one plays, counted from 0, (N).
    source_takes: Array = _DEFAULT
    #: Each source's distance from the array's centre in metres, infinite for a plane wave, (N).
    source_ranges: Array = _DEFAULT
    #: Sensor noise before the gains, in the CSM's unit, (F, Q).
    noise_powers: Array = _DEFAULT
    #: The share of the cross-spectra that the sources leave unexplained without the gains, from 0 to 1, (F).
    misfit_before: Array = _DEFAULT
    #: The same with the gains, (F).
    misfit_after: Array = _DEFAULT
    #: That share for each channel without the gains, (Q).
    channel_misfit_before: Array = _DEFAULT
    #: The same with the gains, (Q).
    channel_misfit_after: Array = _DEFAULT
    #: Each channel's stated position in metres, (3, Q). Zero if unknown.
    mic_positions: Array = _DEFAULT
    #: The stated velocity axes with their sign and unit, (3, Q). Zero for a pressure channel.
    mic_axes: Array = _DEFAULT
    #: The positions that fit the data, and that the gains belong to, in metres, (3, Q).
    refined_positions: Array = _DEFAULT
    #: Their standard errors in metres, (3, Q). 0 means held as stated. Along an axis of which the data say nothing, the
    #: position is the stated one and the error is the assumed tolerance.
    position_std: Array = _DEFAULT
    #: The velocity axes that fit the data, each as long as the stated one, (3, Q). A rotation of the whole array stays
    #: as stated.
    refined_axes: Array = _DEFAULT
    #: The standard error of each axis's direction in degrees, (Q). 0 means held as stated.
    axis_std_deg: Array = _DEFAULT
    #: The speed of sound that goes with `refined_positions` in m/s, or None if unknown.
    speed_of_sound: float | None = None
    #: Its standard error in m/s. 0 means held as stated.
    speed_of_sound_std: float = 0.0
    #: Each channel's number before any masking, as `invalid_channels` expects it, (Q).
    channel_numbers: Array = _DEFAULT
    #: The recording's sample rate in Hz. None for an imported CSM.
    sample_freq: float | None = None
    #: The search grid in metres, or as unit directions, (3, D).
    grid: Array = _DEFAULT
    #: The shape of a map on that grid.
    grid_shape: tuple[int, ...] = _DEFAULT
    #: Whether the grid holds directions.
    far_field: bool = False
    #: The frequencies of the stored maps in Hz, (B).
    map_frequencies: Array = _DEFAULT
    #: Delay-and-sum maps of the first take as recorded, in the CSM's unit, (B, D).
    maps_before: Array = _DEFAULT
    #: The same maps after the correction, (B, D).
    maps_after: Array = _DEFAULT
    #: The estimator's own results, each with the bins along its first axis.
    diagnostics: Mapping[str, Array] = _DEFAULT
    #: How it was made, as plain JSON values.
    settings: Mapping[str, Any] = _DEFAULT
    # No field. `dataclasses.replace` passes it on, which tells what the caller changed and what was only inherited.
    _original: InitVar[Mapping[str, Any] | None] = None

    def __post_init__(self, _original: Mapping[str, Any] | None) -> None:
        given = self._fields()
        if _original is not None:
            given |= following_changes(given, _original)
        arrays = _checked_arrays(given)
        _check_values(arrays)
        for name, value in (arrays | _checked_others(given, arrays)).items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, '_original', self._fields())

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._fields()), ()

    def __repr__(self) -> str:
        verdict = 'reliable' if self.reliable else f'unreliable: {" ".join(self.reasons)}'
        return (
            f'<Calibration of {self.gains.shape[1]} channels in {len(self.frequencies)} bins, '
            f'{self.frequencies.min():g} to {self.frequencies.max():g} Hz, bad channels {self.bad_channels}, {verdict}>'
        )

    @property
    def num_channels_total(self) -> int:
        """The number of channels before any masking."""
        return int(self.settings.get('num_channels_total', self.channel_numbers.max() + 1))

    @property
    def stated_speed_of_sound(self) -> float | None:
        """The speed of sound that the calibration started from, in m/s, or None if unknown."""
        return _stated_speed(self.settings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration as an HDF5 file.

        Parameters
        ----------
        path
            The file to write. An existing one is replaced only once the new one is complete.
        """
        write_fields(path, self._fields())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a calibration from its file.

        Parameters
        ----------
        path
            A file that `save` or the command line wrote, in this release or an earlier one.

        Returns
        -------
        Calibration
            With all fields as they were saved.

        Raises
        ------
        ValueError
            If the file is damaged, of another kind, or of a newer format.
        """
        stored = read_fields(path, [field.name for field in fields(cls)])
        try:
            return cls(**stored)
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f'The calibration file {path} is damaged: {error}') from error

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _typed(name: str, values: Any, dtype: type) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in ('biufc' if dtype is complex else 'biuf'):
        raise ValueError(f'{name} must hold {"" if dtype is complex else "real "}numbers.')
    with np.errstate(invalid='ignore'):
        converted: Array = array.astype(dtype, copy=False)
    if dtype in (int, bool) and (converted != array).any():
        raise ValueError(f'{name} must hold {"whole numbers" if dtype is int else "True or False"}.')
    return converted


def _checked_arrays(given: dict[str, Any]) -> dict[str, Array]:
    if given['frequencies'] is None or given['gains'] is None:
        raise ValueError('A calibration needs frequencies and gains.')
    arrays = {
        name: _typed(name, given[name], dtype) for name, (dtype, _, _) in _ARRAYS.items() if given[name] is not None
    }
    arrays['frequencies'] = np.atleast_1d(arrays['frequencies'])
    if arrays['gains'].ndim == 1:
        arrays['gains'] = np.tile(arrays['gains'], (len(arrays['frequencies']), 1))
    sizes = {'3': 3}
    for name, array in arrays.items():
        axes = _ARRAYS[name][1]
        for axis, size in zip(axes, array.shape, strict=False):
            sizes.setdefault(axis, size)
        expected = tuple(sizes.get(axis, axis) for axis in axes)
        if array.shape != expected:
            raise ValueError(f'{name} must have the shape {expected}, not {array.shape}.')
    arrays.setdefault('channel_numbers', np.arange(sizes['Q']))
    for name, (dtype, axes, filling) in _ARRAYS.items():
        if name not in arrays:
            arrays[name] = np.full([sizes.get(axis, 0) for axis in axes], filling, dtype=dtype)
    if given['refined_positions'] is None:
        arrays['refined_positions'] = arrays['mic_positions']
    if given['refined_axes'] is None:
        arrays['refined_axes'] = arrays['mic_axes']
    if given['source_ranges'] is None and not _typed('far_field', given['far_field'], bool) and sizes['Q']:
        with np.errstate(all='ignore'):
            offsets = arrays['source_positions'] - arrays['mic_positions'].mean(axis=1, keepdims=True)
            arrays['source_ranges'] = np.linalg.norm(offsets, axis=0)
    return {name: frozen_array(array) for name, array in arrays.items()}


def _check_values(arrays: dict[str, Array]) -> None:
    frequencies, gains, numbers = arrays['frequencies'], arrays['gains'], arrays['channel_numbers']
    stated, refined = (np.linalg.norm(arrays[name], axis=0) for name in ('mic_axes', 'refined_axes'))
    rules = {
        'A calibration needs at least one bin and one channel.': gains.size > 0,
        'frequencies must be finite and not negative.': np.isfinite(frequencies) & (frequencies >= 0),
        'gains must be finite and nonzero.': np.isfinite(gains) & (gains != 0),
        'std_db and std_deg must not be negative.': ~((arrays['std_db'] < 0) | (arrays['std_deg'] < 0)),
        'polarity must be +1 or -1.': np.abs(arrays['polarity']) == 1,
        'delays must be finite.': np.isfinite(arrays['delays']),
        'mic_positions and mic_axes must be finite.': np.isfinite([arrays['mic_positions'], arrays['mic_axes']]),
        'refined_positions must be finite.': np.isfinite(arrays['refined_positions']),
        'position_std must not be negative.': ~(arrays['position_std'] < 0),
        'refined_axes must be as long as mic_axes, and zero for a microphone: turn the stated axes.': np.isclose(
            refined, stated, rtol=_SAME_LENGTH, atol=0
        ),
        'axis_std_deg must not be negative.': ~(arrays['axis_std_deg'] < 0),
        'source_ranges must not be negative.': ~(arrays['source_ranges'] < 0),
        'channel_numbers must differ and not be negative.': (numbers >= 0) & (len(np.unique(numbers)) == len(numbers)),
    }
    for message, kept in rules.items():
        if not np.all(kept):
            raise ValueError(message)


def _checked_others(given: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    num_channels, num_points = arrays['gains'].shape[1], arrays['grid'].shape[1]
    shape = (num_points,) if given['grid_shape'] is None else tuple(map(operator.index, given['grid_shape']))
    if np.prod(shape) != num_points and (shape or num_points):
        raise ValueError(f'grid_shape {shape} does not fit a grid of {num_points} points.')
    sample_freq = None if given['sample_freq'] is None else float(given['sample_freq'])
    if sample_freq is not None and not 0 < sample_freq < np.inf:
        raise ValueError('sample_freq must be positive, or None.')
    return {
        'grid_shape': shape,
        'sample_freq': sample_freq,
        'diagnostics': _checked_diagnostics(dict(given['diagnostics'] or {})),
        'settings': frozen_json(dict(given['settings'] or {})),
        **_checked_speed(given),
        **{name: bool(_typed(name, given[name], bool)) for name in ('reliable', 'far_field')},
        **findings_and_views(given, num_channels),
    }


def _checked_speed(given: dict[str, Any]) -> dict[str, float | None]:
    speed = _stated_speed(dict(given['settings'] or {})) if given['speed_of_sound'] is None else given['speed_of_sound']
    if speed is not None and (np.ndim(speed) or not 0 < _typed('speed_of_sound', speed, float) < np.inf):
        raise ValueError('speed_of_sound must be a positive number of m/s, or None.')
    std = _typed('speed_of_sound_std', given['speed_of_sound_std'], float)
    if std.ndim or not 0 <= std < np.inf:
        raise ValueError('speed_of_sound_std must be a finite number, and not negative.')
    if std and speed is None:
        raise ValueError('speed_of_sound_std needs a speed_of_sound.')
    return {'speed_of_sound': None if speed is None else float(speed), 'speed_of_sound_std': float(std)}


def _stated_speed(settings: Mapping[str, Any]) -> float | None:
    # Settings are free in form, so a user's own entry of this name may hold anything.
    speed = settings.get('speed_of_sound')
    return float(speed) if isinstance(speed, int | float | np.integer | np.floating) and 0 < speed < np.inf else None


def _checked_diagnostics(diagnostics: dict[str, Any]) -> FrozenDict:
    arrays = {name: np.asarray(values) for name, values in diagnostics.items()}
    for name, array in arrays.items():
        if not (isinstance(name, str) and name.isidentifier() and name[0] != '_') or array.dtype.kind not in 'biufc':
            raise ValueError(f'The diagnostic {name!r} must have a plain name, and hold numbers.')
    return FrozenDict({name: frozen_array(arrays[name]) for name in sorted(arrays)})
