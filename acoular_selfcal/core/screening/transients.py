"""Find frames in which a channel is silent or loud on its own: dropouts, knocks, wind and crackle."""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ..arrays import Array, ratio
from .arrivals import FEWEST_SAMPLES, measure_arrivals
from .recording import Recording, Spoilt, runs

#: In counts. A signal whose steps are larger than this does not hold a value by chance.
_LIVELY = 4
#: A channel that repeats this share of its values holds some for a few samples by chance.
_STICKY = 0.02
#: Frames this far below the usual level hold no sound that could be missed: 40 dB.
_FAINT = 0.01
#: A channel stands out if it is this many times above or below the others: 10 dB.
_STANDS_OUT = 3.16
#: Bursts that add less than this share to a channel's energy change nothing: 0.02 dB.
_NEGLIGIBLE = 5e-3
#: The quietest frames, this share of all, show a channel's noise.
_PAUSES = 0.05
#: In seconds. Interference silences a channel for shorter times.
_SHORTEST_FADE = 0.1
#: In seconds: the most by which a sound reaches one channel before another, whatever the geometry states.
_LONGEST_TRAVEL = 0.05
#: Sound reaches other channels too, with at least this correlation. So many events of a channel are tried.
_SHARED, _EVENTS = 0.5, 5
DROPOUT_REMEDY = 'Check the cable, the connector and the recorder.'
_BURST_REMEDY = 'Shield the microphone from touch and wind, and check its cable.'
#: Wind may reach one in so many microphones at once.
_ONE_IN = 4
#: A burst must also stand out from this quantile of the channel's own frames, or its noise would in every pause.
_FLOOR = 0.25


def find_holds(recording: Recording, clipped: Array) -> list[Spoilt]:
    """Return the frames in which a channel holds a value while others hear sound. `clipped` (T, Q) is explained."""
    levels = recording.levels
    holds = (levels.held > 0) & ~clipped
    if not holds.any():
        return []
    relative, usual = levels.relative(levels.slope)
    # The second loudest of those that go on, for one alone may be a knock.
    sound = np.sort(np.where(holds, 0, relative), axis=1)[:, -2]
    lasting = minimum_filter1d(sound, _reach(recording), mode='constant')
    lively = lasting[:, None] * usual > _LIVELY * levels.resolution
    # Where the take has digital silence, or noise below one count, pauses shorter than a frame hold values too.
    has_pauses = (sound.min() * usual <= _LIVELY * levels.resolution) | (levels.sticking > _STICKY)
    # A slow wave rests on its crests, where its curvature is less than a count.
    is_slow = _LIVELY * levels.slope**2 / levels.resolution <= levels.high - levels.low
    certain = (
        holds & lively & (lasting > _FAINT * sound.mean())[:, None] & ((levels.held == 1) | ~(has_pauses | is_slow))
    )
    found = []
    for channel in np.flatnonzero(certain.any(axis=0)):
        frames = _whole_runs(holds[:, channel], certain[:, channel])
        number = int(recording.numbers[channel])
        found.append(Spoilt('dropout', number, frames, 'a dropout to a constant value', DROPOUT_REMEDY))
    return found


def find_bursts(recording: Recording, spoilt: Array) -> list[Spoilt]:
    """Return the frames in which a channel is far louder than the others, with a signal that they do not share."""
    levels, is_velocity = recording.levels, recording.levels.is_velocity
    excess, raised = np.zeros(spoilt.shape), np.zeros(spoilt.shape, bool)
    # The range shows thumps and single clicks, and the slope shows hiss.
    for values in (levels.high - levels.low, levels.slope):
        relative, usual = levels.relative(values)
        if is_velocity.any():
            # A velocity channel that hears little may hear as much as any other once a source lies on its axis.
            units = recording.sensors.sensitivity[is_velocity]
            relative[:, is_velocity] = ratio(values[:, is_velocity], (usual[is_velocity] / units).max() * units)
        # In one vector sensor, sound may reach only two channels.
        others = np.sort(relative, axis=1)[:, -2 - recording.count // _ONE_IN * bool(recording.travel)]
        floor = np.quantile(relative, _FLOOR, axis=0)
        over = ratio(relative, np.maximum(maximum_filter1d(others, _reach(recording))[:, None], floor))
        loud = (over > _STANDS_OUT) & ~spoilt
        matters = (values**2 * loud).sum(axis=0) > _NEGLIGIBLE * (values**2).sum(axis=0)
        excess = np.maximum(excess, over * (loud & matters))
        raised |= over > np.sqrt(_STANDS_OUT)
    found = []
    for channel in _unshared(recording, excess, _is_drowned):
        frames = _whole_runs(raised[:, channel], excess[:, channel] > 0)
        size = ('{:.0f} dB above the other channels', 20 * np.log10(excess[:, channel].max()))
        cause = 'noise of its own, such as a knock, wind or crackle'
        found.append(Spoilt('disturbance', int(recording.numbers[channel]), frames, cause, _BURST_REMEDY, size))
    return found


def find_fades(recording: Recording, spoilt: Array) -> list[Spoilt]:
    """Return the frames in which a microphone falls far below the others, to a noise that they do not share."""
    levels = recording.levels
    relative = levels.relative(levels.slope)[0]
    others = minimum_filter1d(levels.loudness, _reach(recording))
    loss = ratio(others[:, None], relative) * (others > _FAINT * others.mean())[:, None]
    # A velocity channel falls silent whenever the source lies across its axis.
    faint = (loss > _STANDS_OUT) & ~levels.is_velocity & ~spoilt & (levels.held < 1)
    # Interference can take as much off a voice, but leaves more than the channel's noise.
    floor = np.quantile(relative, _PAUSES, axis=0)
    faint &= (relative < 2 * floor) | (loss > _STANDS_OUT**2)
    lasting = minimum_filter1d(faint, max(round(_SHORTEST_FADE * recording.rate / levels.size), 1), axis=0)
    found = []
    for channel in _unshared(recording, loss * lasting, _is_absent):
        # It may stay away through the pauses of the sound, and only a level like the others' shows it back.
        absent = (relative[:, channel] < _STANDS_OUT * np.median(relative[faint[:, channel], channel])) | faint[
            :, channel
        ]
        frames = _whole_runs(absent, lasting[:, channel])
        size = ('{:.0f} dB below the other channels', 20 * np.log10(np.median(loss[lasting[:, channel], channel])))
        number = int(recording.numbers[channel])
        found.append(Spoilt('dropout', number, frames, 'a dropout to noise', DROPOUT_REMEDY, size))
    return found


def _reach(recording: Recording) -> int:
    """Return the width in frames within which all channels hear the same sound."""
    return 1 + 2 * int(1 + min(recording.travel, _LONGEST_TRAVEL * recording.rate) / recording.levels.size)


def _whole_runs(frames: Array, seeds: Array) -> Array:
    """Return the runs of `frames` that hold one of the `seeds`."""
    labels = np.cumsum(np.diff(frames, prepend=False)) * frames
    return np.isin(labels, labels[seeds & frames])


def _unshared(recording: Recording, marks: Array, is_apart: Callable[[Array], Array]) -> list[int]:
    """Return the channels that, in most of their highest (T, Q) marks, are apart from the nearest and loudest ones."""
    size, relative = recording.levels.size, recording.levels.relative(recording.levels.slope)[0]
    length, found = max(min(_reach(recording) * size, int(3 * _LONGEST_TRAVEL * recording.rate)), FEWEST_SAMPLES), []
    for channel in np.flatnonzero(marks.any(axis=0)):
        peaks = np.array([a + np.argmax(marks[a:b, channel]) for a, b in runs(marks[:, channel] > 0)])
        frames = peaks[np.argsort(-marks[peaks, channel])[:_EVENTS]]
        orders = np.argsort([recording.sensors.distances[channel], -relative[frames].sum(axis=0)], kind='stable')
        partners = np.unique([order[order != channel][:2] for order in orders])
        excerpts = recording.excerpts(np.r_[channel, partners], frames * size + (size - length) // 2, length)
        if is_apart(excerpts).mean() > 0.5:
            found.append(int(channel))
    return found


def _is_drowned(excerpts: Array) -> Array:
    """Whether most of the first channel's signal, or of its slope, is its own."""
    return np.minimum(_correlation(excerpts), _correlation(np.diff(excerpts))) < _SHARED


def _is_absent(excerpts: Array) -> Array:
    """Whether the first channel shares neither a strong narrow band with another one, nor a weak wide one."""
    peaks = measure_arrivals(excerpts, np.zeros(len(excerpts)), 0, excerpts.shape[2] // 2 * 2).each
    return (_correlation(np.diff(excerpts)) < _SHARED) & ~peaks.clear[:, 1:].any(axis=1)


def _correlation(excerpts: Array) -> Array:
    """Return the largest correlation coefficient, at any lag, of each excerpt's first channel with another one."""
    spectra = fft.rfft(ratio(excerpts, np.linalg.norm(excerpts, axis=2, keepdims=True)), 2 * excerpts.shape[2])
    return np.abs(fft.irfft(spectra[:, 1:] * spectra[:, :1].conj())).max(axis=(1, 2))
