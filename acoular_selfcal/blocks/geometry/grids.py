"""A grid of directions, and a sector of it."""

import acoular as ac
from acoular.grids import SingleSector

import numpy as np
from traits.api import Float, Property, cached_property

from ...core.arrays import Array
from ...core.limits import check_grid
from ...core.model.directions import angles_of, unit_vectors
from ..caching.digests import content_digest
from ..trait_types import Numbers

_BORDER_DEGREES = 1e-9


class DirectionGrid(ac.Grid):
    """Directions of distant sources: every azimuth at every elevation.

    `pos` holds unit vectors that point at the source. A map has the shape (azimuths,) if `elevation` is a number, and
    (azimuths, elevations) if it is an array.

    A beamformer's `integrate` takes an `AngularSector`, ``[az_min, az_max]`` or ``[az_min, el_min, az_max, el_max]``.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> grid = sc.DirectionGrid(azimuth=[0, 90, 180], elevation=[0, 30])
    >>> grid.shape, grid.pos.shape
    ((3, 2), (3, 6))
    """

    #: In degrees, from +x towards +y. By default the full circle in steps of 1°.
    azimuth = Numbers(dtype=float, value=np.arange(360.0))

    #: In degrees, from the x-y plane towards +z.
    elevation = Numbers(dtype=float, value=np.array(0.0))

    #: The least and greatest azimuth and elevation, for Matplotlib's ``imshow(map.T, origin='lower')``. (read-only)
    extent = Property()

    #: A unique identifier for the grid, based on its content. (read-only)
    digest = Property(depends_on=['azimuth', 'elevation'])

    @cached_property
    def _get_digest(self) -> str:
        return content_digest(self)

    def _get_shape(self) -> tuple[int, ...]:
        for name, angles in (('azimuth', self.azimuth), ('elevation', self.elevation)):
            if angles.ndim > 1 or not angles.size or not np.isfinite(angles).all():
                raise ValueError(
                    f'The {name} of a DirectionGrid must be a number or a row of finite angles in degrees.'
                )
        if np.abs(self.elevation).max() > 90 + _BORDER_DEGREES:
            raise ValueError('The elevation of a DirectionGrid counts from the x-y plane, from -90° to 90°.')
        return (self.azimuth.size, *self.elevation.shape)

    def _get_size(self) -> int:
        return int(np.prod(self.shape))

    def _get_pos(self) -> Array:
        check_grid(self.size)
        return unit_vectors(self.azimuth.reshape(-1, 1), self.elevation.reshape(1, -1)).reshape(3, -1)

    def _get_extent(self) -> tuple[float, ...]:
        return tuple(float(limit(angles)) for angles in (self.azimuth, self.elevation) for limit in (np.min, np.max))

    def indices(self, *limits: float) -> tuple[Array, ...]:
        """Return where a sector lies in a map.

        Parameters
        ----------
        *limits
            ``az_min, az_max`` or ``az_min, el_min, az_max, el_max``, in degrees.

        Returns
        -------
        tuple of numpy.ndarray
            One array of indices for each axis of the map.
        """
        names = {
            2: ('azimuth_min', 'azimuth_max'),
            4: ('azimuth_min', 'elevation_min', 'azimuth_max', 'elevation_max'),
        }.get(len(limits))
        if names is None:
            raise ValueError('A sector of a DirectionGrid is (az_min, az_max) or (az_min, el_min, az_max, el_max).')
        return self.subdomain(AngularSector(**dict(zip(names, map(float, limits), strict=True))))


class LooseDirections(DirectionGrid):
    """Directions in any arrangement."""

    #: Unit vectors, (3, D).
    vectors = Numbers(dtype=float)

    digest = Property(depends_on=['vectors'])

    @cached_property
    def _get_digest(self) -> str:
        return content_digest(self)

    def _get_shape(self) -> tuple[int, ...]:
        return self.vectors.shape[1:]

    def _get_pos(self) -> Array:
        return self.vectors


class AngularSector(SingleSector):
    """The directions, seen from the origin, between two azimuths and two elevations.

    It runs from `azimuth_min` towards greater angles, so 350° to 10° is 20° wide. If it holds no grid point, the one
    nearest to its centre stands in, unless `default_nearest` is False.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> grid = sc.DirectionGrid(azimuth=[0, 90, 355])
    >>> sc.AngularSector(azimuth_min=350, azimuth_max=10).contains(grid.pos)
    array([ True, False,  True])
    """

    #: Where it begins, in degrees from +x towards +y.
    azimuth_min = Float(0.0)

    #: Where it ends, in degrees.
    azimuth_max = Float(360.0)

    #: Its lower edge, in degrees from the x-y plane towards +z.
    elevation_min = Float(-90.0)

    #: Its upper edge, in degrees.
    elevation_max = Float(90.0)

    #: How close to the border counts as on it, in degrees.
    abs_tol = Float(_BORDER_DEGREES)

    def contains(self, pos: Array) -> Array:
        """Tell which points lie in the sector.

        Parameters
        ----------
        pos
            Directions or positions, (3, N).

        Returns
        -------
        numpy.ndarray
            (N), True for a point inside.
        """
        if self.elevation_min > self.elevation_max:
            raise ValueError('The elevation_min of an AngularSector lies above its elevation_max. Swap them.')
        azimuth, elevation = angles_of(pos)
        margin = self.abs_tol if self.include_border else -self.abs_tol
        span = self.azimuth_max - self.azimuth_min
        width = 360.0 if span >= 360 else span % 360
        centre = self.azimuth_min + width / 2
        off_centre = np.abs((azimuth - centre + 180) % 360 - 180)
        inside = (off_centre <= width / 2 + margin) | (width == 360)
        inside &= (elevation >= self.elevation_min - margin) & (elevation <= self.elevation_max + margin)
        if self.default_nearest and not inside.any():
            middle = unit_vectors(centre, (self.elevation_min + self.elevation_max) / 2)
            inside[np.argmax(middle @ unit_vectors(azimuth, elevation))] = True
        return inside
