"""Cross-spectra, corrected by a self-calibration or by a stored one."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import acoular as ac

import numpy as np
from traits.api import Bool, CList, Float, Instance, Int, Property, Union

from ..calibration import Calibration
from ..core.arrays import Array
from ..version import __version__
from .applying import AppliedCalibration, fitted_to
from .caching.digests import content_digest
from .caching.file_cache import through_file_cache, uses_file_cache
from .estimators import CovarianceFit, Estimator
from .geometry.manifold import steering_content
from .geometry.refined import refined_steering
from .geometry.sensors import VectorSensorGeom
from .job import Job
from .messages import warn_if_unreliable, warn_of_bad_channels
from .provenance import file_names
from .recordings import Numbering
from .trait_types import CalibrationSource, calibration_in
from .usable import usable_pair
from .wrapper import SpectraWrapper


class SelfCalibratedSpectra(SpectraWrapper):
    """Cross-spectra without the channels' errors of level and phase, which it estimates from those spectra.

    Use it as the `freq_data` of any frequency-domain beamformer, and `calibrated_steer` as that beamformer's `steer`.
    It solves when a result is first asked for, and again after any input has changed. In the shapes below, F counts the
    frequency bins and Q the channels that are not masked.

    Warns
    -----
    SelfCalWarning
        If the calibration is unreliable, or names a bad channel.

    See Also
    --------
    CalibratedSpectra : Applies a stored calibration to other spectra.
    CalibratedSamples : Applies it to time data.

    Notes
    -----
    A subclass of `acoular.SteeringVector` with its own `transfer` is evaluated between the grid's points through a copy
    with other points. If it cannot follow, as a table of measurements cannot, the values of the nearest grid point are
    moved as in a free field. Any error of that model ends up in the gains. Your `transfer` and your environment are
    called by one thread at a time.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = sc.read_geometry('minidsp_uma-16')
    >>> def take(seed, place):  # a loudspeaker, heard by an array whose channel 5 is 2 dB too loud
    ...     signal = ac.WNoiseGenerator(sample_freq=16000, num_samples=16000, seed=seed)
    ...     hiss = ac.WNoiseGenerator(sample_freq=16000, num_samples=16000, seed=100 * seed, rms=0.05)
    ...     sound = sc.VectorSensorSource(signal=signal, mics=mics, loc=place)
    ...     heard = ac.SourceMixer(sources=[sound, ac.UncorrelatedNoiseSource(signal=hiss, mics=mics)])
    ...     recorded = sc.GainErrors(source=heard, gains=np.where(np.arange(16) == 5, 10 ** (2 / 20), 1))
    ...     return ac.PowerSpectra(source=recorded, block_size=128, window='Hanning', overlap='50%')
    >>> takes = [take(1, (0.5, 0.1, 1)), take(2, (-0.4, 0.3, 1)), take(3, (0, -0.5, 1))]
    >>> grid = ac.RectGrid(x_min=-0.6, x_max=0.6, y_min=-0.6, y_max=0.6, z=1, increment=0.1)
    >>> steer = ac.SteeringVector(grid=grid, mics=mics)
    >>> calibrated = sc.SelfCalibratedSpectra(freq_data=takes, steer=steer, reference_channels=[0])
    >>> calibrated.calibration.reliable
    True
    >>> print(f'{20 * np.log10(abs(calibrated.calibration.gains[16, 5])):.1f} dB')  # bin 16 is at 2 kHz
    2.0 dB
    >>> beamformer = ac.BeamformerBase(freq_data=calibrated, steer=calibrated.calibrated_steer)
    """

    #: The spectra as recorded: any `acoular.PowerSpectra`, whose `indices` are the bins to solve. A list of takes, with
    #: the sources in other places in each, gives one joint calibration. `csm` is then the first take's.
    freq_data = Union(None, Instance(ac.PowerSpectra), CList(Instance(ac.PowerSpectra)))

    #: Any `acoular.SteeringVector`: the geometry, the environment, and the grid on which to look for sources. They need
    #: not lie on its points.
    steer = Instance(ac.SteeringVector)

    #: The method and its settings. By default `CovarianceFit`.
    estimator = Instance(Estimator, allow_none=False)  # type: ignore[call-overload]

    #: Sources in each recording, the known ones included. None finds their number from the data.
    num_sources = Union(None, Int)

    #: Independent averages behind the CSM; infinite for an exact one. None takes them from `freq_data`, allowing for
    #: overlap, or estimates them for an imported CSM.
    num_snapshots = Union(None, Float)

    #: Positions in the CSM of channels whose gain is known to be 1. If empty, the channels average to 0 dB and 0°.
    reference_channels = CList(Int)

    #: Positions (3, K) of K calibrator sources in metres, or their directions for a `DirectionGrid`. For several takes,
    #: one array for all, or a list with an array or None for each.
    known_sources = Union(None, Instance(np.ndarray), Instance(list), Instance(tuple))

    #: Show progress bars, if on a terminal.
    progress = Bool(False)

    #: The `Calibration`: gains, error bars, verdict and refined geometry. (read-only)
    calibration = Property()

    #: A copy of `steer` with the refined positions, axes and speed of sound, for the beamformer. Masked microphones
    #: keep their stated positions. After a change of the inputs this is a new object, and a beamformer that holds an
    #: earlier one with these spectra gets the new geometry too. (read-only)
    calibrated_steer = Property()

    # The calibration behind each steering vector that was handed out.
    _handed_out: Any = Instance(WeakKeyDictionary, (), transient=True)

    def without_bad_channels(self) -> tuple[ac.PowerSpectra, ac.SteeringVector]:
        """Return these spectra and `calibrated_steer`, both without the calibration's bad channels.

        Nothing is solved again, and your own objects keep their masks. After a change of the inputs, a beamformer that
        has both results gets the new calibration, with its bad channels left out.

        Returns
        -------
        freq_data : acoular.PowerSpectra
            The corrected spectra of the usable channels, for any frequency-domain beamformer.
        steer : acoular.SteeringVector
            The refined geometry, with masked and bad channels in ``mics.invalid_channels``.
        """
        return usable_pair(self)

    def _estimator_default(self) -> Estimator:
        return CovarianceFit()

    def _recordings(self) -> list[Any]:
        return (list(self.freq_data) or [None]) if isinstance(self.freq_data, list) else [self.freq_data]

    def _settings(self) -> Any:
        return [
            __version__,
            type(self.estimator),
            self.estimator.digest,
            self.trait_get('num_sources', 'num_snapshots', 'reference_channels', 'known_sources'),
        ]

    def _model(self) -> Any:
        return steering_content(self.steer, self.fftfreq())

    def _gains(self) -> Array:
        return self.calibration.gains

    def _applied(self) -> AppliedCalibration:
        calibration = self._memo.get('calibration', self._calibrate)
        numbering = Numbering(calibration.channel_numbers, calibration.num_channels_total)
        return AppliedCalibration(calibration, np.arange(len(numbering.numbers)), numbering, self.source, None)

    def _gains_of(self, applied: AppliedCalibration) -> Array:
        warn_if_unreliable(applied.calibration)
        return applied.calibration.gains[:, applied.columns]

    def _steering(self, applied: AppliedCalibration, given: None) -> ac.SteeringVector:
        return refined_steering(self.steer, applied.calibration)

    def _get_calibration(self) -> Calibration:
        calibration = self._memo.get('calibration', self._calibrate)
        self._memo.get('warned', lambda: self._warn(calibration))
        return calibration

    def _get_calibrated_steer(self) -> ac.SteeringVector:
        calibration = self.calibration
        # No calibration depends on the steer_type, so the memo does not watch it.
        steer = self._memo.get(f'steer {self.steer.steer_type}', lambda: refined_steering(self.steer, calibration))
        self._handed_out[steer] = calibration
        return steer

    def _serve(self, beamformer: ac.BeamformerBase) -> None:
        calibration, steer = self.calibration, beamformer.steer
        # New gains with the geometry of an earlier calibration would give a wrong map without a sign of it.
        if steer is not self.steer and self._handed_out.get(steer, calibration) is not calibration:
            steer.trait_set(**refined_steering(self.steer, calibration).trait_get('mics', 'env'))
            self._handed_out[steer] = calibration

    def _warn(self, calibration: Calibration) -> None:
        warn_of_bad_channels(calibration.bad_reasons, calibration.channel_numbers, self.source, self.steer.mics)
        warn_if_unreliable(calibration)

    def _calibrate(self) -> Calibration:
        job = Job(self, self._recordings())
        numbers = range(len(job.recordings))

        def solve() -> Calibration:
            solved, mics = job.solve([self._checked_csm(number) for number in numbers]), self.steer.mics
            if not isinstance(mics, VectorSensorGeom):
                return solved
            # The channels' axes alone do not tell how to write the refined geometry.
            return replace(solved, settings={**solved.settings, 'vector_sensors': mics.layout()})

        if uses_file_cache(self):
            csms = [self._csm_digest(number) for number in numbers]
            names = file_names(job.recordings, self.steer.mics)
            key = content_digest(
                csms, names, job.frequencies, job.bins, job.numbering, job.settings, self._settings(), self._model()
            )
            calibration = through_file_cache(f'selfcal{key}.h5', solve, Calibration.load, Calibration.save)
            # Only a valid CSM can have been solved.
            self._memo.get('checked 0', lambda: None)
        else:
            calibration = solve()
        for number in numbers[1:]:
            self._memo.drop(f'raw {number}')
        return calibration


class CalibratedSpectra(SpectraWrapper):
    """Cross-spectra corrected by a stored calibration, which may have another block size or sample rate.

    It corrects the gains, and moves no microphone: `export_geometry_xml` writes the refined geometry. The recording may
    mask more channels than the calibration did, but not fewer. In the shapes below, F counts the frequency bins and Q
    the channels that are not masked.

    Raises
    ------
    ValueError
        If the channel count, `mics` or the beamformer's geometry belongs to another array.

    Warns
    -----
    SelfCalWarning
        If the calibration is unreliable, if one of its bad channels is in use, and outside its band of solved bins.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[0, 8000], gains=[1, 2j])
    >>> raw = ac.PowerSpectraImport(csm=np.array([[[1, -2j], [2j, 4]]]), frequencies=np.array([1000.0]))
    >>> sc.CalibratedSpectra(freq_data=raw, calibration=known).csm[0].real.round(6)
    array([[1., 1.],
           [1., 1.]])
    """

    #: The spectra as recorded.
    freq_data = Instance(ac.PowerSpectra)

    #: The gains to remove: a `Calibration`, the name of its file, or a `SelfCalibratedSpectra`, which is followed.
    calibration = CalibrationSource()

    #: The recording's geometry, if it is to be checked. For an imported CSM, its mask tells which channels are left.
    mics = Instance(ac.MicGeom)

    def without_bad_channels(self, steer: ac.SteeringVector) -> tuple[ac.PowerSpectra, ac.SteeringVector]:
        """Return these spectra and a copy of `steer`, both without the calibration's bad channels.

        Parameters
        ----------
        steer
            Has the same channels as `freq_data`. Its positions are kept, whether stated or refined.

        Returns
        -------
        freq_data : acoular.PowerSpectra
            The corrected spectra of the usable channels. They follow later changes of the inputs.
        steer : acoular.SteeringVector
            The copy, with masked and bad channels in ``mics.invalid_channels``.
        """
        return usable_pair(self, steer)

    def _recordings(self) -> list[Any]:
        return [self.freq_data]

    def _settings(self) -> Any:
        return [getattr(self.calibration, 'digest', self.calibration), self.mics]

    def _gains(self) -> Array:
        return self._memo.get('gains', lambda: self._gains_of(self._applied()))

    def _serve(self, beamformer: ac.BeamformerBase) -> None:
        self._applied().check_geometry(beamformer.steer.mics)
        self._gains()

    def _applied(self) -> AppliedCalibration:
        self.fftfreq()
        return fitted_to(calibration_in(self.calibration), self.source, self.num_channels, self.mics)

    def _steering(self, applied: AppliedCalibration, given: ac.SteeringVector) -> ac.SteeringVector:
        applied.check_steering(given)
        return given

    def _gains_of(self, applied: AppliedCalibration) -> Array:
        frequencies = self.fftfreq()
        applied.warn(frequencies[list(self.indices)])
        return applied.gains_at(frequencies)
