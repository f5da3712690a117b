"""Blocks for rehearsing a measurement: a source heard by vector sensors, and known errors of the channels."""

from collections.abc import Iterator

import acoular as ac

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from traits.api import Delegate, Instance, Union

from ..core.arrays import Array
from ..core.filtering import in_blocks, taps_needed
from ..core.interpolation import interpolate_gains
from ..core.model.directions import unit_vectors
from ..core.model.manifold import Sensors
from .caching.memo import ContentDigest
from .geometry.propagation import plane_response, spherical_response
from .geometry.sensors import sensors_of
from .recordings import check_samples
from .samples import ChannelFilters
from .trait_types import Numbers

_FREQUENCIES_AT_ONCE = 2**12


class VectorSensorSource(ContentDigest, ac.SamplesGenerator):
    """A monopole at `loc`, or a plane wave from `direction`, as vector sensors or microphones record it.

    Delays are exact, and the signal repeats before its start, like that of Acoular's `PointSource`. The whole recording
    is computed at once. Add several sources and noise with `acoular.SourceMixer`.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> signal = ac.WNoiseGenerator(sample_freq=8000, num_samples=1000)
    >>> probe = sc.VectorSensorGeom(sensor_pos=[0, 0, 0], components='pxy')
    >>> p, x, y = next(sc.VectorSensorSource(signal=signal, mics=probe, direction=60).result(1000)).T
    >>> np.allclose(x, 0.5 * p)  # cos 60°
    True
    """

    #: The sound pressure in Pa: 1 m from a monopole, or that of a plane wave at the origin.
    signal = Instance(ac.SignalGenerator)

    #: A `VectorSensorGeom`, or a plain `MicGeom`.
    mics = Instance(ac.MicGeom)

    #: The medium: its speed of sound, and any flow.
    env = Instance(ac.Environment, ())

    #: The position (x, y, z) of a monopole in metres.
    loc = Union(None, Numbers(dtype=float))

    #: Where a plane wave comes from: an azimuth, or (azimuth, elevation), in degrees.
    direction = Union(None, Numbers(dtype=float))

    #: The number of valid channels of `mics`.
    num_channels = Delegate('mics', 'num_mics')

    #: The length of `signal` in samples.
    num_samples = Delegate('signal')

    #: The rate of `signal` in Hz.
    sample_freq = Delegate('signal')

    def result(self, num: int = 128) -> Iterator[Array]:
        """Yield the simulated recording block by block.

        Parameters
        ----------
        num
            Samples in a block.

        Yields
        ------
        numpy.ndarray
            (`num`, channels): pressure in Pa, and velocity in the unit of `mics`. The last block may be shorter.
        """
        self._memo.watch()
        sensors = sensors_of(self.mics, self.env.c)
        if self.signal is None or self.num_samples < 1:
            raise ValueError('The source needs a signal with samples, such as acoular.WNoiseGenerator(...).')
        point = self._point(sensors)
        spectrum = fft.rfft(self.signal.signal())
        frequencies = fft.rfftfreq(self.num_samples, 1 / self.sample_freq)
        if self.loc is None:
            response = plane_response(sensors, self.env)
        else:
            response = spherical_response(sensors, self.env, 1.0)
            spectrum *= np.exp(-2j * np.pi * frequencies / self.env.c)
        spectra = np.empty((len(frequencies), sensors.count), dtype=complex)
        for first in range(0, len(frequencies), _FREQUENCIES_AT_ONCE):
            part = slice(first, first + _FREQUENCIES_AT_ONCE)
            spectra[part] = response(frequencies[part], point)[:, 0] * spectrum[part, None]
        return in_blocks([fft.irfft(spectra, self.num_samples, axis=0)], max(num, 1))

    def _point(self, sensors: Sensors) -> Array:
        if (self.loc is None) == (self.direction is None):
            raise ValueError('Set either loc for a monopole, or direction for a plane wave.')
        if self.loc is None:
            if self.direction.size not in (1, 2) or not np.isfinite(self.direction).all():
                raise ValueError('direction must be an azimuth, or (azimuth, elevation), in degrees.')
            return unit_vectors(*self.direction.ravel())[:, None]
        if self.loc.size != 3 or not np.isfinite(self.loc).all():
            raise ValueError('loc must be (x, y, z) in metres.')
        point = self.loc.reshape(3, 1)
        if (point == sensors.positions).all(axis=0).any():
            raise ValueError('The source lies on a sensor. Move loc away from it.')
        return point


class GainErrors(ChannelFilters):
    """Samples as channels with known errors would record them: recorded = gain × true.

    Use it to rehearse a calibration, and compare the result with `response`. It filters as `CalibratedSamples` does,
    and also enlarges the buffers of an `acoular.SampleSplitter`.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> true = ac.TimeSamples(data=np.ones((100, 2)), sample_freq=16000)
    >>> spoilt = sc.GainErrors(source=true, gains=[1, 0.5], delays=[0, 10e-6])
    >>> gain = spoilt.response([1000])[0, 1]
    >>> print(f'{20 * np.log10(abs(gain)):.1f} dB, {np.angle(gain, deg=True):.1f}°')
    -6.0 dB, -3.6°
    """

    #: The true samples.
    source = Instance(ac.SamplesGenerator)

    #: Complex gains: one for each channel, or a table (frequencies, channels). Zero is a dead channel.
    gains = Numbers(dtype=complex, value=np.array(1.0))

    #: The table's frequencies in Hz. Between them, level and phase are interpolated.
    frequencies = Union(None, Numbers(dtype=float))

    #: How late each channel is in addition, in seconds.
    delays = Numbers(dtype=float, value=np.array(0.0))

    def response(self, frequencies: ArrayLike) -> Array:
        """Return the true gains, to compare a calibration with.

        Parameters
        ----------
        frequencies
            (F), in Hz.

        Returns
        -------
        numpy.ndarray
            (F, channels), complex, with the delays included.
        """
        self._check()
        wanted, gains = np.array(frequencies, dtype=float, ndmin=1), self.gains
        if gains.ndim == 2:
            alive = np.where(gains == 0, np.finfo(float).tiny, gains)
            gains = interpolate_gains(self.frequencies, alive, np.zeros(self.num_channels), wanted)
        return gains * np.exp(-2j * np.pi * np.outer(wanted, np.broadcast_to(self.delays, self.num_channels)))

    def result(self, num: int = 128) -> Iterator[Array]:
        """Yield the spoilt samples block by block.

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
        self._check()
        table = self.frequencies if self.gains.ndim == 2 else np.zeros(1)
        return self._filtered(self.response, taps_needed(self.sample_freq, table, self.delays), num)

    def _check(self) -> None:
        check_samples(self.source)
        one_each = [(), (self.num_channels,)]
        table = [] if self.frequencies is None else [(*self.frequencies.shape, self.num_channels)]
        if self.gains.shape not in one_each + table or self.gains.ndim > 2 or self.delays.shape not in one_each:
            raise ValueError(
                f'gains {self.gains.shape} and delays {self.delays.shape} need one value for each of the '
                f'{self.num_channels} channels. With frequencies, gains may have a row for each of those.'
            )
        if not all(np.isfinite(each).all() for each in (self.gains, self.delays, self.frequencies) if each is not None):
            raise ValueError('gains, frequencies and delays must be finite.')
