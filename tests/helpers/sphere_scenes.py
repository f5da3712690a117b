"""Recordings of microphones on a hard sphere, simulated by spharpy without any code of the package."""

from dataclasses import dataclass
from functools import cache

import acoular as ac

import numpy as np
import pyroomacoustics
import scenes
import spharpy
from everyday_scenes import RATE, SENSORS, Everyday, ring, sound_of
from pyfar import Coordinates
from scipy import signal
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

RADIUS = 0.042
#: What `draw` takes unless told otherwise. `sources` is the number in each take, and `distance` None a plane wave.
DEFAULTS = {
    'array': 'em32',
    'misplaced': 0,
    'field': 'free',
    'takes': 3,
    'sources': 1,
    'distance': 1.2,
    'sound': 'white',
    'snr': 20,
    'sensors': 'drifted',
    'body': 'rigid',
    'seconds': 5,
}
#: What `draw_everyday` chooses from.
CHOICES = {
    'array': ('em32', 'hemisphere', 'cube', 'ring8', 'ring6'),
    'misplaced': (0, 0.3e-3, 1e-3),
    'field': ('free', 'room 0.35 s', 'room 0.7 s'),
    'takes': (1, 1, 3),
    'sound': ('white', 'coloured', 'bursts', 'machine'),
    'snr': (15, 30),
    'sensors': tuple(SENSORS),
}
#: Orders beyond ka that leave less than 1e-4 of the series, and the frequencies between which it is interpolated.
_SPARE_ORDERS, _NODES = 10, 48
#: The samples of a response before the wave reaches the centre, and the least after it.
_LEAD = 64
_MOST_REFLECTIONS = 20


def array_of(name):
    """Return positions (3, Q): the Eigenmike's, its upper half, a cube's corners, or 'ring8' on the equator."""
    if name.startswith('ring'):
        return ring(int(name[4:]), RADIUS)
    if name == 'cube':
        return (np.indices((2, 2, 2)).reshape(3, -1) - 0.5) * 2 * RADIUS / 3**0.5
    positions = spharpy.samplings.eigenmike_em32().cartesian.T
    return positions[:, positions[2] > -1e-9] if name == 'hemisphere' else positions


def modal_strengths(ka, order, body='rigid'):
    """Return spharpy's b_n (F, order + 1), with the sign for which a small sphere hears +1."""
    degrees = np.arange(order + 1) ** 2
    strengths = np.array([spharpy.spherical.modal_strength(order, np.array([x]), body)[degrees, degrees] for x in ka])
    return strengths * np.sign(spharpy.spherical.modal_strength(1, np.array([1e-3]), body)[0, 0].real)


def curvature_factors(kr, order):
    """Return what a finite range does to each order, (F, order + 1): ``h_n(kr) / (jⁿ h_0(kr))``."""
    hankels = np.array([spharpy.special.spherical_hankel(n, kr) / 1j**n for n in range(order + 1)]).reshape(-1, len(kr))
    return (hankels / hankels[0]).T


def patterns(mics, direction, order):
    """Return the products of spherical harmonics, summed within each order, (order + 1, Q)."""
    basis = spharpy.spherical.spherical_harmonic_basis_real(order, Coordinates(*np.column_stack([mics, direction])))
    return np.add.reduceat((basis[:-1] * basis[-1]).T, np.arange(order + 1) ** 2)


def oracle(mics, frequencies, direction, distance=None, spare_orders=20):
    """Return the pressures (F, Q) on a sphere around the origin, over that of the free field at its centre."""
    wavenumbers, radius = 2 * np.pi / scenes.C * np.asarray(frequencies), np.linalg.norm(mics[:, 0])
    order = int(wavenumbers.max() * radius) + spare_orders
    strengths = modal_strengths(wavenumbers * radius, order)
    if distance:
        strengths = strengths * curvature_factors(wavenumbers * distance, order)
    return strengths @ patterns(mics, direction, order)


@cache
def _nodes(rate, body):
    wavenumbers = np.pi * rate / scenes.C * np.linspace(1e-2, 1, _NODES) ** 2
    return wavenumbers, modal_strengths(wavenumbers * RADIUS, int(wavenumbers[-1] * RADIUS) + _SPARE_ORDERS, body)


def _images(size, centre, source, reverberation):
    """Return a shoebox's image sources (3, N) as seen from the centre, and what the walls leave of each."""
    absorption, order = pyroomacoustics.inverse_sabine(reverberation, size)
    room = pyroomacoustics.ShoeBox(
        size, materials=pyroomacoustics.Material(absorption), max_order=min(order, _MOST_REFLECTIONS)
    )
    room.add_microphone(centre).add_source(centre + source).image_source_model()
    found = room.sources[0]
    return found.images[:, found.orders > 0] - centre[:, None], found.damping[0, found.orders > 0]


def impulse_response(mics, direction, distance, images=None, body='rigid', rate=RATE):
    """Return (taps, Q). The `images`, places and strengths, arrive as plane waves at the nearest whole sample."""
    nodes, strengths = _nodes(rate, body)
    order, late = strengths.shape[1] - 1, np.zeros(1, int)
    if images is not None:
        ranges = np.linalg.norm(images[0], axis=0)
        late = np.rint((ranges - distance) / scenes.C * rate).astype(int)
    taps = 2 ** int(np.ceil(np.log2(late.max() + 4 * _LEAD)))
    frequencies = np.fft.rfftfreq(taps, 1 / rate)
    wavenumbers = 2 * np.pi / scenes.C * frequencies
    direct = strengths * curvature_factors(nodes * distance, order) if distance else strengths
    spectrum = CubicSpline(nodes, direct)(wavenumbers) @ patterns(mics, direction, order)
    if images is not None:
        weights = CubicSpline(nodes, strengths)(wavenumbers) * (2 * np.arange(order + 1) + 1) / (4 * np.pi)
        for channel, normal in enumerate(mics.T / RADIUS):
            heard = np.polynomial.legendre.legvander(normal @ images[0] / ranges, order).T * images[1] / ranges
            trains = np.array([np.bincount(late, own * distance, taps) for own in heard])
            spectrum[:, channel] += (weights * np.fft.rfft(trains).T).sum(axis=1)
    # A converter's filter, alike for all channels, keeps the response short.
    fade = np.sin(np.pi / 2 * np.clip(10 - 20 * frequencies / rate, 0, 1)) ** 2
    return np.fft.irfft(spectrum * (fade * np.exp(-2j * np.pi * frequencies * _LEAD / rate))[:, None], axis=0)


def _directions(count, rng):
    """Return unit vectors (3, N) all around, from 30° below the horizon to 60° above, and at least 30° apart."""
    while True:
        height, turn = rng.uniform(*np.sin(np.radians([-30, 60])), count), rng.uniform(0, 2 * np.pi, count)
        towards = np.array([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
        if np.triu(towards.T @ towards, 1).max() < np.cos(np.radians(30)):
            return towards


@dataclass
class OnASphere(Everyday):
    """A measurement that `everyday_scenes.score` takes. Its `focus_loss` is for open arrays only."""

    #: Whether the user gives `--sphere`.
    is_stated: bool = True

    def steer(self, sphere=None):
        """Return what the command line chooses with `--sphere`, or without."""
        from acoular_selfcal.blocks.geometry.search_grid import direction_grid, steering_vector

        mics = ac.MicGeom(pos_total=self.stated if self.told is None else self.told)
        return steering_vector(mics, direction_grid(mics), self.speed, self.is_stated if sphere is None else sphere)

    def gains(self, frequencies):
        """Return the true gains. With one source, what a displacement does to its sound counts as a gain."""
        gains = self.responses[np.rint(frequencies * len(self.takes[0]) / self.rate).astype(int)]
        if self.sources.shape[1] > 1 or not self.choices['misplaced']:
            return gains
        nodes, strengths = _nodes(self.rate, self.choices['body'])
        direction, order = self.sources[:, 0] / np.linalg.norm(self.sources), strengths.shape[1] - 1
        strengths = CubicSpline(nodes, strengths)(2 * np.pi / scenes.C * frequencies)
        true, stated = (strengths @ patterns(mics, direction, order) for mics in (self.true, self.stated))
        return gains * true / stated


def draw(seed, rate=RATE, **fixed):
    """Return the measurement of a seed. Keywords replace the `DEFAULTS`.

    `field` is 'free' or such as 'room 0.35 s', `body` is 'rigid' or 'open', and `misplaced` is along the surface.
    """
    rng, choices = np.random.default_rng(seed), DEFAULTS | fixed
    stated, length = array_of(choices['array']), int(choices['seconds'] * rate)
    true = stated + choices['misplaced'] * rng.normal(size=stated.shape)
    true *= RADIUS / np.linalg.norm(true, axis=0)
    responses = scenes.drifted(stated.shape[1], rng, *SENSORS[choices['sensors']])(np.fft.rfftfreq(length, 1 / rate))
    directions = _directions(choices['takes'] * choices['sources'], rng)
    ranges = (choices['distance'] or 0) * rng.uniform(0.8, 1.2, directions.shape[1])
    size = rng.uniform([4.5, 4, 2.8], [8, 6, 3.4])
    centre = np.array([*size[:2] * rng.uniform(0.4, 0.6, 2), rng.uniform(1.1, 1.4)])
    turn = Rotation.from_euler('z', rng.uniform(0, 2 * np.pi)).as_matrix()

    def heard(number):
        direction, distance, images = directions[:, number], ranges[number], None
        if choices['field'] != 'free':
            places, strengths = _images(size, centre, turn @ direction * distance, float(choices['field'].split()[1]))
            images = turn.T @ places, strengths
        response = impulse_response(true, direction, distance, images, choices['body'], rate)
        sound = sound_of(choices['sound'], length + len(response) - 1, rng, rate)
        return signal.fftconvolve(sound[:, None], response, 'valid', axes=0)

    takes = []
    for numbers in np.arange(len(ranges)).reshape(choices['takes'], -1):
        samples = sum(map(heard, numbers))
        noisy = samples + samples.std() * 10 ** (-choices['snr'] / 20) * rng.normal(size=samples.shape)
        takes.append(np.fft.irfft(np.fft.rfft(noisy, axis=0) * responses, length, axis=0).astype(np.float32))
    return OnASphere(choices, stated, true, directions * np.where(ranges, ranges, 1), responses, takes, rate)


def draw_everyday(seed, **fixed):
    """Return a measurement of 3 s a take with all `CHOICES` drawn at random. A single take has one source or three."""
    rng = np.random.default_rng([seed, 2])
    choices = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    choices |= {'seconds': 3, 'sources': int(rng.choice([1, 3])) if choices['takes'] == 1 else 1}
    return draw(seed, **choices | fixed)
