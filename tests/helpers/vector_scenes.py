"""Recordings of vector sensors, simulated from pyroomacoustics' image sources without any code of the package."""

from dataclasses import dataclass, field

import numpy as np
import pyroomacoustics
import scenes
from everyday_scenes import BAND, RATE, SENSORS, Everyday, ring, sound_of
from scipy import fft, signal
from scipy.spatial.transform import Rotation

#: The channels of each array's sensors. The first two are single sensors.
COMPONENTS = {'pxy': 'pxy', 'ambix': 'pyzx', 'cloud8': 'pxyz', 'ring8': 'pxyz', 'line5': 'pxy'}
SINGLE, ARRAYS = ('pxy', 'ambix'), ('cloud8', 'ring8', 'line5')
#: What `draw` takes unless told otherwise.
DEFAULTS = {
    'array': 'ambix',
    # In degrees: the most by which a sensor is turned, about an axis of any direction.
    'turned': 0,
    # The RMS departure of each pattern from ideal, over the directions of use and the `BAND`. It is 'growing' with
    # frequency as a body's scattering does, or 'flat'. Or each source gets its own, as a share of the pressure in all
    # channels: 'independent', or 'independent growing'.
    'pattern': 0,
    'departure': 'growing',
    'misplaced': 0,
    'field': 'free',
    # 'one', 'three' or 'crowd' at once, 'six takes', or `count` 'takes' or 'talkers' in turn in one recording.
    'sources': 'six takes',
    'count': 6,
    'distance': 1.1,
    # In degrees RMS: how far from its plane the sources of 'pxy' sensors stand.
    'off_plane': 4,
    # A kind of `sound_of`, or a function of the length, the generator and the rate.
    'sound': 'white',
    'snr': 20,
    'sensors': 'drifted',
    'seconds': 5,
    # Whether the directions are stated, and how wrongly, in degrees RMS per axis.
    'known': False,
    'misaimed': 0,
}
#: What `draw_everyday` chooses from.
CHOICES = {
    'array': SINGLE + ARRAYS,
    'turned': (0, 2, 5),
    'pattern': (0, 0.03, 0.08, 0.15),
    'misplaced': (0, 0.3e-3, 1e-3),
    'field': ('free', 'ground', 'room 0.35 s', 'room 0.7 s'),
    'sources': ('one', 'three', 'six takes', 'talkers'),
    'sound': ('white', 'coloured', 'bursts', 'machine'),
    'snr': (15, 30),
    'sensors': tuple(SENSORS),
    'known': (False, False, True),
    'misaimed': (0, 2),
}
#: Images are placed on a grid this much finer than the samples, each shared between two points.
_OVERSAMPLING = 8
#: In seconds: what a response holds before the direct sound, and after the last image.
_LEAD, _TAIL = 0.01, 0.04
#: In Hz: the sources' high-pass, which bounds the near field.
_LOWEST = 60
#: Later images hold less than 1 % of the energy, and most of the simulation's time.
_MOST_REFLECTIONS = 30


def positions_of(name, rng):
    """Return the sensors' positions (3, S) around the origin."""
    if name in SINGLE:
        return np.zeros((3, 1))
    if name == 'ring8':
        return ring(8, rng.uniform(0.06, 0.12))
    if name == 'line5':
        return np.outer([1, 0, 0], np.arange(5) - 2) * rng.uniform(0.03, 0.06)
    corners = np.indices((2, 2, 2)).reshape(3, -1) - 0.5
    cloud = (corners + rng.uniform(-0.25, 0.25, corners.shape)) * rng.uniform(0.1, 0.2)
    return cloud - cloud.mean(axis=1, keepdims=True)


def directions_of(count, rng, off_plane=None):
    """Return unit vectors (3, N) all around and 25° apart: from 25° below to 45° above, or else near the horizon."""
    while True:
        turn = rng.uniform(0, 2 * np.pi, count)
        height = rng.uniform(*np.sin(np.radians([-25, 45])), count)
        height = height if off_plane is None else np.sin(np.radians(off_plane) * rng.normal(size=count))
        towards = np.array([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
        if np.triu(towards.T @ towards, 1).max() < np.cos(np.radians(25 if count <= 6 else 10)):
            return towards


def harmonics(towards):
    """Return the 16 real spherical harmonics up to order 3 at (3, N) unit vectors: 1, x, y, z, and ones of unit RMS."""
    x, y, z = towards
    second = [x * y, y * z, x * z, (x * x - y * y) / 2, (3 * z * z - 1) / 12**0.5]
    third = [y * (3 * x * x - y * y), x * (x * x - 3 * y * y), 24**0.5 * x * y * z, 6**0.5 * z * (x * x - y * y)]
    third += [0.6**0.5 * y * (5 * z * z - 1), 0.6**0.5 * x * (5 * z * z - 1), 0.4**0.5 * z * (5 * z * z - 3)]
    return np.array([x**0, x, y, z, *(15**0.5 * one for one in second), *((35 / 8) ** 0.5 * one for one in third)])


def departures(ideal, size, kind, is_flat, rng):
    """Return a function of frequency that gives what each pattern has beyond the `ideal` (16, Q), as (F, 16, Q).

    Over the sphere, or over the horizon if the sensor `is_flat`, it is orthogonal to the ideal and so holds no gain.
    """
    if kind.startswith('independent'):
        flaws = np.eye(16)[:, :1] * (rng.normal(size=(ideal.shape[1], 2)) @ [1, 1j]) * size / 2**0.5
        growth = (lambda f: np.minimum(f / 3000, 1.5)) if kind.endswith('growing') else np.ones_like
        return lambda frequencies: np.multiply.outer(growth(frequencies), flaws)
    turns = np.pi * (3 - 5**0.5) * np.arange(2000)
    heights = np.linspace(-1, 1, 4001)[1::2] * (not is_flat)
    values = harmonics([np.sqrt(1 - heights**2) * np.cos(turns), np.sqrt(1 - heights**2) * np.sin(turns), heights])
    gram = values @ values.T / len(turns)
    sizes = np.repeat([1, 3**0.5 / 2, 0.6, 0.3], [1, 3, 5, 7])[:, None]
    terms = rng.normal(size=(3, *ideal.shape, 2)) @ [1, 1j] * sizes * np.array([1, 0.7, 0.5])[:, None, None]
    own = np.einsum('hq,hq->q', ideal, gram @ ideal)
    terms -= ideal * (np.einsum('hq,thq->tq', gram @ ideal, terms) / own)[:, None]

    def unscaled(frequencies):
        growth = np.minimum(frequencies / BAND[1], 1.3) if kind == 'growing' else np.ones(len(frequencies))
        return np.tensordot(growth[:, None] * np.cos(np.outer(frequencies / BAND[1], np.arange(3)) * np.pi), terms, 1)

    probes = unscaled(np.linspace(*BAND, 50))
    scale = size * np.sqrt(own / np.einsum('fhq,fhq->q', probes.conj(), gram @ probes).real * len(probes))
    return lambda frequencies: unscaled(frequencies) * scale


def images_of(field, sources, rng):
    """Return for each of the (3, N) sources its images (3, I), itself among them, and what the walls leave of each."""
    size = rng.uniform([4.5, 4, 2.7], [8, 6, 3.4])
    centre = np.array([*size[:2] * rng.uniform(0.4, 0.6, 2), rng.uniform(1.1, 1.4)])
    turn = Rotation.from_euler('z', rng.uniform(0, 2 * np.pi)).as_matrix()
    if field == 'free':
        return [(source[:, None], np.ones(1)) for source in sources.T]
    if field == 'ground':
        mirrored = sources * [[1], [1], [-1]] - [[0], [0], [2 * centre[2]]]
        return [(np.column_stack(pair), np.array([1, 0.95**0.5])) for pair in zip(sources.T, mirrored.T, strict=True)]
    absorption, order = pyroomacoustics.inverse_sabine(float(field.split()[1]), size)
    room = pyroomacoustics.ShoeBox(
        size, materials=pyroomacoustics.Material(absorption), max_order=min(order, _MOST_REFLECTIONS)
    )
    room.add_microphone(centre)
    for source in sources.T:
        room.add_source(centre + turn @ source)
    room.image_source_model()
    return [(turn.T @ (one.images - centre[:, None]), one.damping[0]) for one in room.sources]


def impulse_response(images, places, rotations, ideal, departure=None, rate=RATE):
    """Return (taps, Q) of sensors at (3, S) `places` whose axes are the columns of the (S, 3, 3) `rotations`.

    An image at the distance r gives ``exp(-jkr) / r`` times the pattern, whose ideal velocity has ``1 + 1 / jkr``.
    """
    points, strengths = images
    longest = np.linalg.norm(points, axis=0).max() + np.linalg.norm(places, axis=0).max()
    taps = 2 * fft.next_fast_len(int((longest / scenes.C + _LEAD + _TAIL) * rate / 2), real=True)
    frequencies, fine = np.fft.rfftfreq(taps, 1 / rate), taps * _OVERSAMPLING
    patterns = ideal + (departure(frequencies) if departure else np.zeros((len(frequencies), 1, 1)))
    patterns = patterns[:, : 16 if departure else 4]
    nearness = scenes.C / (2j * np.pi * np.maximum(frequencies, frequencies[1]))[:, None]
    spectra = []
    for place, rotation, own in zip(
        places.T, rotations, np.split(np.arange(ideal.shape[1]), len(rotations)), strict=True
    ):
        towards = rotation.T @ (points - place[:, None])
        ranges = np.linalg.norm(towards, axis=0)
        weights = (
            np.vstack([harmonics(towards / ranges)[: patterns.shape[1]], towards / ranges**2]) * strengths / ranges
        )
        slots, rest = np.divmod((ranges / scenes.C + _LEAD) * rate * _OVERSAMPLING, 1)
        slots = np.r_[slots, slots + 1].astype(int)
        trains = np.array([np.bincount(slots, np.r_[row * (1 - rest), row * rest], fine) for row in weights])
        heard = fft.rfft(trains)[:, : len(frequencies)].T
        near = nearness * heard[:, -3:] @ ideal[1:4, own]
        spectra.append(np.einsum('fh,fhq->fq', heard[:, :-3], patterns[..., own]) + near)
    # The loudspeaker's and the converter's filters, alike for all channels, keep the response short.
    common = signal.freqs(*signal.butter(2, _LOWEST, 'high', analog=True), frequencies)[1]
    common *= np.sin(np.pi / 2 * np.clip(10 - 20 * frequencies / rate, 0, 1)) ** 2
    return np.fft.irfft(np.hstack(spectra) * common[:, None], taps, axis=0)


@dataclass
class OfVectorSensors(Everyday):
    """A measurement that `everyday_scenes.score` takes. Positions are those of the channels."""

    #: The velocity axes as stated and as they really are, (3, Q). Zero for pressure.
    stated_axes: np.ndarray = None
    true_axes: np.ndarray = None
    #: The directions that the user states for each take, each (3, K), or None.
    known: list = None
    #: Keywords of `VectorSensorGeom` that a mistaken user gives.
    told_geometry: dict = field(default_factory=dict)

    def mics(self):
        import acoular_selfcal as sc

        components = COMPONENTS[self.choices['array']]
        places = (self.stated if self.told is None else self.told)[:, :: len(components)]
        return sc.VectorSensorGeom(**{'sensor_pos': places, 'components': components} | self.told_geometry)

    def steer(self):
        """Return what the command line chooses with `--vector-sensors`."""
        from acoular_selfcal.blocks.geometry.search_grid import direction_grid, point_grid, steering_vector

        mics = self.mics()
        grid = point_grid(mics, self.distance) if self.distance else direction_grid(mics)
        return steering_vector(mics, grid, self.speed)

    def settings(self):
        """Return the further keywords of `SelfCalibratedSpectra`."""
        if self.known is None:
            return {}
        return {'known_sources': self.known if len(self.takes) > 1 else self.known[0]}


def _played(choices, count, length, reach, rng, rate):
    """Return each source's signal, with `reach` samples before the take."""
    sound = choices['sound']
    signals = [
        sound(length + reach, rng, rate) if callable(sound) else sound_of(sound, length + reach, rng, rate)
        for _ in range(count)
    ]
    if choices['sources'] != 'talkers':
        return signals
    edges = reach + np.linspace(0, length, count + 1).astype(int)
    gates = np.zeros((count, length + reach))
    for gate, start, stop in zip(gates, edges, edges[1:], strict=False):
        gate[start:stop] = signal.windows.tukey(stop - start, 0.02) * rng.uniform(0.6, 1)
    return gates * signals


def draw(seed, rate=RATE, **fixed):
    """Return the measurement of a seed. Keywords replace the `DEFAULTS`."""
    rng, choices = np.random.default_rng(seed), DEFAULTS | fixed
    components, length = COMPONENTS[choices['array']], int(choices['seconds'] * rate)
    stated = positions_of(choices['array'], rng)
    sensors, is_flat = stated.shape[1], 'z' not in components
    true = stated + choices['misplaced'] * rng.normal(size=stated.shape)
    pivots = rng.normal(size=(sensors, 3))
    pivots *= np.radians(choices['turned']) * rng.uniform(-1, 1, (sensors, 1)) / np.linalg.norm(pivots, axis=1)[:, None]
    rotations = Rotation.from_rotvec(pivots).as_matrix()
    ideal = np.tile(np.eye(16)[:, ['pxyz'.index(kind) for kind in components]], sensors)
    departure = departures(ideal, choices['pattern'], choices['departure'], is_flat, rng)
    responses = scenes.drifted(ideal.shape[1], rng, *SENSORS[choices['sensors']])(np.fft.rfftfreq(length, 1 / rate))

    count = {'one': 1, 'three': 3, 'six takes': 6, 'crowd': 10}.get(choices['sources'], choices['count'])
    directions = directions_of(count, rng, choices['off_plane'] if is_flat else None)
    sources = directions * choices['distance'] * rng.uniform(0.75, 1.25, count)
    told = directions + np.radians(choices['misaimed']) * rng.normal(size=directions.shape)
    # Whoever works in a plane states azimuths alone.
    told[2] *= not is_flat
    told /= np.linalg.norm(told, axis=0)

    each = []
    for images in images_of(choices['field'], sources, rng):
        each.append(impulse_response(images, true, rotations, ideal, departure if choices['pattern'] else None, rate))
        if choices['departure'].startswith('independent'):
            departure = departures(ideal, choices['pattern'], choices['departure'], is_flat, rng)
    played = _played(choices, count, length, max(map(len, each)), rng, rate)
    heard = [
        signal.oaconvolve(sound[:, None], response, 'valid', axes=0)[-length:]
        for sound, response in zip(played, each, strict=True)
    ]
    is_apart, takes = choices['sources'].endswith('takes'), []
    for samples in heard if is_apart else [sum(heard)]:
        noisy = samples + samples[:, 0].std() * 10 ** (-choices['snr'] / 20) * rng.normal(size=samples.shape)
        takes.append(np.fft.irfft(np.fft.rfft(noisy, axis=0) * responses, length, axis=0).astype(np.float32))
    return OfVectorSensors(
        choices,
        *(np.repeat(places, len(components), axis=1) for places in (stated, true)),
        sources,
        responses,
        takes,
        rate,
        stated_axes=ideal[1:4],
        true_axes=np.hstack([rotation @ ideal[1:4, : len(components)] for rotation in rotations]),
        known=(np.split(told, count, axis=1) if is_apart else [told]) if choices['known'] else None,
    )


def axis_error(found, true):
    """Return the RMS angle in degrees between unit (3, Q) velocity axes, after the best common rotation."""
    found, true = (axes[:, axes.any(axis=0)].T for axes in (found, true))
    return float(np.degrees(Rotation.align_vectors(true, found)[1] / np.sqrt(len(true))))


def draw_everyday(seed, rate=RATE, arrays=CHOICES['array'], **fixed):
    """Return a measurement of one of the `arrays`, with all `CHOICES` drawn at random unless keywords fix them."""
    rng = np.random.default_rng([seed, 2])
    choices = {name: options[rng.integers(len(options))] for name, options in (CHOICES | {'array': arrays}).items()}
    choices |= fixed
    if choices['sources'] == 'talkers':
        # Nobody states where talkers sat, and each needs some seconds.
        choices = choices | {'sound': 'bursts', 'seconds': 18, 'known': False} | fixed
    return draw(seed, rate, **choices)
