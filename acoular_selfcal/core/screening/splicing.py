"""Make a take anew from the stretches of its samples that can be used."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array, adjoint
from ..problem import Samples, Take
from .welch import Snapshots, block_spectra, count_blocks, independent_averages

#: Samples over which each stretch fades in and out. An abrupt joint would be a click that no source made.
_FADE = 64


def spliced(take: Take, samples: Samples, window: Array, stretches: Array, frequencies: Array) -> Take:
    """Return the take with only these stretches (N, 2) of samples, each from its first to before its last."""
    kept, length = partial(_joined, samples, stretches), int(np.diff(stretches).sum())
    channels, hop = np.arange(take.csm.shape[1]), take.hop or len(window) // 2
    count = count_blocks(length, len(window), hop)
    scale = 2 / len(window) / (window @ window)

    def blocks() -> Iterator[Array]:
        return block_spectra(kept(channels), window, hop)

    csm = np.zeros(take.csm.shape, complex)
    for spectra in blocks():
        for total, own in zip(csm, np.ascontiguousarray(spectra.T), strict=True):
            total += own @ adjoint(own)
    csm *= scale / count
    snapshots = Snapshots(blocks, frequencies, count * len(channels), scale / count)
    before = independent_averages(window, hop, count_blocks(take.num_samples, len(window), hop))
    averages = max((take.num_snapshots or before) * independent_averages(window, hop, count) / before, 1)
    return replace(take, csm=csm, num_snapshots=averages, snapshots=snapshots, samples=kept, num_samples=length)


def _joined(samples: Samples, stretches: Array, channels: Array) -> Iterator[Array]:
    first = 0
    for piece in samples(channels):
        for start, stop in stretches[(stretches[:, 0] < first + len(piece)) & (stretches[:, 1] > first)]:
            places = np.arange(max(start, first), min(stop, first + len(piece)))
            inside = np.minimum(places - start + 0.5, stop - places - 0.5) / _FADE
            yield piece[places - first] * np.sin(np.pi / 2 * np.minimum(inside, 1))[:, None] ** 2
        first += len(piece)
