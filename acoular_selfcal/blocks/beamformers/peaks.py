"""The base of beamformers that give their peaks off the grid."""

from collections.abc import Iterable

import acoular as ac

import numpy as np
from traits.api import Bool, Property, cached_property

from ..._support.private_api import bin_frequencies, store_map
from ...core.arrays import Array
from ...core.beamforming.peaks import Chart, Peaks, Spectrum, find_peaks
from ...core.model.manifold import Manifold
from ...core.screening.csm import check_hermitian
from ..geometry.grids import DirectionGrid, LooseDirections
from ..geometry.manifold import manifold_of
from ..recordings import checked_frequencies


class PeakBeamformer(ac.BeamformerBase):
    """A beamformer with `peaks`. A subclass defines `_spectrum`, or `_map` if it has values on the grid only."""

    #: Remove the diagonal of the CSM.
    r_diag = Bool(False)

    _manifold = Property(depends_on=['steer.digest'])
    _chart = Property(depends_on=['steer.digest'])

    def peaks(self, f: float, num_sources: int = 1, num: int = 0) -> Peaks:
        """Return the strongest peaks, refined between the grid's points. There are fewer if the map has fewer.

        Parameters
        ----------
        f
            The frequency in Hz.
        num_sources
            How many peaks to return.
        num
            0 for the bin nearest to `f`, 1 for the octave around it, 3 for the third octave, and so on.

        Returns
        -------
        Peaks
            N peaks within the grid's range, the strongest first. `azimuth` and `elevation` (N) are in degrees, seen
            from the origin. `pos` (3, N) holds unit directions, or positions in metres. `values` (N) are the map's.
        """
        if num_sources < 1:
            raise ValueError(f'num_sources must be at least 1, not {num_sources}.')
        result = self.result
        bins = _band(checked_frequencies(self.freq_data), f, num)
        locator = _summed(self._locator(index) for index in bins)
        level = _summed(self._spectrum(index) for index in bins)
        values = locator(self._manifold.grid) if locator else sum(np.asarray(result[index]) for index in bins)
        return find_peaks(self._chart, np.asarray(values), num_sources, locator, level)

    def _spectrum(self, index: int) -> Spectrum | None:
        """Return the map of a bin as a function of any points."""
        return None

    def _locator(self, index: int) -> Spectrum | None:
        """Return a function that peaks exactly at a lone source, which a map of true levels need not."""
        return self._spectrum(index)

    def _map(self, index: int) -> Array:
        """Return the map (D) of a bin."""
        spectrum = self._spectrum(index)
        if spectrum is None:
            raise NotImplementedError(f'{type(self).__name__} must define _spectrum or _map.')
        return spectrum(self._manifold.grid)

    def _csm(self, index: int) -> Array:
        """Return the CSM of a bin, with every channel in pressure units."""
        csm = np.array(self.freq_data.csm[index], dtype=complex)
        check_hermitian(csm[None], bin_frequencies(self)[[index]])
        sensitivity = self._manifold.sensors.sensitivity
        return csm / np.outer(sensitivity, sensitivity)

    def _steering(self, index: int, points: Array) -> Array:
        """Return the transfer functions (N, Q) of a bin, in the same units."""
        manifold = self._manifold
        return manifold.steering(bin_frequencies(self)[[index]], points)[0] / manifold.sensors.sensitivity

    def _calc(self, ind: Iterable[int]) -> None:
        for index in ind:
            store_map(self, index, self._map(index))

    @cached_property
    def _get__manifold(self) -> Manifold:
        return manifold_of(self.steer)

    @cached_property
    def _get__chart(self) -> Chart:
        grid, manifold = self.steer.grid, self._manifold
        if isinstance(grid, DirectionGrid) and not isinstance(grid, LooseDirections):
            return Chart.of_angles(grid.azimuth, grid.elevation)
        return Chart.of_directions(manifold.grid) if manifold.far_field else Chart.of_points(manifold.grid, grid.shape)


def _band(frequencies: Array, centre: float, fraction: int) -> list[int]:
    if fraction:
        half_width = 2 ** (0.5 / fraction)
        bins = np.flatnonzero((frequencies >= centre / half_width) & (frequencies < centre * half_width))
    else:
        slack = max(np.diff(np.sort(frequencies)).max(initial=0), 0.01 * centre)
        distances = np.abs(frequencies - centre)
        bins = np.flatnonzero((distances == distances.min()) & (distances <= slack))[:1]
    if not bins.size:
        raise ValueError(
            f'There is no bin at {centre:g} Hz. The spectra run from {frequencies.min():g} to {frequencies.max():g} Hz.'
        )
    return bins.tolist()


def _summed(spectra: Iterable[Spectrum | None]) -> Spectrum | None:
    parts = [spectrum for spectrum in spectra if spectrum]
    return (lambda points: np.sum([part(points) for part in parts], axis=0)) if parts else None
