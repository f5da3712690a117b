"""The estimators' base class, and the default estimator."""

from abc import abstractmethod
from hashlib import blake2b
from typing import Any

import numpy as np
from traits.api import ABCHasStrictTraits, Bool, Event, Float, Instance, Property, Union, observe

from ..core.problem import Estimate, Problem


class Estimator(ABCHasStrictTraits):
    """One calibration method. Its settings are its public traits, except the transient ones."""

    #: The method's name and settings, as plain values. (read-only)
    settings = Property()

    #: Identifies the method and its settings by content. (read-only)
    digest = Property(depends_on=['_changed'])

    _changed = Event()

    @abstractmethod
    def solve(self, problem: Problem) -> Estimate:
        """Estimate the gains. `SelfCalibratedSpectra` calls this.

        Parameters
        ----------
        problem
            The screened cross-spectra (F, Q, Q) of each take, and the array's model.

        Returns
        -------
        Estimate
            The complex gains (F, Q), and what else the method found.
        """

    @observe('*')
    def _announce_change(self, event: Any) -> None:
        if event.name in self._setting_names():
            self._changed = True

    def _setting_names(self) -> list[str]:
        names = self.trait_names(type='trait', transient=None)
        return sorted(name for name in names if not name.startswith('_'))

    def _get_settings(self) -> dict[str, Any]:
        return {'name': type(self).__name__, **{name: _plain(getattr(self, name)) for name in self._setting_names()}}

    def _get_digest(self) -> str:
        return '_' + blake2b(repr(self.settings).encode(), digest_size=16).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, Estimator):
        return value.settings
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return [value.real, value.imag] if isinstance(value, complex) else value


class CovarianceFit(Estimator):
    """The default estimator: a likelihood fit of sources, diffuse field, noise and gains over the whole band.

    It takes any array and any number of takes. It also refines the positions, the axes of vector sensors and the speed
    of sound, and withholds a correction that it doubts. A single vector sensor is fitted to the directions from which
    it hears one source at a time.

    Notes
    -----
    For arrays, `Calibration.diagnostics` holds 'excess_misfit', which is near 1 in a bin where the model holds, and
    'diffuse_power' in the unit of the CSM.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> estimator = sc.CovarianceFit(position_tolerance=0.001)  # the positions are known to about 1 mm
    >>> calibrated = sc.SelfCalibratedSpectra(estimator=estimator)
    >>> estimator.settings['position_tolerance']
    0.001
    """

    #: Smooth each channel's gain over frequency. If False, every bin keeps its own estimate, which suits only gains
    #: that really jump from bin to bin.
    pooling = Bool(True)

    #: Another estimator whose gains are the starting point. None starts from the data, and falls back on the convex
    #: programs where that fits an array of up to 32 channels badly.
    start = Instance(Estimator)  # type: ignore[type-abstract]

    #: Estimate from the direct sound alone, which needs samples. None does so where samples are at hand and reflections
    #: matter. True or False forces the choice.
    direct_sound = Union(None, Bool)

    #: The standard deviation of the stated microphone positions along each axis, in metres. None finds it from the
    #: data, and 0 holds the positions.
    position_tolerance = Union(None, Float)

    @observe('start:digest')
    def _announce_new_start(self, event: Any) -> None:
        self._changed = True

    def solve(self, problem: Problem) -> Estimate:
        """Estimate the gains of a screened problem. See `Estimator.solve`."""
        # Imported on first use, which keeps the package's own import short.
        from ..core.covariance_fit import fit_covariance
        from ..core.single_sensor import fit_single_sensor, is_single_sensor

        if self.position_tolerance is not None and not 0 <= self.position_tolerance < np.inf:
            raise ValueError(
                f'position_tolerance must be a length in metres, 0 or None, but is {self.position_tolerance}.'
            )
        start = self.start.solve if self.start else None
        if is_single_sensor(problem):
            return fit_single_sensor(problem, self.pooling, start, self.direct_sound)
        return fit_covariance(problem, self.pooling, start, self.direct_sound, self.position_tolerance)
