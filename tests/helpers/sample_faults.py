"""Faults of the samples, drawn at random into an `everyday_scenes.Everyday`.

Each spoils the measurement in place. It returns the codes that name it rightly, and the channels concerned.
"""

import numpy as np
from everyday_scenes import sound_of
from scipy import signal


def _channel(measurement, rng):
    return int(rng.integers(measurement.stated.shape[1]))


def _take(measurement, rng):
    return measurement.takes[rng.integers(len(measurement.takes))]


def _some_takes(measurement, rng):
    """All takes, or one of them."""
    return measurement.takes if rng.uniform() < 0.6 else [_take(measurement, rng)]


def _second_recorder(measurement, rng):
    """The last channels, at most half of all."""
    count = measurement.stated.shape[1]
    return list(range(count - max(count // rng.choice([2, 2, 4]), 1), count))


def _stretch(samples, seconds, rate, rng):
    """A stretch in which there is something to hear."""
    length = min(int(seconds * rate), len(samples) - rate // 4)
    starts = rng.integers(rate // 10, len(samples) - length - rate // 10, 4)
    start = max(starts, key=lambda first: samples[first : first + length].std())
    return slice(start, start + length)


def clipping(measurement, rng):
    """One channel, or all, lose the peaks of 0.3 to 20 % of their samples."""
    channels = [_channel(measurement, rng)] if rng.uniform() < 0.75 else list(range(measurement.stated.shape[1]))
    share = np.exp(rng.uniform(*np.log([0.003, 0.2])))
    for samples in _some_takes(measurement, rng):
        limit = np.quantile(np.abs(samples[:, channels]), 1 - share)
        samples[:, channels] = samples[:, channels].clip(-limit, limit)
    return {'clipping'}, channels


def dropout(measurement, rng):
    """For 0.05 to 3 s, one channel holds zeros, its last value or faint noise."""
    samples, channel, kind = _take(measurement, rng), _channel(measurement, rng), rng.integers(3)
    stretch = _stretch(samples, np.exp(rng.uniform(*np.log([0.2 if kind == 2 else 0.05, 3]))), measurement.rate, rng)
    noise = rng.normal(0, 0.01 * samples[:, channel].std(), stretch.stop - stretch.start)
    samples[stretch, channel] = (0, samples[stretch.start, channel], noise)[kind]
    return {'dropout'}, [channel]


def knock(measurement, rng):
    """One to three thumps on one microphone, whose peaks are 30 to 45 dB above its level."""
    samples, channel = _take(measurement, rng), _channel(measurement, rng)
    level, time = samples[:, channel].std(), np.arange(int(0.2 * measurement.rate)) / measurement.rate
    for start in rng.integers(len(samples) - len(time), size=rng.integers(1, 4)):
        thump = signal.lfilter(
            *signal.butter(2, rng.uniform(200, 2000), fs=measurement.rate), rng.normal(size=len(time))
        )
        thump *= np.exp(-time / rng.uniform(0.005, 0.03))
        samples[start : start + len(time), channel] += (
            thump / np.abs(thump).max() * level * 10 ** rng.uniform(1.5, 2.25)
        )
    return {'disturbance'}, [channel]


def gain_step(measurement, rng):
    """One channel's gain switches by 2 to 12 dB, and stays so to the end of the take."""
    samples, channel = _take(measurement, rng), _channel(measurement, rng)
    samples[int(rng.uniform(0.2, 0.8) * len(samples)) :, channel] *= 10 ** (
        rng.choice([-1, 1]) * rng.uniform(2, 12) / 20
    )
    return {'disturbance'}, [channel]


def slip(measurement, rng):
    """One channel or a second recorder slips by 1 to 40 samples during a take."""
    samples, size = _take(measurement, rng), int(rng.choice([-1, 1]) * np.exp(rng.uniform(0, np.log(41))))
    channels = [_channel(measurement, rng)] if rng.uniform() < 0.5 else _second_recorder(measurement, rng)
    start = int(rng.uniform(0.2, 0.8) * len(samples))
    samples[start:, channels] = np.roll(samples[:, channels], size, axis=0)[start:]
    return {'disturbance'}, channels


def recorder_offset(measurement, rng):
    """A second recorder starts up to a second early or late, and further off than any fit repairs."""
    channels = _second_recorder(measurement, rng)
    travel = np.linalg.norm(np.ptp(measurement.stated, axis=1)) / 343 * measurement.rate
    offset = int(np.exp(rng.uniform(*np.log([2 * travel + 25, measurement.rate]))))
    # A single channel that is early may as well be a loopback.
    offset *= rng.choice([-1, 1]) if len(channels) > 1 else 1
    for samples in measurement.takes:
        samples[:, channels] = np.roll(samples[:, channels], offset, axis=0)
    return {'recorder_offset'}, channels


def clock_drift(measurement, rng):
    """A second recorder's clock is 15 to 300 ppm off."""
    channels, drift = _second_recorder(measurement, rng), rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log([15, 300])))
    for samples in measurement.takes:
        times = 16 * np.arange(len(samples)) * (1 + 1e-6 * drift)
        for channel in channels:
            fine = signal.resample_poly(samples[:, channel], 16, 1)
            samples[:, channel] = np.interp(times, np.arange(len(fine)), fine)
    return {'clock_drift'}, channels


def loopback_channel(measurement, rng):
    """One channel carries a tacho's pulses, or the sound 4 to 30 ms before it arrives.

    A measurement does not keep its sources' signals, so a beam towards the first source of each take stands in.
    """
    channel, is_tacho = _channel(measurement, rng), rng.uniform() < 0.3
    lead, revolutions = rng.uniform(4e-3, 30e-3), rng.uniform(10, 100)
    for samples, source in zip(measurement.takes, measurement.sources.T, strict=False):
        if is_tacho:
            played = (np.arange(len(samples)) / measurement.rate * revolutions % 1 < 0.2).astype(float)
        else:
            played = _dry_sound(measurement, samples, source, lead)
        samples[:, channel] = played * samples.std() / played.std()
    return {'no_microphone'}, [channel]


def _dry_sound(measurement, samples, source, lead):
    """Return the beam `lead` seconds early, without the echoes that its own past of 2 to 64 ms predicts."""
    frequencies = np.fft.rfftfreq(len(samples), 1 / measurement.rate)
    delays = np.linalg.norm(measurement.true.T - source, axis=1) / 343
    turns = np.exp(2j * np.pi * np.outer(frequencies, delays - delays.min() + lead))
    beam = (np.fft.rfft(samples, axis=0) / measurement.responses * turns).mean(axis=1)
    smooth = signal.welch(np.fft.irfft(beam, len(samples)), nperseg=int(0.128 * measurement.rate))[1]
    cepstrum = np.fft.irfft(np.log(smooth) / 2)
    echoes = np.zeros(len(samples))
    late = slice(int(2e-3 * measurement.rate), len(cepstrum) // 2)
    echoes[late] = 2 * cepstrum[late]
    return np.fft.irfft(beam * np.exp(-np.fft.rfft(echoes)), len(samples))


def noise_channel(measurement, rng):
    """One channel carries only noise of its own, from 30 dB below the others to 6 dB above."""
    channel, level = _channel(measurement, rng), 10 ** (rng.uniform(-30, 6) / 20)
    kind = rng.choice(['white', 'coloured'])
    # The stream of the scene's own seed would repeat its source.
    (rng,) = rng.spawn(1)
    for samples in _some_takes(measurement, rng):
        samples[:, channel] = level * samples.std() * sound_of(kind, len(samples), rng, measurement.rate)
    return {'noise_only', 'dead_channel'}, [channel]


def dead_channel(measurement, rng):
    """One channel holds zeros, a constant, or noise 70 dB below the others."""
    channel, kind = _channel(measurement, rng), rng.integers(3)
    for samples in _some_takes(measurement, rng):
        samples[:, channel] = samples.std() * (0, 0.1, 3e-4 * rng.normal(size=len(samples)))[kind]
    return {'dead_channel'}, [channel]


def duplicate(measurement, rng):
    """One channel carries the samples of another. Only the copy is returned."""
    copy, original = rng.choice(measurement.stated.shape[1], 2, replace=False).tolist()
    for samples in _some_takes(measurement, rng):
        samples[:, copy] = samples[:, original]
    return {'duplicate_channel'}, [copy]


SAMPLE_FAULTS = {
    fault.__name__: fault
    for fault in (
        clipping,
        dropout,
        knock,
        gain_step,
        slip,
        recorder_offset,
        clock_drift,
        loopback_channel,
        noise_channel,
        dead_channel,
        duplicate,
    )
}
