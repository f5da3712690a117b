"""Calibration in the time domain."""

from collections.abc import Callable, Iterator

import acoular as ac

import numpy as np
from traits.api import Instance

from ..calibration import Calibration
from ..core.arrays import Array
from ..core.filtering import design_filters, filtered, in_blocks, taps_needed
from .applying import fitted_to
from .caching.memo import ContentDigest
from .recordings import check_samples

_SAMPLES_PER_READ = 1024


def filtered_blocks(
    source: ac.SamplesGenerator, response: Callable[[Array], Array], num_taps: int, num: int
) -> Iterator[Array]:
    """Return the blocks of a source after a filter for each channel, given as a function from Hz to gains."""
    if num < 1:
        raise ValueError(f'A block needs at least one sample, not {num}.')
    taps = design_filters(response, source.sample_freq, num_taps)
    return in_blocks(filtered(source.result(_SAMPLES_PER_READ), taps), num)


class CalibratedSamples(ContentDigest, ac.TimeOut):
    """Samples corrected in level and phase by a stored calibration.

    Each channel passes a filter whose delay is compensated. The output has as many samples as the input, is the same
    for any block size, and needs constant memory, also from an endless source. Before the first sample and after the
    last, the input counts as silent.
    """

    #: The samples as recorded. They may have another rate, and mask more channels, than the calibration.
    source = Instance(ac.SamplesGenerator)

    #: The gains to remove.
    calibration = Instance(Calibration)

    #: The recording's geometry, if it is to be checked against the calibrated one.
    mics = Instance(ac.MicGeom)

    def result(self, num: int = 128) -> Iterator[Array]:
        """Yield blocks of `num` corrected samples, the last one perhaps shorter."""
        self._memo.watch()
        check_samples(self.source)
        applied = fitted_to(self.calibration, self.source, self.num_channels, self.mics)
        applied.warn(np.array([0, self.sample_freq / 2]))
        num_taps = taps_needed(self.sample_freq, applied.calibration.frequencies, applied.calibration.delays)
        return filtered_blocks(self.source, lambda frequencies: 1 / applied.gains_at(frequencies), num_taps, num)
