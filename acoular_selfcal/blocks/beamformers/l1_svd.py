"""The ℓ1-SVD beamformer."""

from acoular.fbeamform import BEAMFORMER_BASE_DIGEST_DEPENDENCIES

import numpy as np
from traits.api import Enum, Property, Range, Union, cached_property

from ..._support.private_api import bin_frequencies, digest_of_dependencies
from ...core.arrays import Array
from ...core.paper.bins import BinFailedError
from ...core.paper.l1_svd import l1_svd
from ...core.screening.averages import estimate_averages
from ..messages import warn_user
from ..recordings import averages_of
from .peaks import PeakBeamformer


class BeamformerL1SVD(PeakBeamformer):
    """The sparsest map that explains the leading singular vectors of the snapshots, up to their noise.

    Sources may be correlated, and one snapshot is enough. As in a deconvolved map, a source's level is the sum of the
    points around it, in Pa²; the penalty makes it read a little low. `steer_type` has no effect.

    It takes errors of the channels for further sources, so calibrate first, or raise `noise_power` to cover them.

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
    >>> peaks = sc.BeamformerL1SVD(freq_data=spectra, steer=steer, n=1).peaks(2000)
    >>> print(f'{peaks.azimuth[0]:.0f}°')
    70°
    """

    #: The number of singular vectors to keep: the number of sources. None finds it from the data.
    n = Union(None, Range(low=1))

    #: The noise power of one channel, in the CSM's units, which sets λ. None estimates it.
    noise_power = Union(None, Range(0.0, np.inf, 0.0, exclude_high=True))

    #: λ itself, for a CSM scaled to a mean autopower of 1. None makes the residual as large as the noise.
    regularization = Union(None, Range(0.0, np.inf, 1.0, exclude_low=True, exclude_high=True))

    #: The method needs the diagonal.
    r_diag = Enum(False)

    #: A unique identifier for the beamformer, based on its properties. (read-only)
    digest = Property(depends_on=[*BEAMFORMER_BASE_DIGEST_DEPENDENCIES, 'n', 'noise_power', 'regularization'])

    @cached_property
    def _get_digest(self) -> str:
        return digest_of_dependencies(self)

    def _map(self, index: int) -> Array:
        csm, steering = self._csm(index), self._steering(index, self._manifold.grid).T
        if self.n is not None and self.n >= len(csm):
            raise ValueError(f'ℓ1-SVD finds from 1 to {len(csm) - 1} sources with this array, but n is {self.n}.')
        rank = int(np.linalg.matrix_rank(csm, rtol=1e-6, hermitian=True))
        averages = averages_of(self.freq_data) or (
            rank if rank < len(csm) else estimate_averages(csm[None], np.arange(1))
        )
        try:
            return l1_svd(csm, steering, averages, self.n, self.noise_power, self.regularization)
        except BinFailedError as error:
            frequency = bin_frequencies(self)[index]
            warn_user(f'The ℓ1-SVD map at {frequency:g} Hz is empty: {error}. Try a larger regularization.')
            return np.zeros(steering.shape[1])
