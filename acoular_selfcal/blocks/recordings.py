"""What lies behind a `PowerSpectra`: its chain of blocks, its masks, and its single blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import acoular as ac

import numpy as np

from .._support.private_api import CSM_METHODS
from ..core.arrays import Array
from ..core.limits import check_channels, check_csm
from ..core.screening.mixing import mixed, selected
from ..core.screening.welch import Snapshots, block_spectra, count_blocks, independent_averages
from .caching.digests import reachable_blocks

#: Samples are read in pieces that fit the processor's cache, or in larger ones if only a few channels go on from there.
_VALUES_PER_PIECE, _VALUES_IF_REDUCED = 2**18, 2**20


def chain(source: Any) -> list[Any]:
    """Return the blocks that samples pass through, from their origin to this source."""
    if not isinstance(source, ac.Generator):
        return []
    return [*chain(getattr(source, 'source', None)), source]


@dataclass(frozen=True, eq=False)
class Numbering:
    """The numbers that the valid channels had before any masking, and how many there were."""

    numbers: Array
    total: int

    @property
    def masked(self) -> list[int]:
        """The numbers of the channels that were left out."""
        return np.setdiff1d(np.arange(self.total), self.numbers).tolist()

    def without(self, positions: list[int]) -> 'Numbering':
        """Return the numbering after a further mask. As in Acoular, positions out of range have no effect."""
        return Numbering(self.numbers[~np.isin(np.arange(len(self.numbers)), positions)], self.total)


def unmasked(count: int) -> Numbering:
    """Return the numbering of channels without a mask."""
    return Numbering(np.arange(count), int(count))


def geometry_numbering(mics: ac.MicGeom) -> Numbering:
    """Return the numbering of a geometry's valid channels."""
    return unmasked(mics.pos_total.shape[1]).without(mics.invalid_channels)


def source_numbering(source: Any, num_channels: int) -> Numbering:
    """Return the numbering at the origin of a source, through all masks on the way."""
    numbering = unmasked(0)
    for block in chain(source):
        if isinstance(block, ac.MaskedTimeSamples):
            numbering = unmasked(block.num_channels_total)
        if isinstance(block, ac.MaskedTimeSamples | ac.MaskedTimeOut):
            numbering = numbering.without(block.invalid_channels)
        if len(numbering.numbers) != block.num_channels:
            numbering = unmasked(block.num_channels)
    return numbering if len(numbering.numbers) == num_channels else unmasked(num_channels)


def channel_numbering(source: Any, num_channels: int, mics: ac.MicGeom | None) -> Numbering:
    """Return the numbering of the source, or that of the geometry if only the geometry has a mask."""
    numbering = source_numbering(source, num_channels)
    if numbering.masked or mics is None or mics.num_mics != num_channels:
        return numbering
    return geometry_numbering(mics)


def check_samples(source: Any) -> None:
    """Refuse a source of samples that Acoular failed to load, which it only logs."""
    if source is None:
        raise ValueError('No source of samples is set. Pass source=acoular.TimeSamples(file=...).')
    for block in chain(source):
        if isinstance(block, ac.TimeSamples):
            _check_time_samples(block)
        elif isinstance(block, ac.TimeOut | ac.InOut) and block.source is None:
            raise ValueError(f'A {type(block).__name__} on the way from the recording has no source.')
        elif isinstance(block, ac.Calib) and not (block.data.size and np.isfinite(block.data).all()):
            raise ValueError(
                f'Acoular failed to load the level calibration {block.file or "data"}: it needs one finite factor for '
                'each channel, written with a decimal point.'
            )
    if source.num_channels < 1:
        raise ValueError('The recording has no valid channel. Check invalid_channels.')
    check_channels(source.num_channels)
    if not 0 < source.sample_freq < np.inf:
        raise ValueError(f'The sample rate must be positive, but is {source.sample_freq} Hz.')


def _check_time_samples(samples: ac.TimeSamples) -> None:
    data = samples.data
    is_closed = not getattr(data, '_v_isopen', True) or not getattr(getattr(data, 'id', None), 'valid', True)
    if data is None and not samples.file:
        raise ValueError('The recording holds no samples. Set its file or data; a copy or pickle of it drops the data.')
    if data is None or is_closed or len(data.shape) != 2:
        raise ValueError(
            f'Acoular failed to load the recording {samples.file}, or it has been closed. It needs a dataset time_data '
            'of samples × channels. acoular_selfcal.read_recording opens other layouts.'
        )
    if samples.sample_freq == 1:
        raise ValueError(
            f'The recording {samples.file or "in memory"} has a sample rate of 1 Hz, which is what Acoular keeps when '
            'it finds none. Set sample_freq, or open the file with acoular_selfcal.read_recording.'
        )


def checked_frequencies(spectra: ac.PowerSpectra | None) -> Array:
    """Return the frequencies of all bins, after every check that needs no CSM."""
    if spectra is None:
        raise ValueError('No cross-spectra are set. Pass freq_data=acoular.PowerSpectra(source=...).')
    if isinstance(spectra, ac.PowerSpectraImport):
        _check_import(spectra)
    elif spectra.source is not None or type(spectra).fftfreq is ac.PowerSpectra.fftfreq:
        _check_blocks(spectra)
    frequencies = np.array(spectra.fftfreq(), dtype=float, ndmin=1)
    if frequencies.ndim != 1 or not frequencies.size or not (np.isfinite(frequencies) & (frequencies >= 0)).all():
        raise ValueError('The CSM needs its frequencies: one finite value in Hz for each bin, and none negative.')
    check_csm(len(frequencies), num_channels_of(spectra))
    return frequencies


def num_channels_of(spectra: ac.PowerSpectra) -> int:
    """Return the number of channels as a plain integer, which it is not in every AIAA file."""
    return int(np.asarray(spectra.num_channels).item())


def _check_import(spectra: ac.PowerSpectraImport) -> None:
    if 'file' not in spectra.trait_names():
        if spectra.csm is None:
            raise ValueError('The imported spectra hold no CSM. Set csm and frequencies.')
        return
    try:
        spectra.fftfreq()
    except (AttributeError, LookupError, ValueError) as error:
        raise ValueError(
            f'Acoular failed to load cross-spectra from {spectra.file}. Is it an AIAA CSM file?'
        ) from error


def _check_blocks(spectra: ac.PowerSpectra) -> None:
    check_samples(spectra.source)
    num_samples = spectra.source.num_samples
    if num_samples == -1:
        raise ValueError('The source is endless, and cross-spectra need a finite one. Record a stretch of it first.')
    if num_samples < spectra.block_size:
        raise ValueError(
            f'The recording has {max(num_samples, 0)} samples, less than one block of {spectra.block_size}. '
            'Record for longer, or use a smaller block_size.'
        )


class Blocks:
    """The windowed blocks whose mean outer product Acoular computes."""

    def __init__(self, spectra: ac.PowerSpectra) -> None:
        self.source = spectra.source
        self.frequencies = spectra.fftfreq()
        self.window = spectra.window_(spectra.block_size)
        self.hop = spectra.block_size // spectra.overlap_
        self.count = count_blocks(self.source.num_samples, spectra.block_size, self.hop)
        # Acoular divides by a fractional number of blocks.
        self.power_scale = 2 / spectra.block_size / (self.window @ self.window) / spectra.num_blocks
        blocks, values = partial(_spectra, self.source, self.window, self.hop), self.count * self.source.num_channels
        self._snapshots = Snapshots(blocks, self.frequencies, values, self.power_scale)

    def __call__(self, frequency: float) -> Array:
        """Return their spectra (L, Q) in the nearest bin."""
        return self._snapshots(frequency)

    @property
    def averages(self) -> float:
        """The equivalent number of independent blocks."""
        return independent_averages(self.window, self.hop, self.count)

    def cross_spectrum(self, weights: Array) -> Array:
        """Return ``u @ csm @ v`` (F) for the real columns u and v of the (Q, 2) weights, straight from the samples."""
        mixes = (mixed(piece, weights) for piece in _pieces(self.source, len(self.window), _VALUES_IF_REDUCED))
        total = np.zeros(len(self.frequencies), dtype=complex)
        for spectra in block_spectra(mixes, self.window, self.hop):
            total += (spectra[:, 0] * spectra[:, 1].conj()).sum(axis=0)
        return total * self.power_scale

    def samples(self, channels: Array) -> Iterator[Array]:
        """Yield pieces (samples, channels) of the given channels, from the start of the recording."""
        if np.array_equal(channels, np.arange(self.source.num_channels)):
            # A copy would cost more than the screening. The pieces may be the source's own: never write to them.
            return _pieces(self.source, len(self.window))
        values = min(_VALUES_PER_PIECE * self.source.num_channels // max(len(channels), 1), _VALUES_IF_REDUCED)
        return (selected(piece, channels) for piece in _pieces(self.source, len(self.window), values))


def _pieces(source: Any, block_size: int, values: int = _VALUES_PER_PIECE) -> Iterator[Array]:
    return source.result(block_size * max(1, values // (block_size * source.num_channels)))


def _spectra(source: Any, window: Array, hop: int) -> Iterator[Array]:
    return block_spectra(_pieces(source, len(window)), window, hop)


def can_be_reread(source: Any) -> bool:
    """Whether a second pass gives the same samples. Acoular's mixers add into those of a `TimeSamples` in memory."""
    for block in reachable_blocks(source):
        if isinstance(block, ac.SoundDeviceSamplesGenerator | ac.SampleSplitter):
            return False
        if isinstance(block, ac.Mixer | ac.SourceMixer) and block.sources:
            origin = chain(block.source if isinstance(block, ac.Mixer) else block.sources[0])[:1]
            if any(isinstance(getattr(first, 'data', None), np.ndarray) for first in origin):
                return False
    return True


def averages_samples(spectra: ac.PowerSpectra) -> bool:
    """Whether the CSM is Acoular's own average over the blocks of a source."""
    return all(getattr(type(spectra), name) is getattr(ac.PowerSpectra, name) for name in CSM_METHODS)


def averages_of(spectra: Any) -> float | None:
    """Return the independent averages behind a CSM, or None if it was imported."""
    while not averages_samples(spectra):
        # A calibration changes no count, so look through the blocks that apply one.
        inner = getattr(spectra, 'freq_data', None)
        spectra = inner[0] if isinstance(inner, list) else inner
        if not isinstance(spectra, ac.PowerSpectra):
            return None
    return Blocks(spectra).averages
