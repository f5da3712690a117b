"""Every private name of Acoular, Traits and joblib that the package relies on.

A new release of those libraries may change any of them without notice. Their test then fails, and this
is the one module to mend.
"""

from collections.abc import Callable
from typing import Any

import acoular as ac
from acoular.aiaa import CsmAIAABenchmark
from acoular.internal import digest as digest_of_dependencies

from traits.api import HasTraits

__all__ = ['digest_of_dependencies']

#: The trait of a `PowerSpectraImport` that holds its CSM, and the sum that changes when one is assigned.
IMPORTED_CSM = '_csm'
IMPORTED_CSM_SUM = '_csmsum'
#: The trait of an `ImportGrid` that holds its points.
GRID_POINTS = '_gpos'
#: The trait behind `SteeringVector.ref`.
STEERING_REFERENCE = '_ref'
#: The trait through which the samples enter the digest of a `TimeSamples`.
SAMPLES_CHECKSUM = '_datachecksum'
#: The method that every frequency-domain beamformer calls before it looks into the file cache.
CHANNEL_CHECK = '_assert_equal_channels'
#: The methods that compute the CSM of a `PowerSpectra`, and the transfer functions of a `SteeringVector`.
CSM_METHODS = ('_get_csm', 'calc_csm')
TRANSFER_METHODS = ('transfer', '_get_rm', '_get_r0')

#: The stored traits in which Acoular's classes keep their numbers. Digests from content rest on finding them there.
CONTENT_TRAITS: dict[type, str] = {
    ac.TimeSamples: 'data',
    ac.Calib: 'data',
    ac.PowerSpectraImport: IMPORTED_CSM,
    ac.ImportGrid: GRID_POINTS,
    ac.MicGeom: 'pos_total',
}

#: The private names that our subclasses define in order to replace Acoular's. Python wants them spelled out there.
OVERRIDDEN: dict[type, tuple[str, ...]] = {
    ac.BeamformerBase: ('_calc', '_get_digest'),
    ac.Grid: ('_get_digest', '_get_pos', '_get_shape', '_get_size'),
    ac.MaskedTimeSamples: ('_get__datachecksum', '_get_digest', '_load_data'),
    ac.MicGeom: ('_get_aperture', '_get_center', '_get_digest', '_get_num_mics', '_get_pos', '_import_mpos'),
    ac.PowerSpectra: ('_evd', '_get__evd', '_get_csm', '_get_eigvals', '_get_eigvecs'),
    ac.PowerSpectraImport: ('_get_digest',),
    ac.SteeringVector: ('_get_digest', '_get_inv_digest', '_get_r0', '_get_rm', '_steer_funcs_time'),
}


def holds_cached(block: HasTraits, name: str) -> bool:
    """Whether Traits keeps an earlier value of the cached property of this name."""
    return f'_traits_cache_{name}' in vars(block)


def reread_csm(spectra: CsmAIAABenchmark) -> Any:
    """Read the open file. The block keeps its old CSM when it gets another file of the same name."""
    fresh = CsmAIAABenchmark()
    fresh.trait_setq(_h5f=spectra._h5f)
    return fresh.csm


def load_geometry_again(mics: ac.MicGeom) -> None:
    """Run Acoular's loader on a new geometry of the same file, outside the observer that swallows its errors."""
    trial = type(mics)()
    trial.trait_setq(file=mics.file)
    trial._import_mpos(None)


def steering_formula(steer: ac.SteeringVector) -> Callable[[Any], Any]:
    """Return the function that turns transfer functions (points, channels) into weights of the `steer_type`."""
    return steer._steer_funcs_freq[steer.steer_type]


def has_acoulars_algorithm(beamformer: ac.BeamformerBase) -> bool:
    """Whether Acoular's own code computes the beamformer's maps."""
    return type(beamformer)._calc.__module__.startswith('acoular.')


def bin_frequencies(beamformer: ac.BeamformerBase) -> Any:
    """Return the frequencies of all bins, which a beamformer knows once its `result` has been read."""
    return beamformer._f


def store_map(beamformer: ac.BeamformerBase, index: int, values: Any) -> None:
    """Put the map of one bin into a beamformer's `result`, and mark it as computed."""
    beamformer._ac[index] = values
    beamformer._fr[index] = 1


def dask_backend_class() -> Any:
    """Return joblib's backend for Dask. Only this call imports the optional Dask."""
    from joblib._dask import DaskDistributedBackend

    return DaskDistributedBackend
