"""The paper's two convex estimators, and the three that it compares them with. Each solves every bin by itself."""

from typing import Any

import acoular as ac

import numpy as np
from traits.api import Bool, Enum, Instance, Int, Range, Union, observe

from ..core.paper.coarray import CoarraySettings, solve_coarray
from ..core.paper.element_space import ElementSpaceSettings, solve_element_space
from ..core.paper.paulraj_kailath import solve_paulraj_kailath
from ..core.paper.sparse_tls import solve_sparse_tls
from ..core.paper.weiss_friedlander import solve_weiss_friedlander
from ..core.problem import Estimate, Problem
from .caching.digests import content_digest
from .estimators import Estimator
from .recordings import Blocks, averages_samples, checked_frequencies


def _non_negative() -> Range:
    return Range(0.0, np.inf, 0.0, exclude_high=True)


class ConvexEstimator(Estimator):
    """What the two convex programs share."""

    #: The sensors' noise variance before the gains, in the CSM's units. None estimates it in each bin.
    noise_power = Union(None, _non_negative())

    #: What rules out corrections of zero. 'mean' fixes their mean, weighted by power, and rescales afterwards.
    #: 'reference' fixes the first reference channel, as in the paper; the others then come out too small.
    constraint = Enum('mean', 'reference')

    #: How many processes share the bins, through joblib or its Dask backend; -1 for all cores. It does not change the
    #: result.
    n_jobs = Int(1, transient=True)


class CoarraySDP(ConvexEstimator):
    """The lifted semidefinite program on the covariance. It needs uncorrelated sources, which may outnumber sensors.

    It solves each bin of one recording by itself, for up to 40 channels and 20,000 grid points.

    Notes
    -----
    `Calibration.diagnostics` holds its 'spectrum' (bins, grid points), the 'regularization' used, and the second
    eigenvalue of the lifted matrix over the first: 'tightness' of the first program, and 'final_tightness' of the last.
    0 is tight.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = ac.MicGeom(pos_total=np.outer([0.05, 0, 0], range(6)))
    >>> steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 5)), mics=mics)
    >>> gains = np.array([1, 1, 1.2, 0.9, 1.1, 0.8])
    >>> waves = gains * steer.transfer(3430, [12, 22])  # two sources, at 60° and 110°
    >>> csm = waves.T @ waves.conj() + 0.1 * np.diag(gains**2)
    >>> exact = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([3430.0]))
    >>> known = dict(reference_channels=[0, 1], num_snapshots=np.inf)
    >>> calibrated = sc.SelfCalibratedSpectra(freq_data=exact, steer=steer, estimator=sc.CoarraySDP(), **known)
    >>> abs(calibrated.calibration.gains[0]).round(2)
    array([1. , 1. , 1.2, 0.9, 1.1, 0.8])
    """

    #: λ, for a CSM scaled to a mean autopower of 1. None matches it to the sampling error of the noise.
    regularization = Union(None, _non_negative())

    #: β, the weight of the paper's trace term. It has little effect unless `constraint` is 'reference'.
    trace_weight = _non_negative()

    #: Penalise what lies outside the leading eigenvector, and solve again until the rank is one.
    tighten = Bool(True)

    def solve(self, problem: Problem) -> Estimate:
        """Estimate the gains of a screened problem. See `Estimator.solve`."""
        settings = CoarraySettings(
            self.noise_power, self.regularization, self.trace_weight, self.tighten, self.constraint
        )
        return solve_coarray(problem, settings, self.n_jobs)


class ElementSpace(ConvexEstimator):
    """The group-sparse program on the snapshots. It needs fewer sources than channels, which may be correlated.

    It solves each bin of one recording by itself, for up to 128 channels and 20,000 grid points. The snapshots enter
    only through their CSM, so an import serves as well as a recording.

    Notes
    -----
    `Calibration.diagnostics` holds its 'spectrum' (bins, grid points) and the 'regularization' used.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = ac.MicGeom(pos_total=np.outer([0.05, 0, 0], range(6)))
    >>> steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 5)), mics=mics)
    >>> gains = np.array([1, 1, 1.2, 0.9, 1.1, 0.8])
    >>> waves = gains * steer.transfer(3430, [12, 22])  # two sources, at 60° and 110°
    >>> csm = waves.T @ waves.conj() + 0.1 * np.diag(gains**2)
    >>> exact = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([3430.0]))
    >>> known = dict(reference_channels=[0, 1], num_snapshots=np.inf)
    >>> calibrated = sc.SelfCalibratedSpectra(freq_data=exact, steer=steer, estimator=sc.ElementSpace(), **known)
    >>> abs(calibrated.calibration.gains[0]).round(2)
    array([1. , 1. , 1.2, 0.9, 1.1, 0.8])
    """

    #: λ, for snapshots scaled to a mean power of 1 and by 1/√L. None makes the residual as large as the noise.
    regularization = Union(None, Range(0.0, np.inf, 1.0, exclude_low=True, exclude_high=True))

    #: 'svd' keeps one singular vector of the snapshots for each source, and 'none' keeps all snapshots.
    reduction = Enum('svd', 'none')

    #: How often the penalty is lowered on the directions in use. 0 gives the paper's plain norm, which favours
    #: corrections that taper the array.
    reweightings = Range(low=0, value=8)

    #: An `acoular.PowerSpectra` of the signals of the `known_sources`, one channel each, with the recording's length,
    #: rate, block size, window and overlap. Unless `num_sources` counts further sources, the gains then follow in
    #: closed form, even from one snapshot.
    waveforms = Instance(ac.PowerSpectra)

    @observe('waveforms:digest')
    def _announce_new_waveforms(self, event: Any) -> None:
        self._changed = True

    def _get_settings(self) -> dict[str, Any]:
        return {**super()._get_settings(), 'waveforms': self.waveforms and content_digest(self.waveforms)}

    def solve(self, problem: Problem) -> Estimate:
        """Estimate the gains of a screened problem. See `Estimator.solve`."""
        settings = ElementSpaceSettings(
            self.noise_power, self.regularization, self.reduction, self.constraint, int(self.reweightings)
        )
        return solve_element_space(problem, settings, self.n_jobs, self._waveform_blocks(problem))

    def _waveform_blocks(self, problem: Problem) -> Blocks | None:
        if self.waveforms is None:
            return None
        checked_frequencies(self.waveforms)
        if not averages_samples(self.waveforms):
            raise ValueError('A CSM holds no waveforms. Pass waveforms=acoular.PowerSpectra(source=...).')
        blocks, window = Blocks(self.waveforms), problem.takes[0].window
        same_rate = problem.sample_freq in (None, self.waveforms.sample_freq)
        if not same_rate or not (window is None or np.array_equal(window, blocks.window)):
            raise ValueError("The waveforms must have the recording's sample rate, block_size and window.")
        return blocks


class WeissFriedlander(Estimator):
    """MUSIC for the directions and a closed form for the gains, in turn, from gains of 1.

    It finds a local optimum, so it needs moderate errors, and fewer sources than channels. It solves each bin of one
    recording by itself.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = ac.MicGeom(pos_total=np.outer([0.05, 0, 0], range(6)))
    >>> steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 5)), mics=mics)
    >>> gains = np.array([1, 1, 1.2, 0.9, 1.1, 0.8])
    >>> waves = gains * steer.transfer(3430, [12, 22])  # two sources, at 60° and 110°
    >>> csm = waves.T @ waves.conj() + 0.1 * np.diag(gains**2)
    >>> exact = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([3430.0]))
    >>> known = dict(reference_channels=[0, 1], num_snapshots=np.inf)
    >>> calibrated = sc.SelfCalibratedSpectra(freq_data=exact, steer=steer, estimator=sc.WeissFriedlander(), **known)
    >>> abs(calibrated.calibration.gains[0]).round(2)
    array([1. , 1. , 1.2, 0.9, 1.1, 0.8])
    """

    #: The most turns. It stops earlier when its cost no longer falls.
    iterations = Range(low=1, value=200)

    def solve(self, problem: Problem) -> Estimate:
        """Estimate the gains of a screened problem. See `Estimator.solve`."""
        return solve_weiss_friedlander(problem, int(self.iterations))


class PaulrajKailath(Estimator):
    """Least squares on the logarithms of the cross-spectra of microphone pairs with equal separations.

    It needs microphones on a regular line or lattice, and distant, uncorrelated sources, for which it does not search.
    It solves each bin of one recording by itself.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = ac.MicGeom(pos_total=np.outer([0.05, 0, 0], range(6)))
    >>> steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 5)), mics=mics)
    >>> gains = np.array([1, 1, 1.2, 0.9, 1.1, 0.8])
    >>> waves = gains * steer.transfer(3430, [12, 22])  # two sources, at 60° and 110°
    >>> csm = waves.T @ waves.conj() + 0.1 * np.diag(gains**2)
    >>> exact = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([3430.0]))
    >>> known = dict(reference_channels=[0, 1], num_snapshots=np.inf)
    >>> calibrated = sc.SelfCalibratedSpectra(freq_data=exact, steer=steer, estimator=sc.PaulrajKailath(), **known)
    >>> abs(calibrated.calibration.gains[0]).round(2)
    array([1. , 1. , 1.2, 0.9, 1.1, 0.8])
    """

    #: Weight each pair by its coherence. The published method weights all alike.
    weighted = Bool(False)

    def solve(self, problem: Problem) -> Estimate:
        """Estimate the gains of a screened problem. See `Estimator.solve`."""
        return solve_paulraj_kailath(problem, self.weighted)


class SparseTLS(Estimator):
    """Levels from redundancy, and phases by sparse total least squares on the co-array.

    It needs distant, uncorrelated sources and moderate errors. It solves each bin of one recording by itself, for up to
    64 channels and 20,000 grid points.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = ac.MicGeom(pos_total=np.outer([0.05, 0, 0], range(6)))
    >>> steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(azimuth=np.arange(0, 181, 5)), mics=mics)
    >>> gains = np.array([1, 1, 1.2, 0.9, 1.1, 0.8])
    >>> waves = gains * steer.transfer(3430, [12, 22])  # two sources, at 60° and 110°
    >>> csm = waves.T @ waves.conj() + 0.1 * np.diag(gains**2)
    >>> exact = ac.PowerSpectraImport(csm=csm[None], frequencies=np.array([3430.0]))
    >>> known = dict(reference_channels=[0, 1], num_snapshots=np.inf)
    >>> calibrated = sc.SelfCalibratedSpectra(freq_data=exact, steer=steer, estimator=sc.SparseTLS(), **known)
    >>> abs(calibrated.calibration.gains[0]).round(2)
    array([1. , 1. , 1.2, 0.9, 1.1, 0.8])
    """

    #: λ, as a share of the value that would silence all sources.
    regularization = Range(0.0, 1.0, 0.005, exclude_high=True)

    #: How often, at most, the phases are taken out of the data and the fit repeated.
    passes = Range(low=1, value=30)

    def solve(self, problem: Problem) -> Estimate:
        """Estimate the gains of a screened problem. See `Estimator.solve`."""
        return solve_sparse_tls(problem, self.regularization, int(self.passes))
