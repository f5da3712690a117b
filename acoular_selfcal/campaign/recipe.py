"""From recordings on disk to a calibration: the chain of blocks that the command line and campaigns share."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import acoular as ac

import numpy as np

from ..blocks.caching.digests import content_digest
from ..blocks.estimators import CovarianceFit, Estimator
from ..blocks.geometry.manifold import steering_content
from ..blocks.spectra import SelfCalibratedSpectra
from ..calibration import Calibration
from ..core.arrays import Array
from ..core.limits import check_csm
from ..io.recordings import RecordedSpectra, read_recording
from ..io.text import PathLike
from .settings_digest import lasting_digest

BLOCK_SIZES = tuple(2**power for power in range(7, 17))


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
    #: For the report: one for each channel, masked ones included.
    channel_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.block_size not in BLOCK_SIZES:
            raise ValueError(f'The block size must be a power of two from {BLOCK_SIZES[0]} to {BLOCK_SIZES[-1]}.')
        if self.band is not None and not 0 <= self.band[0] <= self.band[1]:
            raise ValueError('The band must be two frequencies in Hz, the lower one first.')
        if self.level_factors is not None:
            check_level_factors(self.level_factors, self._channel_count, self.steer.mics.invalid_channels)

    @property
    def digest(self) -> str:
        """Identifies all that decides the result, by content. Later releases must give the same digest."""
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        probes = np.array([100.0, 1000.0])
        parts |= {'steer': steering_content(self.steer, probes), 'estimator': lasting_digest(self.estimator)}
        return content_digest(parts)

    @property
    def _channel_count(self) -> int:
        return int(self.steer.mics.pos_total.shape[1])

    def calibrate(self, recordings: Sequence[PathLike], *, progress: bool = False) -> Calibration:
        """Return the joint calibration of the recordings, with their names and the level factors in its settings.

        Bad channels and reasons for doubt raise no warning here, since the callers report them.
        """
        spectra = [self._spectra(Path(path), progress) for path in recordings]
        block = SelfCalibratedSpectra(
            freq_data=spectra if len(spectra) > 1 else spectra[0],
            steer=self.steer,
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
            'recordings': [Path(path).name for path in recordings],
            **({'channel_names': list(self.channel_names)} if self.channel_names else {}),
            **({} if self.level_factors is None else {'level_factors': np.asarray(self.level_factors).tolist()}),
        }
        return replace(calibration, settings={**calibration.settings, **origin})

    def _spectra(self, path: Path, progress: bool) -> ac.PowerSpectra:
        recording = read_recording(
            path, sample_freq=self.sample_freq, dataset=self.dataset, channel_axis=self.channel_axis
        )
        if recording.num_channels != self._channel_count:
            raise ValueError(
                f'{path} has {recording.num_channels} channels, but the geometry has {self._channel_count}. '
                'The geometry must list every channel of the recording, masked ones too.'
            )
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
                    'Record for some seconds.'
                )
            recording.trait_set(invalid_channels=mask, progress=progress)
            source = recording if factors is None else ac.Calib(source=recording, data=factors)
            spectra = ac.PowerSpectra(
                source=source, block_size=self.block_size, window='Hanning', overlap='50%', cached=False
            )
        if self.band is not None:
            _restrict(spectra, self.band, path)
        return spectra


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
