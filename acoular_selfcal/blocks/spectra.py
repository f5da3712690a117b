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

    Use it as the `freq_data` of any beamformer. It solves when a result is first asked for, and again after any input
    has changed. With `cached`, the calibration goes into Acoular's cache folder.
    """

    #: The spectra as recorded. Their `indices` are the bins to solve. A list of recordings with different scenes gives
    #: one joint calibration, and `csm` is then the first one's.
    freq_data = Union(None, Instance(ac.PowerSpectra), CList(Instance(ac.PowerSpectra)))

    #: The geometry, the environment, and the grid on which to look for sources. They need not lie on its points.
    steer = Instance(ac.SteeringVector)

    #: The method and its settings.
    estimator = Instance(Estimator, allow_none=False)  # type: ignore[call-overload]

    #: Sources in each recording, the known ones included. None finds their number from the data.
    num_sources = Union(None, Int)

    #: Independent averages behind the CSM; infinite for an exact one. None takes them from `freq_data`, allowing for
    #: overlap, or estimates them for an imported CSM.
    num_snapshots = Union(None, Float)

    #: Positions in the CSM of channels whose gain is known to be 1. If empty, the channels average to 0 dB and 0°.
    reference_channels = CList(Int)

    #: Positions (3, K) of calibrator sources, or directions for a direction grid. For several recordings, one array
    #: for all, or a list with an array or None for each.
    known_sources = Union(None, Instance(np.ndarray), Instance(list), Instance(tuple))

    #: Show progress bars, if on a terminal.
    progress = Bool(False)

    #: The `Calibration`. (read-only)
    calibration = Property()

    #: A copy of `steer` with the refined positions, axes and speed of sound, for the beamformer. Masked microphones
    #: keep their stated positions. After a change of the inputs this is a new object, and a beamformer that holds an
    #: earlier one with these spectra gets the new geometry too. (read-only)
    calibrated_steer = Property()

    # The calibration behind each steering vector that was handed out.
    _handed_out: Any = Instance(WeakKeyDictionary, (), transient=True)

    def without_bad_channels(self) -> tuple[ac.PowerSpectra, ac.SteeringVector]:
        """Return these spectra and `calibrated_steer`, both without the calibration's bad channels.

        Give the two to any frequency-domain beamformer. Nothing else is masked, and nothing is solved again. After a
        change of the inputs, a beamformer that has both gets the new calibration, with its bad channels left out.

        Examples
        --------
        >>> freq_data, steer = calibrated.without_bad_channels()
        >>> beamformer = acoular.BeamformerBase(freq_data=freq_data, steer=steer)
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

    The recording may mask more channels than the calibration did. A beamformer whose geometry is neither the stated
    nor the refined one is refused. `export_geometry_xml` writes the refined one.
    """

    #: The spectra as recorded.
    freq_data = Instance(ac.PowerSpectra)

    #: The gains to remove: a `Calibration`, the name of its file, or a `SelfCalibratedSpectra`, which is followed.
    calibration = CalibrationSource()

    #: The recording's geometry, if it is to be checked. For an imported CSM, its mask tells which channels are left.
    mics = Instance(ac.MicGeom)

    def without_bad_channels(self, steer: ac.SteeringVector) -> tuple[ac.PowerSpectra, ac.SteeringVector]:
        """Return these spectra and a copy of `steer`, both without the calibration's bad channels.

        `steer` has the same channels as `freq_data`. Its positions are kept, whether stated or refined.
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
