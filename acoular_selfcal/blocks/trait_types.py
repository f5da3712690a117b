"""Trait types that several blocks share."""

import os
from typing import Any

import acoular as ac

import numpy as np
from traits.api import CArray, TraitType

from ..calibration import Calibration


class Numbers(CArray):
    """An array that may be given as a single number too. It is copied, since edits in place would go unnoticed."""

    def validate(self, object: Any, name: str, value: Any) -> Any:
        """Return the value as an array of this trait's type."""
        try:
            array = np.array(value)
        except ValueError:
            self.error(object, name, value)
        if array.dtype.kind not in 'iufc' or not np.can_cast(array.dtype, self.dtype, 'same_kind'):
            self.error(object, name, value)
        return super().validate(object, name, array)  # type: ignore[misc]


class CalibrationSource(TraitType):
    """A `Calibration`, or spectra that find one. A file is loaded at once, so that digests follow its content."""

    default_value = None
    info_text = 'a Calibration, a SelfCalibratedSpectra, the name of an existing calibration file, or None'

    def validate(self, object: Any, name: str, value: Any) -> Any:
        """Return the value to keep."""
        if isinstance(value, str | os.PathLike) and os.path.isfile(os.path.expanduser(value)):
            return Calibration.load(os.path.expanduser(value))
        is_spectra = isinstance(value, ac.PowerSpectra) and 'calibrated_steer' in value.trait_names()
        if not (value is None or is_spectra or isinstance(value, Calibration)):
            self.error(object, name, value)
        return value


def calibration_in(source: Any) -> Calibration | None:
    """Return the calibration that such a trait stands for now."""
    return source.calibration if isinstance(source, ac.PowerSpectra) else source
