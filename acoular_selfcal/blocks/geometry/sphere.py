"""The steering vector of microphones on a hard sphere."""

from contextlib import suppress
from functools import partial

import numpy as np
from traits.api import Property, cached_property

from ...core.arrays import Array
from ...core.model.manifold import Response, Sensors
from ...core.model.sphere import Sphere, sphere_through
from ..messages import warn_user
from ..recordings import geometry_numbering
from .propagation import check_reference, mach_vector
from .sensors import sensors_of
from .steering import MODEL_TRAITS, ModelSteeringVector


class RigidSphereSteeringVector(ModelSteeringVector):
    """Microphones on a hard sphere in still air, whose centre and radius follow from their positions.

    The transfer functions are the pressures on the sphere, for sources that would give unit pressure without it. So
    maps show levels of the free field.

    Parameters
    ----------
    grid : acoular.Grid
        A `DirectionGrid` for plane waves, with zero phase at the origin. Any other grid holds monopoles. One of its
        points that is within 1.1 radii of the centre stands for the point at that distance in the same direction.
    mics : acoular.MicGeom
        Four or more microphones, each within 5 % of the radius from the surface. They may cover a part of it only. A
        ring is taken as the equator. Masked channels help to fix the sphere, if they lie on it too.
    env : acoular.Environment, optional
        Gives the speed of sound. A flow is refused.
    ref : array of shape (3,) or float, optional
        On a grid of points: where, or at what distance from a source, its level is given. By default the origin.
    steer_type : str, optional
        As in `acoular.SteeringVector`.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = ac.MicGeom(pos_total=0.05 * np.hstack([np.eye(3), -np.eye(3)]))
    >>> steer = sc.RigidSphereSteeringVector(grid=sc.DirectionGrid(azimuth=[0.0]), mics=mics)
    >>> round(steer.radius, 3)
    0.05
    >>> np.abs(steer.transfer(4000.0)[0, [0, 1, 3]]).round(1)  # facing the source, beside it, behind it
    array([1.8, 1.3, 1.2])
    """

    #: The sphere's centre in metres, (3). (read-only)
    center = Property()

    #: Its radius in metres. (read-only)
    radius = Property()

    _sphere = Property(depends_on=MODEL_TRAITS)

    def _get_center(self) -> Array:
        return self._sphere.centre[:, 0].copy()

    def _get_radius(self) -> float:
        return float(self._sphere.radius)

    def _has_body(self) -> bool:
        return True

    @cached_property
    def _get__sensors(self) -> Sensors:
        sensors = sensors_of(self.mics, self.env.c)
        if sensors.has_velocity or (sensors.pressure != 1).any():
            raise ValueError(
                'A rigid sphere carries microphones, not vector sensors. Use AVSSteeringVector, or leave out --sphere.'
            )
        return sensors

    @cached_property
    def _get__sphere(self) -> Sphere:
        valid, listed = self._sensors.positions, np.asarray(self.mics.pos_total, dtype=float)
        listed = np.unique(listed[:, np.isfinite(listed).all(axis=0)], axis=1)
        # Masked capsules help to fix the sphere. But one masked place may be a dummy's, and fits any ring.
        for positions in (valid, listed) if listed.shape[1] <= valid.shape[1] + 1 else (listed, valid):
            with suppress(ValueError):
                return sphere_through(positions)
        return sphere_through(valid, geometry_numbering(self.mics).numbers)

    @cached_property
    def _get__response(self) -> Response:
        if (mach := mach_vector(self.env)) is None or mach.any():
            raise ValueError(
                'The model of a rigid sphere holds in still air only. Use acoular.Environment, or --mach 0, if the '
                'flow does not matter at the sphere.'
            )
        sphere, positions = self._sphere, self._sensors.positions
        if self.far_field:
            return partial(sphere.plane_waves, positions, self.env.c)
        check_reference(self.ref)
        self._check_grid()
        return partial(sphere.monopoles, positions, self.env.c, np.array(self.ref, dtype=float))

    def _check_grid(self) -> None:
        inside = self._sphere.distances(self._points) < self.radius
        if inside.all():
            raise ValueError('The whole grid lies inside the sphere. Give it the places of the sources, in metres.')
        if inside.any():
            warn_user(
                f'{inside.sum()} of the {inside.size} grid points lie inside the sphere. Maps show there what they '
                'would just outside it. Leave those points out of any sector that you integrate.'
            )
