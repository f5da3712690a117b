"""Steering vectors for plane waves and for vector sensors."""

import sys
from collections.abc import Callable
from typing import Any

import acoular as ac

import numpy as np
from traits.api import Enum, Property, cached_property

from ..._support.private_api import CHANNEL_CHECK, GRID_POINTS, STEERING_REFERENCE
from ...core.arrays import Array
from ...core.model.directions import normalised
from ...core.model.manifold import Response, Sensors
from ..beamformers.compatibility import calling_beamformer, vet
from ..caching.digests import content_digest
from .grids import DirectionGrid
from .propagation import mach_vector, plane_response, spherical_response, wave_vectors
from .sensors import sensors_of

# The arrays themselves are listed because Acoular's digests miss changes in the middle of long ones.
MODEL_TRAITS = [
    'env.digest',
    'grid.digest',
    f'grid.{GRID_POINTS}?',
    'mics.digest',
    'mics.pos_total',
    STEERING_REFERENCE,
]


class ModelSteeringVector(ac.SteeringVector):
    """What our steering vectors share: a response that is valid off the grid too."""

    #: Whether the grid holds directions. (read-only)
    far_field = Property()

    #: Path lengths to the channels in metres, (points, channels). For plane waves they count from a wavefront just
    #: outside the array, which is what `acoular.BeamformerTime` needs. (read-only)
    rm = Property()

    #: Path lengths to the reference in metres, (points). (read-only)
    r0 = Property()

    #: A unique identifier for the steering vector, based on its content. (read-only)
    digest = Property(depends_on=['steer_type', *MODEL_TRAITS])

    #: The same without `steer_type`, for inverse methods. (read-only)
    inv_digest = Property(depends_on=MODEL_TRAITS)

    _sensors = Property(depends_on=MODEL_TRAITS)
    _points = Property(depends_on=MODEL_TRAITS)
    _response = Property(depends_on=MODEL_TRAITS)
    _steer_funcs_time = Property()

    def __getattribute__(self, name: str) -> Any:
        # Some of Acoular's beamformers never call a method of their steering vector, but all read its geometry.
        if name == 'mics' and (beamformer := calling_beamformer(sys._getframe(1), CHANNEL_CHECK, 'result')):
            vet(beamformer, self._sensors, self.far_field, self._has_body())
        return super().__getattribute__(name)

    def transfer(self, f: float, ind: Any = None) -> Array:
        """Return the transfer functions from the grid to the channels.

        Parameters
        ----------
        f
            The frequency in Hz.
        ind
            Indices of grid points. By default all.

        Returns
        -------
        numpy.ndarray
            (points, channels), complex: what each channel reads for a source of unit pressure.
        """
        points = self._points if ind is None else self._points[:, ind].reshape(3, -1)
        return self._response(np.array([f], dtype=float), points)[0]

    def _has_body(self) -> bool:
        """Whether the response holds scattering, of which `rm` and `r0` know nothing."""
        return False

    def _get_far_field(self) -> bool:
        return isinstance(self.grid, DirectionGrid)

    @cached_property
    def _get_digest(self) -> str:
        return content_digest(self, self.steer_type)

    @cached_property
    def _get_inv_digest(self) -> str:
        return content_digest(self)

    @cached_property
    def _get__sensors(self) -> Sensors:
        return sensors_of(self.mics, self.env.c)

    @cached_property
    def _get__points(self) -> Array:
        if self.grid is None:
            raise ValueError(f'{type(self).__name__} has no grid. Pass grid=DirectionGrid(...).')
        points = np.array(self.grid.pos, dtype=float)
        return normalised(points) if self.far_field else points

    @cached_property
    def _get__response(self) -> Response:
        if self.far_field:
            return plane_response(self._sensors, self.env)
        if mach_vector(self.env) is None:
            # Ray tracing covers the first points it is asked for, so these must be the whole grid.
            _ = self.rm, self.r0
        return spherical_response(self._sensors, self.env, self.ref)

    def _get_rm(self) -> Array:
        if not self.far_field:
            return self.env.apparent_r(self._points, self._sensors.positions).reshape(-1, self._sensors.count)
        return self.r0[:, None] - self._leads()

    def _get_r0(self) -> Array:
        if self.far_field:
            return np.full(self.grid.size, self._leads().max() + 1e-3)
        if np.isscalar(self.ref):
            return np.full(self.grid.size, self.ref)
        return self.env.apparent_r(self._points, self.ref[:, None])

    def _leads(self) -> Array:
        return wave_vectors(self.env, self._points).T @ self._sensors.positions

    def _get__steer_funcs_time(self) -> dict[str, Callable[[Array, Array, Array], None]]:
        def fill_weights(rm: Array, r0: Array, weights: Array) -> None:
            # At 0 Hz a steering vector is its weights without the delays.
            weights[:] = self.steer_vector(0.0).real

        return {self.steer_type: fill_weights}


class PlaneWaveSteeringVector(ModelSteeringVector):
    """Plane waves at an array of microphones, with zero phase at the origin.

    The grid is a `DirectionGrid`, or any grid whose points are taken as directions from the origin. The medium may be
    at rest or in uniform flow. All four values of `steer_type` give the same result, and `ref` has no effect.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> pair = ac.MicGeom(pos_total=[[0, 0.1], [0, 0], [0, 0]])
    >>> steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=[0.0]), mics=pair)
    >>> np.angle(steer.transfer(343), deg=True).round() + 0  # the second microphone is 0.1 wavelengths nearer
    array([[ 0., 36.]])
    """

    def _get_far_field(self) -> bool:
        return True

    @cached_property
    def _get__sensors(self) -> Sensors:
        sensors = sensors_of(self.mics, self.env.c)
        if sensors.has_velocity or (sensors.pressure != 1).any():
            raise ValueError('PlaneWaveSteeringVector is for microphones. Use AVSSteeringVector for vector sensors.')
        return sensors


class AVSSteeringVector(ModelSteeringVector):
    """Plane waves on a `DirectionGrid`, and spherical waves with the near-field velocity term on a grid of points.

    The geometry is a `VectorSensorGeom`, which also holds the unit and the sign of velocity, or a plain `MicGeom`. At
    the distance r from a point, velocity has the factor 1 + 1/(jkr). Plane waves take still air or a uniform flow.
    Points take any environment, but a flow raises a warning, since velocity is taken along the straight line from the
    source.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> probe = sc.VectorSensorGeom(sensor_pos=[0, 0, 0], components='pxy')
    >>> steer = sc.AVSSteeringVector(grid=sc.DirectionGrid(azimuth=[60.0]), mics=probe)
    >>> steer.transfer(1000).real.round(2)  # 1, cos 60°, sin 60°
    array([[1.  , 0.5 , 0.87]])
    """

    #: 'true level' or 'true location'. Acoular's 'classic' and 'inverse' divide by each channel's response, which is
    #: zero across a velocity axis.
    steer_type = Enum('true level', 'true location')

    def steer_vector(self, f: float, ind: Any = None) -> Array:
        """Return the beamformer's weights. They give the same map whatever the unit of velocity.

        Parameters
        ----------
        f
            The frequency in Hz.
        ind
            Indices of grid points. By default all.

        Returns
        -------
        numpy.ndarray
            (points, channels), complex.
        """
        sensitivity = self._sensors.sensitivity
        return self._weights(self.transfer(f, ind) / sensitivity) / sensitivity

    def _weights(self, transfer: Array) -> Array:
        """Return the weights for transfer functions in pressure units; zero where the array is deaf."""
        norms = np.linalg.norm(transfer, axis=1, keepdims=True)
        scale = norms**2 if self.steer_type == 'true level' else norms * np.sqrt(self._nominal_power())
        return transfer / np.where(norms > 1e-9, scale, np.inf)

    def _nominal_power(self) -> int:
        """Return the summed power of a unit plane wave: 1 for each pressure channel and each set of velocity axes."""
        sensors = self._sensors
        velocity = sensors.pressure == 0
        return int((~velocity).sum()) + np.unique(sensors.positions[:, velocity], axis=1).shape[1]
