"""Filters without delay, one for each channel, applied to a stream in constant memory."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import fft

from .arrays import Array
from .batches import in_threads

_FEWEST_TAPS, _MOST_TAPS = 2**12, 2**16
_TAPS_PER_BIN = 4
# The taper then takes less than 0.01 dB from a pure delay.
_TAPS_PER_SAMPLE_OF_DELAY = 128
_SEGMENT_IN_TAPS = 4
_CHANNELS_AT_ONCE = 8
# A delay that needs a longer filter than this was given in another unit.
_TAPS_LIMIT = 8 * _MOST_TAPS


def taps_needed(sample_freq: float, frequencies: Array, delays: Array) -> int:
    """Return the length of a filter that follows gains given at these frequencies, with these delays in seconds."""
    steps = np.diff(np.unique(frequencies))
    for_detail = _TAPS_PER_BIN * sample_freq / np.median(steps) if steps.size else 0
    for_delay = _TAPS_PER_SAMPLE_OF_DELAY * sample_freq * np.abs(delays).max()
    if for_delay > _TAPS_LIMIT:
        raise ValueError(f'A delay of {np.abs(delays).max():g} s is too long for a filter. Delays are in seconds.')
    wanted = max(np.clip(for_detail, _FEWEST_TAPS, _MOST_TAPS), for_delay)
    return int(2 ** np.ceil(np.log2(wanted) - 1e-6))


def design_filters(response: Callable[[Array], Array], sample_freq: float, num_taps: int) -> Array:
    """Return the taps (Q, num_taps), with time zero at ``num_taps // 2``, for a function from Hz (F) to gains (F, Q).

    A real filter has no phase at 0 Hz and at half the sample rate. The taper confines that error to the two or three
    multiples of ``sample_freq / num_taps`` beside them.
    """
    impulses = fft.irfft(response(fft.rfftfreq(num_taps, 1 / sample_freq)).T)
    return np.roll(impulses, num_taps // 2, axis=1) * np.hanning(num_taps + 1)[:-1]


def filtered(pieces: Iterable[Array], taps: Array) -> Iterator[Array]:
    """Yield as many samples as come in, filtered by overlap-save. Pieces are (samples, channels), of any length."""
    count, length = taps.shape
    size = _SEGMENT_IN_TAPS * length
    spectra = fft.rfft(taps, size)
    segment = np.zeros((count, size))
    # Half a filter of silence in front, and not a whole one, takes its delay out.
    filled, owed = length // 2, 0

    def advance() -> Array:
        output = np.empty((size - length, count))

        def convolve(first: int) -> None:
            group = slice(first, first + _CHANNELS_AT_ONCE)
            product = fft.rfft(segment[group])
            product *= spectra[group]
            output[:, group] = fft.irfft(product, overwrite_x=True)[:, length:].T

        in_threads(convolve, range(0, count, _CHANNELS_AT_ONCE))
        segment[:, :length] = segment[:, -length:]
        return output

    for piece in pieces:
        owed += len(piece)
        while len(piece):
            head, piece = piece[: size - filled], piece[size - filled :]
            segment[:, filled : filled + len(head)] = head.T
            filled += len(head)
            if filled == size:
                yield advance()
                filled, owed = length, owed - (size - length)
    while owed > 0:
        segment[:, filled:] = 0
        yield advance()[:owed]
        filled, owed = length, owed - (size - length)


def in_blocks(pieces: Iterable[Array], num: int) -> Iterator[Array]:
    """Yield the samples again in blocks of exactly `num`, the last one perhaps shorter."""
    waiting: list[Array] = []
    missing = num
    for piece in pieces:
        while len(piece) >= missing:
            yield np.concatenate([*waiting, piece[:missing]]) if waiting else piece[:missing]
            piece, waiting, missing = piece[missing:], [], num
        if len(piece):
            waiting.append(piece)
            missing -= len(piece)
    if waiting:
        yield np.concatenate(waiting)
