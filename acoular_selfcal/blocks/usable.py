"""Corrected spectra without the channels that their calibration names as bad."""

from typing import Any

import acoular as ac

import numpy as np
from traits import api as traits
from traits.api import Instance

from ..core.arrays import Array
from ..core.screening.csm import corrected_csm
from .applying import AppliedCalibration
from .geometry.refined import without_channels
from .recordings import geometry_numbering
from .wrapper import SpectraWrapper


class UsableSpectra(SpectraWrapper):
    """What `without_bad_channels` returns. It follows its `freq_data`, also when other channels go bad."""

    #: A `SelfCalibratedSpectra` or a `CalibratedSpectra`.
    freq_data: Any = Instance(SpectraWrapper)

    # The user's steering vector of all channels, the copy that was handed out, and what that copy was made for.
    _whole_steer: Any = traits.Any(transient=True)
    _steer: Any = Instance(ac.SteeringVector, transient=True)
    _steered: Any = Instance(AppliedCalibration, transient=True)

    def calc_csm(self) -> Array:
        """Return the corrected CSM of the usable channels as a new array."""
        gains, kept = self._gains(), self._applied().usable_positions()
        raw = self.freq_data._checked_csm(0)
        self.freq_data._memo.drop('raw 0')
        return corrected_csm(np.ascontiguousarray(raw[:, kept[:, None], kept]), gains)

    def _recordings(self) -> list[Any]:
        return [self.freq_data]

    def _settings(self) -> Any:
        return None

    def _applied(self) -> AppliedCalibration:
        return self._memo.get('applied', self.freq_data._applied)

    def _gains(self) -> Array:
        return self._memo.get('gains', lambda: self.freq_data._gains_of(self._applied().without_bad_channels()))

    def _count_channels(self) -> int:
        return len(self._applied().usable_positions())

    def _masked_steering(self) -> ac.SteeringVector:
        applied = self._applied()
        whole = self.freq_data._steering(applied, self._whole_steer)
        steer = without_channels(whole, applied.bad_positions, applied.calibration.frequencies.max())
        self._steered = applied
        return steer

    def _serve(self, beamformer: ac.BeamformerBase) -> None:
        applied, steer = self._applied(), beamformer.steer
        # With the mask of an earlier calibration, channels would be steered at other microphones' places.
        if steer is self._steer and applied is not self._steered:
            steer.trait_set(**self._masked_steering().trait_get('mics', 'env'))
        usable, theirs = applied.without_bad_channels(), geometry_numbering(steer.mics)
        # Distances alone cannot tell: a ring looks the same without any one of its microphones.
        if theirs.total == usable.numbering.total and theirs.masked != usable.numbering.masked:
            raise ValueError(
                f'These spectra lack the channels {usable.numbering.masked}, but the geometry masks {theirs.masked}. '
                'Use the steering vector that without_bad_channels returned with them.'
            )
        usable.check_geometry(steer.mics)
        self._gains()


def usable_pair(
    spectra: SpectraWrapper, steer: ac.SteeringVector | None = None
) -> tuple[ac.PowerSpectra, ac.SteeringVector]:
    """Return the spectra of the usable channels, and a steering vector that stays in step with them."""
    usable = UsableSpectra(freq_data=spectra, cached=False, _whole_steer=steer)
    usable._gains()
    usable._steer = usable._masked_steering()
    return usable, usable._steer
