"""Whole measurements drawn at random, simulated by pyroomacoustics, and the score of a calibration on them."""

from dataclasses import dataclass

import acoular as ac

import numpy as np
import pyroomacoustics
import scenes
from scipy import signal
from scipy.spatial.transform import Rotation

RATE, SECONDS, BAND = 16000, 5, (400, 5000)
#: The limits of level in dB, phase in degrees and delay in seconds, and the size of the smooth response.
SENSORS = {'matched': (0.2, 1, 0, 0.07), 'mems': (1, 4, 2e-6, 0.3), 'drifted': (3, 20, 10e-6, 1)}
CHOICES = {
    'array': ('ring6', 'ring8', 'cube', 'line', 'uma16', 'planar'),
    'misplaced': (0, 0.3e-3, 1e-3),
    'field': ('free', 'ground', 'room 0.35 s', 'room 0.7 s'),
    'sources': ('one', 'three', 'six takes'),
    'sound': ('white', 'coloured', 'bursts', 'machine'),
    'snr': (15, 30),
    'sensors': tuple(SENSORS),
    'grid': ('directions', 'points'),
}
#: Later images hold less than 1 % of the energy, and most of the simulation's time.
_MOST_REFLECTIONS = 30


def ring(count, radius):
    turns = 2 * np.pi * np.arange(count) / count
    return radius * np.array([np.cos(turns), np.sin(turns), 0 * turns])


def array_of(name, rng):
    """Return positions (3, Q) around the origin. Flat arrays lie in z = 0, and the line along x."""
    if name.startswith('ring'):
        return ring(int(name[4:]), rng.uniform(0.04, 0.1))
    if name == 'cube':
        return (np.indices((2, 2, 2)).reshape(3, -1) - 0.5) * rng.uniform(0.06, 0.12)
    if name == 'line':
        count = rng.choice([8, 12, 16])
        return np.outer([1, 0, 0], np.arange(count) - (count - 1) / 2) * rng.uniform(0.03, 0.05)
    if name == 'uma16':
        return scenes.shipped_array('minidsp_uma-16')
    return scenes.spiral(rng.choice([24, 32, 48, 64]), rng.uniform(0.4, 1.0))


def source_places(name, count, rng):
    """Return places (3, N) about 1 m away and at least 25° apart: around small arrays, and before the others."""
    lowest, highest = {'cube': (-25, 45), 'ring4': (5, 50), 'ring6': (5, 50), 'ring8': (5, 50)}.get(name, (40, 90))
    while True:
        height = rng.uniform(*np.sin(np.radians([lowest, highest])), count)
        turn = rng.uniform(0, 2 * np.pi, count)
        towards = np.array([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
        if np.triu(towards.T @ towards, 1).max() < np.cos(np.radians(25 if count <= 6 else 10)):
            return towards * rng.uniform(0.8, 1.3, count)


def sound_of(kind, length, rng, rate=RATE):
    """Return a signal of unit power."""
    noise, time = rng.normal(size=length), np.arange(length) / rate
    if kind == 'coloured':
        noise = signal.lfilter([1], [1, -np.exp(-2 * np.pi * rng.uniform(200, 1000) / rate)], noise)
    elif kind == 'machine':
        noise = signal.lfilter([1], [1, -np.exp(-2 * np.pi * 1000 / rate)], noise)
        orders = np.arange(1, 21)[:, None]
        phases = 2 * np.pi * (rng.uniform(80, 200) * orders * time + rng.uniform(size=orders.shape))
        noise = noise / noise.std() + (2 * np.sin(phases) / orders**0.7).sum(axis=0)
    elif kind == 'tones':
        noise = np.sin(2 * np.pi * rng.uniform(800, 4500, (rng.choice([1, 1, 2, 3]), 1)) * time).sum(axis=0)
    elif kind == 'bursts':
        syllables = []
        while sum(map(len, syllables)) < length:
            syllables += [_syllable(rng, rate), np.zeros(int(rate * rng.exponential(0.06)))]
        noise = np.concatenate(syllables)[:length]
    return noise / noise.std()


def _syllable(rng, rate):
    count = int(rate * rng.uniform(0.08, 0.3))
    cycles = np.cumsum(np.linspace(*rng.uniform(100, 220) * rng.uniform(0.9, 1.1, 2), count)) / rate
    voiced = rng.uniform() < 0.75
    drive = voiced * np.diff(np.floor(cycles), prepend=0) + (0.03 if voiced else 0.06) * rng.normal(size=count)
    drive -= drive.mean()
    formants = rng.uniform([300, 900, 2300], [900, 2300, 3800])
    voice = sum(signal.lfilter(*signal.iirpeak(f, f / 150, rate), drive) * 600 / f for f in formants)
    return (voice + 0.05 * drive) * signal.windows.tukey(count, 0.6) * rng.uniform(0.3, 1)


def impulse_responses(field, mics, sources, upright, rng, rate=RATE):
    """Return a list over the sources of responses (taps, Q). An `upright` array faces a wall, any other the ceiling."""
    size = rng.uniform([4.5, 4, 2.7], [8, 6, 3.4])
    centre = np.array([*size[:2] * rng.uniform(0.4, 0.6, 2), rng.uniform(1.1, 1.4)])
    turn = Rotation.from_euler('xz', [90 * upright, rng.uniform(0, 360)], degrees=True).as_matrix()
    if field.startswith('room'):
        absorption, order = pyroomacoustics.inverse_sabine(float(field.split()[1]), size)
        materials = pyroomacoustics.Material(absorption)
    else:
        walls = dict.fromkeys(('ceiling', 'east', 'west', 'north', 'south'), 1.0)
        materials, order = pyroomacoustics.make_materials(floor=0.05, **walls), int(field == 'ground')
    room = pyroomacoustics.ShoeBox(size, fs=rate, materials=materials, max_order=min(order, _MOST_REFLECTIONS))
    room.add_microphone_array(centre[:, None] + turn @ mics)
    for source in sources.T:
        room.add_source(centre + turn @ source)
    room.compute_rir()
    taps = max(len(response) for own in room.rir for response in own)
    return [np.array([np.pad(own[n], (0, taps - len(own[n]))) for own in room.rir]).T for n in range(sources.shape[1])]


@dataclass
class Everyday:
    """One measurement, and the truth about it."""

    choices: dict
    stated: np.ndarray
    true: np.ndarray
    sources: np.ndarray
    #: The sensors' responses (F, Q) at the frequencies of a take's whole spectrum.
    responses: np.ndarray
    takes: list
    rate: int = RATE
    #: What a mistaken user states in place of the geometry, the sample rate, the speed of sound and the distance.
    told: np.ndarray = None
    told_rate: float = None
    speed: float = scenes.C
    distance: float = None

    def spectra(self, block_size=1024):
        takes = [
            scenes.spectra_of(np.array(samples, dtype=float), self.told_rate or self.rate, block_size)
            for samples in self.takes
        ]
        return takes if len(takes) > 1 else takes[0]

    def steer(self):
        """Return what the command line chooses without flags, or with a distance of 1 m for a line or a plane."""
        from acoular_selfcal.blocks.geometry.search_grid import direction_grid, point_grid, steering_vector

        mics = ac.MicGeom(pos_total=self.stated if self.told is None else self.told)
        on_points = self.choices['grid'] == 'points' and self.choices['array'] in ('line', 'uma16', 'planar')
        distance = self.distance or (1.0 if on_points else None)
        return steering_vector(mics, point_grid(mics, distance) if distance else direction_grid(mics), self.speed)

    def settings(self):
        """Return the further keywords of `SelfCalibratedSpectra`."""
        return {}

    def gains(self, frequencies):
        """Return the true gains. With one source, a displacement along its direction counts as a delay."""
        gains = self.responses[np.rint(frequencies * len(self.takes[0]) / self.rate).astype(int)]
        if self.sources.shape[1] > 1:
            return gains
        detour = np.linalg.norm(self.true - self.sources, axis=0) - np.linalg.norm(self.stated - self.sources, axis=0)
        return gains * np.exp(-2j * np.pi / scenes.C * np.outer(frequencies, detour))


def draw(seed, rate=RATE, body=None, **fixed):
    """Return the measurement of a seed. Keywords fix any of the `CHOICES`.

    A `body` maps frequencies (F) and the cosines (Q) between a source and the channels to a further response (F, Q).
    """
    rng = np.random.default_rng(seed)
    choices = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()} | fixed
    name, length = choices['array'], SECONDS * rate
    stated = array_of(name, rng)
    true = stated + choices['misplaced'] * rng.normal(size=stated.shape)
    sources = source_places(name, {'one': 1, 'three': 3, 'six takes': 6, 'crowd': 10}[choices['sources']], rng)
    responses = scenes.drifted(stated.shape[1], rng, *SENSORS[choices['sensors']])(np.fft.rfftfreq(length, 1 / rate))
    heard = []
    for response in impulse_responses(choices['field'], true, sources, name in ('line', 'uma16', 'planar'), rng, rate):
        sound = sound_of(choices['sound'], length + len(response) - 1, rng, rate)
        heard.append(signal.fftconvolve(sound[:, None], response, 'valid', axes=0))
    for number, source in enumerate(sources.T if body else ()):
        cosines = source @ true / np.linalg.norm(source) / np.linalg.norm(true, axis=0).max()
        shaded = np.fft.rfft(heard[number], axis=0) * body(np.fft.rfftfreq(length, 1 / rate), cosines)
        heard[number] = np.fft.irfft(shaded, length, axis=0)
    takes = []
    for samples in heard if choices['sources'] == 'six takes' else [sum(heard)]:
        noisy = samples + samples.std() * 10 ** (-choices['snr'] / 20) * rng.normal(size=samples.shape)
        takes.append(np.fft.irfft(np.fft.rfft(noisy, axis=0) * responses, length, axis=0).astype(np.float32))
    return Everyday(choices, stated, true, sources, responses, takes, rate)


def takes_in_a_room(mics, rng, count=6, seconds=SECONDS):
    """Return takes of noise before a drifted planar array in a room of 0.35 s, at 30 dB SNR, and the true gains."""
    length, gains, takes = seconds * RATE, scenes.drifted(mics.shape[1], rng), []
    true, responses = mics + 0.3e-3 * rng.normal(size=mics.shape), gains(np.fft.rfftfreq(length, 1 / RATE))
    for response in impulse_responses('room 0.35 s', true, source_places('planar', count, rng), True, rng):
        samples = signal.oaconvolve(rng.normal(size=(length + len(response) - 1, 1)), response, 'valid', axes=0)
        samples += 0.03 * samples.std() * rng.normal(size=samples.shape)
        takes.append(np.fft.irfft(np.fft.rfft(samples, axis=0) * responses, length, axis=0))
    return takes, gains


def position_error(found, true):
    """Return the RMS distance per axis, after the best rigid move, mirror image and scale."""
    found, true = (points - points.mean(axis=1, keepdims=True) for points in (found, true))
    if not found.any():
        return 0.0
    left, sizes, right = np.linalg.svd(true @ found.T)
    return float(np.sqrt(np.mean((sizes.sum() / np.sum(found**2) * left @ right @ found - true) ** 2)))


def focus_loss(measurement, frequencies, gains):
    """Return by how many dB the stated geometry's best beam misses the sources, after removing the (F, Q) gains."""
    rows, steer = slice(None, None, max(len(frequencies) // 12, 1)), measurement.steer()
    frequencies, losses = frequencies[rows], []
    left = measurement.responses[np.rint(frequencies * len(measurement.takes[0]) / measurement.rate).astype(int)]
    distances = np.linalg.norm(measurement.true[:, :, None] - measurement.sources[:, None], axis=0)
    for frequency, own in zip(frequencies, left / gains[rows], strict=True):
        heard = own[:, None] * np.exp(-2j * np.pi * frequency / scenes.C * distances) / distances
        beams = steer.transfer(frequency)
        matches = np.abs(beams.conj() @ heard) / np.outer(np.linalg.norm(beams, axis=1), np.linalg.norm(heard, axis=0))
        losses.append(-20 * np.log10(matches.max(axis=0)))
    return float(np.mean(losses))


def score(measurement, calibration):
    """Return the errors before and after in degrees, where 1 dB counts as 6.6°, and what follows from them.

    Channels that the calibration names as bad do not count.
    """
    frequencies = calibration.frequencies * measurement.rate / (measurement.told_rate or measurement.rate)
    inside = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
    if measurement.choices['sound'] == 'tones' and calibration.solved[inside].any():
        inside &= calibration.solved
    good = np.setdiff1d(range(measurement.stated.shape[1]), calibration.bad_channels)
    part = np.ix_(inside, good if len(good) > 1 else range(measurement.stated.shape[1]))
    true = measurement.gains(frequencies)[part]
    errors = [scenes.log_errors(found, true) for found in (np.ones_like(true), calibration.gains[part])]
    before, after = (float(np.sqrt(np.mean((6.596 * level) ** 2 + phase**2))) for level, phase in errors)
    bars = calibration.std_db[part], calibration.std_deg[part]
    coverage = [float(np.mean(np.abs(error) <= 2 * bar)) for error, bar in zip(errors[1], bars, strict=True)]
    return {
        'before': before,
        'after': after,
        'coverage': coverage,
        'reliable': calibration.reliable,
        'harmed': after > 1.2 * before + 0.3,
        'overconfident': calibration.reliable and min(coverage) < 0.6,
        'positions': position_error(calibration.refined_positions, measurement.true),
    }


def map_score(measurement, calibration):
    """Return the focus loss of the unchanged steering vector before and after, and whether it has grown."""
    inside = (calibration.frequencies >= BAND[0]) & (calibration.frequencies <= BAND[1])
    gains = calibration.gains[inside]
    losses = [focus_loss(measurement, calibration.frequencies[inside], found) for found in (np.ones_like(gains), gains)]
    return {'losses': losses, 'blurred': losses[1] > 1.05 * losses[0] + 0.005}
