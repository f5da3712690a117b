"""From recordings on disk to a calibration: the chain of blocks that the command line and campaigns share."""

import warnings
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from pathlib import Path

import acoular as ac

import numpy as np

from .._support.progress import with_progress
from ..blocks.caching.digests import content_digest
from ..blocks.estimators import CovarianceFit, Estimator
from ..blocks.geometry.manifold import steering_content
from ..blocks.geometry.medium import stated_environment
from ..blocks.geometry.refined import with_environment
from ..blocks.spectra import SelfCalibratedSpectra
from ..calibration import Calibration
from ..core.arrays import Array
from ..core.limits import check_csm, check_num_sources
from ..io.recordings import RecordedSpectra, Recording, check_stretch, cut, read_recording
from ..io.text import PathLike
from .settings_digest import lasting_digest

BLOCK_SIZES = tuple(2**power for power in range(7, 17))

#: Fields that came after the first release. They enter the digest only when set, so that its campaigns resume.
_ADDED_FIELDS = ('channels', 'start', 'stop', 'takes')


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    """How to calibrate recordings of one array."""

    #: The geometry's `invalid_channels` mask the recordings too.
    steer: ac.SteeringVector
    estimator: Estimator = field(default_factory=CovarianceFit)
    #: The lowest and highest frequency to solve, in Hz. None: all bins.
    band: Sequence[float] | None = None
    block_size: int = 1024
    #: A level calibration to apply first: one factor for each channel, masked ones included.
    level_factors: Array | None = None
    #: As in `SelfCalibratedSpectra`.
    reference_channels: Sequence[int] = ()
    known_sources: Array | None = None
    num_sources: int | None = None
    #: As in `read_recording`.
    sample_freq: float | None = None
    dataset: str | None = None
    channel_axis: int | None = None
    channels: Sequence[int] | None = None
    start: float | None = None
    stop: float | None = None
    #: Stretches (start, stop) in seconds, each with a scene of its own, into which every recording is cut.
    takes: Sequence[Sequence[float]] | None = None
    #: Keep the speed of sound of `steer` against one that a recording states. None: unless it is Acoular's default.
    keep_speed_of_sound: bool | None = None
    #: For the report: one for each channel, masked ones included.
    channel_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.block_size not in BLOCK_SIZES:
            raise ValueError(f'The block size must be a power of two from {BLOCK_SIZES[0]} to {BLOCK_SIZES[-1]}.')
        if self.band is not None and not 0 <= self.band[0] <= self.band[1]:
            raise ValueError('The band must be two frequencies in Hz, the lower one first.')
        if self.level_factors is not None:
            check_level_factors(self.level_factors, self._channel_count, self.steer.mics.invalid_channels)
        check_stretch(self.start, self.stop)
        if self.takes is not None:
            _check_takes(self.takes, self.start is not None or self.stop is not None)
        if self.num_sources is not None:
            check_num_sources(self.num_sources, self.steer.mics.num_mics)

    @property
    def digest(self) -> str:
        """Identifies all that decides the result, by content. Later releases must give the same digest."""
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        # Whether that choice matters depends on the recording, so `has_same_speed` checks it for each result.
        del parts['keep_speed_of_sound']
        parts = {name: value for name, value in parts.items() if value is not None or name not in _ADDED_FIELDS}
        probes = np.array([100.0, 1000.0])
        parts |= {'steer': steering_content(self.steer, probes), 'estimator': lasting_digest(self.estimator)}
        return content_digest(parts)

    @property
    def _channel_count(self) -> int:
        return int(self.steer.mics.pos_total.shape[1])

    @property
    def _keeps_speed(self) -> bool:
        is_set = self.steer.env.c != ac.Environment().c
        return bool(is_set if self.keep_speed_of_sound is None else self.keep_speed_of_sound)

    def has_same_speed(self, calibration: Calibration) -> bool:
        """Whether an earlier result of the same digest started from the speed of sound that would be used now."""
        take = calibration.settings.get('provenance', {}).get('takes', [{}])[0]
        stated = None if self._keeps_speed else take.get('stated_speed_of_sound')
        return bool(np.isclose(calibration.stated_speed_of_sound or 0, stated or self.steer.env.c))

    def read(self, source: PathLike | Sequence[PathLike]) -> Recording | RecordedSpectra:
        """Open a recording, or the parts of one."""
        return read_recording(
            source,
            sample_freq=self.sample_freq,
            dataset=self.dataset,
            channel_axis=self.channel_axis,
            channels=self.channels,
            start=self.start,
            stop=max(stop for _, stop in self.takes) if self.takes else self.stop,
        )

    def calibrate(self, recordings: Sequence[PathLike | list[Path]], *, progress: bool = False) -> Calibration:
        """Return the joint calibration of the recordings, with their names and the level factors in its settings.

        A list among the recordings holds the parts of one. Bad channels and reasons for doubt raise no warning here,
        since the callers report them.
        """
        paths = [each[0] if isinstance(each, list) else Path(each) for each in recordings]
        opened = {
            path: self.read(each)
            for path, each in zip(paths, with_progress(recordings, 'Opening', show=progress), strict=True)
        }
        spectra = [self._spectra(take, path, progress) for path in paths for take in self._cut(opened[path])]
        media = {str(path): recording.stated_medium for path, recording in opened.items()}
        block = SelfCalibratedSpectra(
            freq_data=spectra if len(spectra) > 1 else spectra[0],
            steer=with_environment(self.steer, stated_environment(media, self.steer.env, self._keeps_speed)),
            estimator=self.estimator,
            reference_channels=list(self.reference_channels),
            known_sources=self.known_sources,
            num_sources=self.num_sources,
            progress=progress,
            cached=False,
        )
        with warnings.catch_warnings(record=True) as caught:
            calibration = block.calibration
        findings = [*calibration.reasons, *calibration.bad_reasons.values()]
        for warning in caught:
            if not any(finding.rstrip('.') in str(warning.message) for finding in findings):
                warnings.warn(warning.message, stacklevel=2)
        origin = {
            'recordings': [path.name for path in paths],
            **({'channel_names': list(self.channel_names)} if self.channel_names else {}),
            **({} if self.level_factors is None else {'level_factors': np.asarray(self.level_factors).tolist()}),
        }
        return replace(calibration, settings={**calibration.settings, **origin})

    def _cut(self, recording: Recording | RecordedSpectra) -> list[Recording | RecordedSpectra]:
        if not (self.takes and isinstance(recording, Recording)):
            return [recording]
        return [cut(copy(recording), start, stop) for start, stop in self.takes]

    def _spectra(self, recording: Recording | RecordedSpectra, path: Path, progress: bool) -> ac.PowerSpectra:
        if (count := recording.num_channels) != self._channel_count:
            remedy = 'The geometry must list every channel of the recording, masked ones too.'
            if self.channels is not None:
                remedy = 'The geometry must list the channels that --channels picks, and no others.'
            elif count == 1:
                remedy = 'To calibrate from a mono file for each channel, give their folder to estimate.'
            elif count > self._channel_count:
                remedy += ' To leave out a tacho, trigger or loopback, pick the microphones with --channels.'
            raise ValueError(f'{path} has {count} channels, but the geometry has {self._channel_count}. {remedy}')
        mask = list(self.steer.mics.invalid_channels)
        valid = np.setdiff1d(np.arange(self._channel_count), mask)
        factors = None if self.level_factors is None else np.asarray(self.level_factors, dtype=float)[valid]
        if isinstance(recording, RecordedSpectra):
            spectra = recording
            if mask or factors is not None:
                csm = np.ascontiguousarray(recording.csm[:, valid[:, None], valid])
                spectra.csm = csm if factors is None else csm * np.outer(factors, factors)
        else:
            check_csm(self.block_size // 2 + 1, len(valid))
            if recording.num_samples < self.block_size:
                raise ValueError(
                    f'{path} has {recording.num_samples} samples, less than one block of {self.block_size}. '
                    'Use some seconds.'
                )
            recording.trait_set(invalid_channels=mask, progress=progress)
            source = recording if factors is None else ac.Calib(source=recording, data=factors)
            spectra = ac.PowerSpectra(
                source=source, block_size=self.block_size, window='Hanning', overlap='50%', cached=False
            )
        if self.band is not None:
            _restrict(spectra, self.band, path)
        return spectra


def _check_takes(takes: Sequence[Sequence[float]], has_stretch: bool) -> None:
    if has_stretch:
        raise ValueError('Each take has its own start and stop. Leave out --start and --stop.')
    if not len(takes) or any(np.shape(take) != (2,) for take in takes):
        raise ValueError('Each take needs two times in seconds, its start and its stop.')
    for start, stop in takes:
        check_stretch(start, stop)
    for (_, stop), (start, _) in pairwise(sorted(map(tuple, takes))):
        if start < stop:
            raise ValueError(
                f'Two takes overlap after {start:g} s, which would make the error bars too small. Part them.'
            )


def check_level_factors(factors: Array, channel_count: int, masked: Sequence[int]) -> None:
    """Refuse a level calibration of another array, or one that silences a channel in use."""
    if np.shape(factors) != (channel_count,):
        raise ValueError(f'The level calibration has {np.size(factors)} channels, but the array has {channel_count}.')
    useless = np.setdiff1d(np.flatnonzero(~np.isfinite(factors) | (np.asarray(factors) == 0)), masked)
    if useless.size:
        raise ValueError(f'The level factor of channel {useless[0]} is {factors[useless[0]]}. Mend it, or mask it.')


def _restrict(spectra: ac.PowerSpectra, band: Sequence[float], path: Path) -> None:
    """Solve the bins within the band, its ends included, or the nearest bin for a band that is narrower than one."""
    frequencies = spectra.fftfreq()
    if band[0] > frequencies.max() or band[1] < frequencies.min():
        raise ValueError(
            f'The band from {band[0]:g} to {band[1]:g} Hz lies outside {path}, '
            f'which reaches from {frequencies.min():g} to {frequencies.max():g} Hz.'
        )
    inside = np.flatnonzero((band[0] <= frequencies) & (frequencies <= band[1])).tolist()
    inside = inside or [int(np.abs(frequencies - np.mean(band)).argmin())]
    spectra.ind_low = inside[0]
    spectra.ind_high = inside[-1] + 1 if inside[-1] + 1 < len(frequencies) else None
