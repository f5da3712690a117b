"""Beamformers that are right for vector sensors and microphones alike."""

import acoular as ac
from acoular.fbeamform import BEAMFORMER_BASE_DIGEST_DEPENDENCIES

import numpy as np
from traits.api import Enum, Int, Property, Range, cached_property

from ..._support.private_api import bin_frequencies, digest_of_dependencies, steering_formula
from ...core.arrays import Array, ratio
from ...core.beamforming import spatial_spectra as beamforming
from ...core.beamforming.peaks import Spectrum
from ...core.beamforming.smoothing import VirtualArray, virtual_array
from ..geometry.manifold import has_own_transfer
from ..geometry.propagation import plane_response
from ..geometry.steering import AVSSteeringVector
from ..messages import warn_user
from ..recordings import averages_of
from .peaks import PeakBeamformer


class BeamformerAVS(PeakBeamformer):
    """Delay-and-sum that reads a source's true level from every direction, also with a single vector sensor.

    It takes `freq_data` and `steer` as `acoular.BeamformerBase` does, for vector sensors or microphones. Maps are
    squared pressures in Pa², in the shape of the grid. With `r_diag`, the loss of level is made up for each direction.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = sc.VectorSensorGeom(sensor_pos=np.outer([0.05, 0, 0], range(3)), components='pxy')
    >>> steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 2)), mics=mics)
    >>> wave = steer.transfer(2000, [35])  # 1 Pa from 70°
    >>> csm = wave.T @ wave.conj() + 0.01 * np.eye(9)
    >>> spectra = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([2000.0]))
    >>> peaks = sc.BeamformerAVS(freq_data=spectra, steer=steer).peaks(2000)
    >>> print(f'{peaks.azimuth[0]:.0f}°, {peaks.values[0]:.1f} Pa²')
    70°, 1.0 Pa²
    """

    def _spectrum(self, index: int) -> Spectrum:
        csm, loss = self._csm(index), self.r_diag_norm or None

        def output(points: Array) -> Array:
            steering = self._steering(index, points)
            weights = self._weights(steering)
            if self.r_diag:
                return beamforming.delay_and_sum_without_diagonal(csm, weights, steering, loss)
            return beamforming.delay_and_sum(csm, weights)

        return output

    def _locator(self, index: int) -> Spectrum:
        csm = self._csm(index)
        if self.r_diag:
            np.fill_diagonal(csm, 0)

        def match(points: Array) -> Array:
            # The CSM's projection on each point's normalised model, with or without the diagonal.
            steering = self._steering(index, points)
            energy = beamforming.squared_norms(steering) ** 2 - self.r_diag * (np.abs(steering) ** 4).sum(axis=1)
            return ratio(beamforming.delay_and_sum(csm, steering), np.sqrt(energy.clip(min=0)))

        return match

    def _weights(self, steering: Array) -> Array:
        if isinstance(self.steer, AVSSteeringVector):
            return self.steer._weights(steering)
        return steering_formula(self.steer)(steering)


class BeamformerAVSCapon(PeakBeamformer, ac.BeamformerCapon):
    """Capon's minimum-variance beamformer, with true levels in Pa², for vector sensors or microphones.

    With L averages of Q channels it reads low by (L - Q + 1) / L. That is corrected where `freq_data` comes from time
    data and `loading` is 0. `steer_type` has no effect.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = sc.VectorSensorGeom(sensor_pos=np.outer([0.05, 0, 0], range(3)), components='pxy')
    >>> steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 2)), mics=mics)
    >>> wave = steer.transfer(2000, [35])  # 1 Pa from 70°
    >>> csm = wave.T @ wave.conj() + 0.01 * np.eye(9)
    >>> spectra = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([2000.0]))
    >>> peaks = sc.BeamformerAVSCapon(freq_data=spectra, steer=steer).peaks(2000)
    >>> print(f'{peaks.azimuth[0]:.0f}°, {peaks.values[0]:.1f} Pa²')
    70°, 1.0 Pa²
    """

    #: Added to the diagonal, as a share of the mean autopower. About 0.01 makes the map tolerate errors of the model.
    loading = Range(0.0, value=0.0)

    #: The method needs the diagonal.
    r_diag = Enum(False)

    #: A unique identifier for the beamformer, based on its properties. (read-only)
    digest = Property(depends_on=[*BEAMFORMER_BASE_DIGEST_DEPENDENCIES, 'loading'])

    @cached_property
    def _get_digest(self) -> str:
        return digest_of_dependencies(self)

    def _spectrum(self, index: int) -> Spectrum:
        whitening, bias = beamforming.whitener(self._csm(index), self.loading), self._bias()
        return lambda points: beamforming.capon(whitening, self._steering(index, points)) / bias

    def _locator(self, index: int) -> Spectrum:
        whitening = beamforming.whitener(self._csm(index), self.loading)

        def normalised_power(points: Array) -> Array:
            steering = self._steering(index, points)
            return beamforming.capon(whitening, steering) * beamforming.squared_norms(steering)

        return normalised_power

    def _bias(self) -> float:
        averages, channels = averages_of(self.freq_data), self._manifold.sensors.count
        if averages is None or self.loading:
            return 1.0
        if averages < channels:
            warn_user(
                f"Capon's levels are far too low with {averages:.0f} averages for {channels} channels. "
                'Record for longer, use a smaller block_size, or set loading.'
            )
            return 1.0
        return (averages - channels + 1) / averages


class BeamformerAVSMusic(PeakBeamformer, ac.BeamformerMusic):
    """Textbook MUSIC for vector sensors or microphones.

    The map is ``|a|² / |Eᴴ a|²`` for the steering vector a and the noise subspace E. Its values have no unit, and are
    no levels.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = sc.VectorSensorGeom(sensor_pos=np.outer([0.05, 0, 0], range(3)), components='pxy')
    >>> steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 2)), mics=mics)
    >>> wave = steer.transfer(2000, [35])  # 1 Pa from 70°
    >>> csm = wave.T @ wave.conj() + 0.01 * np.eye(9)
    >>> spectra = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([2000.0]))
    >>> peaks = sc.BeamformerAVSMusic(freq_data=spectra, steer=steer, n=1).peaks(2000)
    >>> print(f'{peaks.azimuth[0]:.0f}°')
    70°
    """

    #: The number of sources.
    n = Int(1)

    #: The method needs the diagonal.
    r_diag = Enum(False)

    #: A unique identifier for the beamformer, based on its properties. (read-only)
    digest = Property(depends_on=[*BEAMFORMER_BASE_DIGEST_DEPENDENCIES, 'n'])

    @cached_property
    def _get_digest(self) -> str:
        return digest_of_dependencies(self)

    def _spectrum(self, index: int) -> Spectrum:
        csm = self._csm(index)
        if not 0 < self.n < len(csm):
            raise ValueError(f'MUSIC finds from 1 to {len(csm) - 1} sources with this array, but n is {self.n}.')
        noise, has_signal = beamforming.noise_subspace(csm, self.n), csm.any()
        return lambda points: has_signal * beamforming.music(noise, self._steering(index, points))


class BeamformerCoarrayMusic(BeamformerAVSMusic):
    """MUSIC after spatial smoothing on the difference co-array, which finds more sources than there are sensors.

    It needs distant, uncorrelated sources, and sensors on a line at multiples of one spacing. They may be turned
    differently, masked, or mixed with microphones. With the lags 0 to K and C channels for each sensor, `n` may be up
    to (K + 1) C - 1: nine for six microphones at 0, 1, 2, 3, 6 and 9 spacings. The map's values are no levels.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = sc.VectorSensorGeom(sensor_pos=np.outer([0.05, 0, 0], range(3)), components='pxy')
    >>> steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 2)), mics=mics)
    >>> wave = steer.transfer(2000, [35])  # 1 Pa from 70°
    >>> csm = wave.T @ wave.conj() + 0.01 * np.eye(9)
    >>> spectra = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([2000.0]))
    >>> peaks = sc.BeamformerCoarrayMusic(freq_data=spectra, steer=steer, n=1).peaks(2000)
    >>> print(f'{peaks.azimuth[0]:.0f}°')
    70°
    """

    _virtual = Property(depends_on=['steer.digest'])

    @cached_property
    def _get__virtual(self) -> VirtualArray:
        if not self._manifold.far_field or has_own_transfer(self.steer):
            raise ValueError(
                'BeamformerCoarrayMusic needs plain plane waves. '
                'Use PlaneWaveSteeringVector or AVSSteeringVector on a DirectionGrid.'
            )
        return virtual_array(self._manifold.sensors)

    def _csm(self, index: int) -> Array:
        return self._virtual.csm(super()._csm(index))

    def _steering(self, index: int, points: Array) -> Array:
        return plane_response(self._virtual.sensors, self.steer.env)(bin_frequencies(self)[[index]], points)[0]
