"""Faults of converters, wiring, scale and sound field, drawn into an everyday measurement.

Each function spoils a measurement in place. It returns the codes that name it rightly, and the channels at fault.
"""

import everyday_scenes
import numpy as np
import scenes


def spoil(measurement, seed, fault):
    """Apply a fault as the scoreboard does for a seed, and return what the fault returns."""
    rng = np.random.default_rng([seed, 1])
    # The scoreboard's first draw decides on a ring of four.
    rng.uniform()
    return fault(measurement, rng)


def spoilt(seed, fault, **fixed):
    """Return the measurement of a seed with a fault, as the scoreboard draws it."""
    measurement = everyday_scenes.draw(seed, **fixed)
    spoil(measurement, seed, fault)
    return measurement


def delay(measurement, samples):
    """Make each channel late by its (Q) samples."""
    length = len(measurement.takes[0])
    turns = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(length), samples))
    measurement.responses = measurement.responses * turns
    measurement.takes = [np.fft.irfft(np.fft.rfft(take, axis=0) * turns, length, axis=0) for take in measurement.takes]


def late_channel(measurement, rng):
    count = measurement.stated.shape[1]
    channel = int(rng.integers(count))
    delay(measurement, (np.arange(count) == channel) * rng.choice([1, 1, 1, -1, 2, 3, 7]))
    return {'converter_delays'}, [channel]


def late_group(measurement, rng):
    count = measurement.stated.shape[1]
    numbers, width = np.arange(count), 2 if count <= 8 else 4 if count <= 16 else 8
    group = [numbers >= count // 2, numbers % 2 == 1, numbers // width == rng.integers(count // width)][rng.integers(3)]
    delay(measurement, group * rng.choice([1, 1, -1, 2, 5, 10]))
    return {'converter_delays'}, []


def multiplexer(measurement, rng):
    count = measurement.stated.shape[1]
    period = count if count <= 8 or rng.uniform() < 0.5 else 8
    delay(measurement, -(np.arange(count) % period) / period)
    return {'converter_delays'}, []


def swapped_pair(measurement, rng):
    pair, told = rng.choice(measurement.stated.shape[1], 2, replace=False), measurement.stated.copy()
    told[:, pair] = told[:, pair[::-1]]
    measurement.told = told
    return {'swapped_channels'}, pair.tolist()


def shifted_channels(measurement, rng):
    measurement.told = np.roll(measurement.stated, rng.choice([1, -1, 2, 3]), axis=1)
    return {'channel_order'}, []


def mistyped_position(measurement, rng):
    channel, told = int(rng.integers(measurement.stated.shape[1])), measurement.stated.copy()
    told[rng.choice(np.flatnonzero(np.ptp(told, axis=1))), channel] += rng.choice([-1, 1]) * rng.uniform(0.015, 0.08)
    measurement.told = told
    return {'misplaced_channel'}, [channel]


def another_array(measurement, rng):
    extent = np.ptp(measurement.stated, axis=1)[:, None]
    measurement.told = rng.uniform(-0.5, 0.5, measurement.stated.shape) * extent
    return {'wrong_geometry', 'unconfirmed_delays', 'poor_fit'}, []


def wrong_unit(measurement, rng):
    if measurement.choices['array'] in ('uma16', 'planar', 'line') and rng.uniform() < 0.5:
        measurement.distance = 1000.0
    else:
        measurement.told = measurement.stated * rng.choice([1000, 100])
        # A grid 1 m before so wide an array may run through it, which is refused before any calibration.
        if measurement.choices['array'] == 'line' or np.ptp(measurement.told, axis=1).max() > 100:
            measurement.choices['grid'] = 'directions'
    return {'wrong_unit'}, []


def wrong_scale(measurement, rng):
    if rng.uniform() < 0.7:
        measurement.told_rate = float(rng.choice([8000, 22050, 44100, 48000]))
    else:
        measurement.speed = float(rng.choice([1480, 1125, 300, 400]))
    return {'wrong_scale'}, []


def common_pickup(measurement, rng):
    strengths = rng.uniform(0.5, 1.5, measurement.stated.shape[1]) * 10 ** rng.uniform(-0.25, 0.5)
    measurement.takes = [take + take.std() * rng.normal(size=(len(take), 1)) * strengths for take in measurement.takes]
    return {'electrical_pickup'}, []


def _drawn_again(measurement, rng, **changes):
    vars(measurement).update(vars(everyday_scenes.draw(rng.integers(2**31), **measurement.choices | changes)))


def tones_in_a_room(measurement, rng):
    _drawn_again(measurement, rng, sound='tones', field=f'room {rng.choice([0.35, 0.7])} s')
    return {'tones', 'poor_fit'}, []


def housing(measurement, rng):
    """A shelf filter on each side, and the longer way around, as for a sphere (Brown and Duda 1998)."""
    array = measurement.choices['array'].replace('line', 'ring6').replace('planar', 'ring8')
    depth, radius = rng.uniform(0.3, 0.8), 0.07
    corner = scenes.C / np.pi / radius

    def body(frequencies, cosines):
        shelf = (corner + 1j * np.outer(frequencies, 1 + depth * cosines)) / (corner + 1j * frequencies[:, None])
        return shelf * np.exp(2j * np.pi * np.outer(frequencies, cosines.clip(-1, 0)) * 0.2 * depth * radius / scenes.C)

    _drawn_again(measurement, rng, body=body, array=array)
    return {'scattering_body'}, []


def crowd(measurement, rng):
    _drawn_again(measurement, rng, sources='crowd')
    return {'poor_fit', 'too_many_sources', 'diffuse_sound'}, []


SETUP_FAULTS = {
    fault.__name__: fault
    for fault in (
        late_channel,
        late_group,
        multiplexer,
        swapped_pair,
        shifted_channels,
        mistyped_position,
        another_array,
        wrong_unit,
        wrong_scale,
        common_pickup,
        tones_in_a_room,
        housing,
        crowd,
    )
}
