"""Calibration in the time domain."""

import math
from collections import deque
from collections.abc import Callable, Iterator

import acoular as ac

import numpy as np
from traits.api import Instance, Int, List

from ..core.arrays import Array
from ..core.filtering import design_filters, filtered, in_blocks, taps_needed
from .applying import AppliedCalibration, fitted_to
from .caching.digests import content_digest
from .caching.memo import ContentDigest
from .geometry.refined import without_channels
from .recordings import chain, check_samples
from .trait_types import CalibrationSource, calibration_in

_SAMPLES_PER_READ = 1024
#: In filter lengths: how far `filtered` reads before it gives the first sample.
_READ_AHEAD = 3.5


class ChannelFilters(ContentDigest, ac.TimeOut):
    """A filter without delay for each channel of a source."""

    def _filtered(self, response: Callable[[Array], Array], num_taps: int, num: int) -> Iterator[Array]:
        """Return the blocks after filters that are given as a function from Hz to gains."""
        if num < 1:
            raise ValueError(f'A block needs at least one sample, not {num}.')
        splitters = [block for block in chain(self.source) if isinstance(block, ac.SampleSplitter)]
        for splitter in splitters:
            _make_room(splitter, math.ceil(_READ_AHEAD * num_taps / num) + 1)
        # A splitter gives all its readers the blocks that the first one asked for.
        pieces = self._input(num if splitters else _SAMPLES_PER_READ)
        return in_blocks(filtered(pieces, design_filters(response, self.sample_freq, num_taps)), num)

    def _input(self, num: int) -> Iterator[Array]:
        # A SampleSplitter knows its reader by the `self` of the frame that asks for the first block.
        yield from self.source.result(num)


def _make_room(splitter: ac.SampleSplitter, ahead: int) -> None:
    """Let the readers' buffers hold the blocks that a filter reads ahead. A full one would drop blocks, or raise."""
    if isinstance(splitter.buffer_size, int) and splitter.buffer_size <= ahead:
        # Quietly, since Acoular's observer would empty the buffers.
        splitter.trait_setq(buffer_size=splitter.buffer_size + ahead)
    # Acoular reports an overflow only where a buffer reaches the common size.
    least = splitter.buffer_size if isinstance(splitter.buffer_size, int) else ahead + 1
    for reader, buffer in list(splitter.block_buffer.items()):
        # One that is meant to drop blocks, such as a display's, stays as short as it is.
        if buffer.maxlen < least and splitter.buffer_overflow_treatment[reader] != 'none':
            splitter.block_buffer[reader] = deque(buffer, maxlen=least)


class CalibratedSamples(ChannelFilters):
    """Samples corrected in level and phase by a stored calibration.

    Use it as the `source` of `acoular.BeamformerTime`, `acoular.WriteH5` or `acoular.PowerSpectra`. The output has as
    many samples as the input, is the same for any block size, and needs constant memory, also from an endless source.
    It raises and warns as `CalibratedSpectra` does.

    Notes
    -----
    Each channel passes a filter of at least 4,096 taps, whose delay is compensated. Before the first sample and after
    the last, the input counts as silent, which affects up to half a filter's length at either end. A real filter cannot
    turn the phase at 0 Hz or at half the sample rate, so it departs from the gains within 1/1000 of the sample rate of
    either.

    The block reads up to 3.5 filter lengths ahead. Behind an `acoular.SampleSplitter`, it enlarges the splitter's
    buffers by that much if they are too short.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[0, 8000], gains=[1, -2])  # channel 1 is inverted, and 6 dB too loud
    >>> recorded = ac.TimeSamples(data=np.outer([1.0, 2, 3], [1, -2]), sample_freq=16000)
    >>> next(sc.CalibratedSamples(source=recorded, calibration=known).result(128)).round(3)
    array([[1., 1.],
           [2., 2.],
           [3., 3.]])
    """

    #: The samples as recorded. They may have another rate, and mask more channels, than the calibration.
    source = Instance(ac.SamplesGenerator)

    #: The gains to remove: a `Calibration`, the name of its file, or a `SelfCalibratedSpectra`, which is followed.
    calibration = CalibrationSource()

    #: The recording's geometry, if it is to be checked against the calibrated one.
    mics = Instance(ac.MicGeom)

    # Bad channels that a later block drops, and that need no warning.
    _dropped = List(Int)

    def without_bad_channels(self, steer: ac.SteeringVector) -> tuple[ac.TimeOut, ac.SteeringVector]:
        """Return the corrected samples and a copy of `steer`, both without the channels that are bad now.

        Parameters
        ----------
        steer
            Has the same channels as `source`. Its positions are kept, whether stated or refined.

        Returns
        -------
        source : acoular.TimeOut
            The corrected samples of the usable channels. They keep this mask, and warn if another channel becomes bad.
        steer : acoular.SteeringVector
            The copy, with masked and bad channels in ``mics.invalid_channels``.
        """
        applied = self._applied()
        applied.check_steering(steer)
        applied.usable_positions()
        bad = applied.bad_positions
        corrected = type(self)(**self.trait_get('source', 'calibration', 'mics'), _dropped=bad)
        masked = without_channels(steer, bad, applied.calibration.frequencies.max())
        return ac.MaskedTimeOut(source=corrected, invalid_channels=bad), masked

    def result(self, num: int = 128) -> Iterator[Array]:
        """Yield the corrected samples block by block.

        Parameters
        ----------
        num
            Samples in a block.

        Yields
        ------
        numpy.ndarray
            (`num`, channels), in the unit of the `source`. The last block may be shorter.
        """
        self._memo.watch()
        applied = self._applied()
        applied.warn(np.array([0, self.sample_freq / 2]), self._dropped)
        num_taps = taps_needed(self.sample_freq, applied.calibration.frequencies, applied.calibration.delays)
        return self._filtered(lambda frequencies: 1 / applied.gains_at(frequencies), num_taps, num)

    def _applied(self) -> AppliedCalibration:
        check_samples(self.source)
        return fitted_to(calibration_in(self.calibration), self.source, self.num_channels, self.mics)

    def _content_digest(self) -> str:
        own = super()._content_digest()
        return content_digest(own, self.calibration.digest) if isinstance(self.calibration, ac.PowerSpectra) else own
